"""The interface of earlier releases. New code uses `StateEstimator`, or `pats_ros.VisualOdometry`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pats_ros.frontend.loops.client import open_mapper
from pats_ros.frontend.loops.search import Closure, LoopSearch
from pats_ros.frontend.odometry.state_estimator import StateEstimator
from pats_ros.frontend.settings import Settings


class Navigator(StateEstimator):
    """Odometry, and a search for loops that its caller feeds and steps. Raises InputError for a bad map file."""

    def __init__(self, matcher: Any, settings: Settings, map_must_exist: bool = True) -> None:
        super().__init__(settings)
        self.loops: LoopSearch | None = None
        if settings.loop_detection:
            self.loops = LoopSearch(open_mapper(settings.updated(map_file=""), matcher).detector, settings.loop_gap)
            if settings.map_file and (map_must_exist or Path(settings.map_file).expanduser().exists()):
                self.loops.load(settings.map_file)

    def step(self) -> list[Closure]:
        """A little of the search for loops."""
        return self.loops.step() if self.loops else []
