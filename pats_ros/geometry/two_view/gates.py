"""The tests that a pose must pass before a back end sees it."""

from __future__ import annotations

from dataclasses import dataclass, fields
from math import isfinite
from numbers import Real

from pats_ros.errors import InputError
from pats_ros.geometry.two_view.pose import Evidence
from pats_ros.status import Status

Refusal = tuple[Status, str]

FEWEST_PLACES = 15
"""Places with a match, below which a group of matches may be chance."""


@dataclass(frozen=True)
class Gates:
    """Thresholds on the evidence, and the checks' switches. docs/back-ends.md says what each one judges."""

    inlier_threshold: float = 1.5
    """VGA pixels from the epipolar line."""
    min_support: int = 130
    min_inlier_ratio: float = 0.3
    min_spread: float = 0.15
    min_confidence: float = 0.38
    max_uncertainty: float = 11.0
    min_agreement: float = 0.55
    """The share of the view in which the pictures must agree if little has moved. 0 turns the check off."""
    min_dominance: float = 3.0
    """How many times the area of a second motion the accepted one must cover. 0 turns the check off."""
    max_depth: float = 500.0
    """Metres. A depth image whose median is larger is taken to be in another unit. 0 turns the check off."""
    max_baseline: float = 5.0
    """Metres. Likewise for a stereo baseline."""
    check_repetition: bool = True
    check_intrinsics: bool = True
    check_mirror: bool = True
    check_depth: bool = True
    check_stereo: bool = True

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not (isinstance(value, Real) and isfinite(value) and float(value) >= 0):
                raise InputError(f"{field.name} must be a number of 0 or more, not {value!r}")
        if self.inlier_threshold == 0:
            raise InputError("inlier_threshold must be more than 0")

    def unrelated(self, evidence: Evidence) -> Refusal | None:
        """Why the views may show different places, or None if they surely overlap."""
        ratio = evidence.inliers / max(evidence.matches, 1)
        checks = (
            (Status.TOO_FEW_INLIERS, "too few inliers: their support", evidence.support, "min_support"),
            (Status.LOW_INLIER_RATIO, "the fraction of inliers", ratio, "min_inlier_ratio"),
            (Status.LOW_SPREAD, "the inliers' spread", evidence.spread, "min_spread"),
            (Status.LOW_CONFIDENCE, "the inliers' confidence", evidence.confidence, "min_confidence"),
        )
        for status, what, value, name in checks:
            if value < getattr(self, name):
                return status, f"{what} is {value:.3g}, below {name} {getattr(self, name):g}"
        return None
