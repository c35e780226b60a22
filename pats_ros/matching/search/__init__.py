"""A pair's way through the network: from nothing, within a budget and a time limit, or from the last pair."""

from pats_ros.matching.search.loop import Search
from pats_ros.matching.search.tracked import track

__all__ = ["Search", "track"]
