"""What all experiments share: the shape of their scores, and how matches are handed to an estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Score = dict[str, Any]
"""The figures of one pair or query, or of a group of them."""

# With more iterations RANSAC gains little, and a hopeless pair takes seconds.
RANSAC_LIMITS = {"min_iterations": 300, "max_iterations": 5000}


def draw_sample(count: int, limit: int, seed: int) -> NDArray[np.int64]:
    """Indices of at most `limit` matches. They are drawn at random, so that no matcher gains from its ranking."""
    return np.random.default_rng(seed).permutation(count)[:limit]


def mean_of(scores: Sequence[Score], key: str) -> float:
    return float(np.mean([score[key] for score in scores]))


def median_of(scores: Sequence[Score], key: str) -> float:
    return float(np.median([score[key] for score in scores]))
