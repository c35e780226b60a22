"""Loops in a sequence: the search in steps, the graph of keyframes, and what tells a revisit from a look-alike."""
