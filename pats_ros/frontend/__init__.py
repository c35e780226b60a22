"""From camera messages to matches and poses: the one pipeline that the live node and bag replay both run."""
