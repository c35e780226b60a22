"""What the tracker is told by the settings, and what it asks of the matcher."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from pats_ros.geometry import Gates, RelativePose
from pats_ros.matching.matches import Matches
from pats_ros.matching.prior import ViewPrior
from pats_ros.sensors.frame import Frame


class TrackerSettings(Protocol):
    """The parameters that concern the tracker."""

    @property
    def keyframe_overlap(self) -> float: ...

    @property
    def keyframe_parallax(self) -> float: ...

    @property
    def keyframe_patience(self) -> int: ...

    @property
    def rolling_shutter(self) -> bool: ...

    @property
    def gates(self) -> Gates: ...


class TwoViews(NamedTuple):
    """A frame against a keyframe."""

    keyframe: Frame
    matches: Matches
    pose: RelativePose
    matched: bool = True
    """Whether the matcher found the matches. Otherwise they are tracks."""


Relate = Callable[[Frame, Frame, ViewPrior | None], TwoViews]
"""Matches a keyframe with a frame, helped by any prior, and judges their pose by all the two-view checks."""
