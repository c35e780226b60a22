"""A source's images through the node's pipeline, one after another."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pats_ros.frontend.engines import matcher_on_demand
from pats_ros.frontend.outgoing import matches_fields, pose_fields
from pats_ros.frontend.pipeline import Pipeline
from pats_ros.frontend.result import Result
from pats_ros.masking.masks import Masks
from pats_ros.replay.estimation import ReplayedEstimation
from pats_ros.replay.feeds import Feed, ReplayOptions, Step
from pats_ros.replay.feeds.bag import BagFeed
from pats_ros.replay.feeds.dataset import DatasetFeed
from pats_ros.replay.motion import ReplayedMotion
from pats_ros.replay.pairs import Pair, SavedMap, SavedMask
from pats_ros.replay.placement import Placer
from pats_ros.sensors.frame import Frame
from pats_ros.sources.bags.bag import Bag
from pats_ros.sources.bags.message_types import MATCHES, RELATIVE_POSE, build
from pats_ros.sources.datasets import Dataset
from pats_ros.status import Status


class ReplayedPairs:
    """The images of `bag`, or those of `dataset`. Raises InputError at once if the inputs are not clear."""

    def __init__(self, bag: Bag, options: ReplayOptions, dataset: Dataset | None = None) -> None:
        self._bag, self._options, self._dataset = bag, options, dataset
        self._feed: Feed = BagFeed(bag, options) if dataset is None else DatasetFeed(dataset, options, bag.warn)
        self._settings, self.rig = self._feed.settings, self._feed.rig
        self.mode, self.has_loops = self._settings.mode, self._settings.loop_detection
        self.motion = ReplayedMotion(bag, dataset, self.rig, options.motion, self.mode == "sequence")
        self.problem: str | None = None
        self._last_frames: tuple[Frame, Frame] | None = None
        self._masks = Masks(self._settings, warn=False)
        for doubt in self._masks.doubts:
            bag.warn(doubt)
        for stream in range(1 + (self.mode == "pair")):  # A mask of another shape would fail every pair.
            if getattr(self._settings, f"mask{stream}") and (size := self._feed.size(stream)):
                self._masks.check(stream, size)

    def pairs(self, progress: bool) -> Iterator[Pair]:
        matcher, settings = matcher_on_demand(self._settings), self._settings
        pipeline = Pipeline(matcher, settings, self._masks)
        self._estimation = ReplayedEstimation(self._bag, self.rig.image0 or "", matcher, settings, self._masks)
        estimator = self._estimation.estimator
        pipeline.motion_prior = estimator.prior = self.motion.start(estimator, settings.base_frame)
        placer = Placer()
        for step in self._feed.steps(pipeline, self._estimation.last_id, progress):
            started = time.perf_counter()
            self._estimation.transforms.advance(step.time)
            self.motion.advance(step)
            if (result := _process(step)) is None:
                continue
            pair = self._pair(result, step.time, time.perf_counter() - started)
            if self.mode == "sequence":
                readings = estimator.follow(result)
                pair.others = self._estimation.messages(result, readings)
                if result.estimates and pipeline.has_tracker:
                    pair.placed = placer.add(result.estimates, {each.stamp: each.camera for each in readings})
            yield pair
            yield from self._estimation.loops(pair.time)
        yield from self._estimation.loops_of_sent_keyframes()
        self.motion.finish()
        for warning in estimator.warnings():
            self._bag.warn(warning)
        self.problem = self._feed.problem

    def illustrate(self, pairs: list[Pair]) -> None:
        """Replayed pairs come with their images."""

    def save_masks(self, folder: Path) -> list[SavedMask]:
        saved = []
        for path, mask in zip(self._masks.save(folder), self._masks.current().values(), strict=True):
            frame = self._last_frames and self._last_frames[mask.stream if self.mode == "pair" else 1]
            saved.append(SavedMask(path.name, mask, frame.image if frame and frame.frame_id == mask.frame_id else None))
        return saved

    def save_map(self, folder: Path) -> SavedMap | None:
        return self._estimation.save_map(folder)

    def facts(self) -> dict[str, Any]:
        files = {"calibration_files": [path.name for path in self._options.calibrations]}
        facts = self._feed.facts()
        facts |= {"topics": facts["topics"] | self.motion.topics, "motion": self.motion.figures()}
        return {"source": "replay", "layout": "bag", **facts, **files, "settings": asdict(self._settings)}

    def _pair(self, result: Result, time: int, latency: float) -> Pair:
        self._last_frames = result.frames or self._last_frames
        pose, matches = build(RELATIVE_POSE, pose_fields(result, latency=latency)), matches_fields(result)
        images = result.frames and (result.frames[0].image, result.frames[1].image)
        return Pair(time, pose, build(MATCHES, matches), images, result.masks)


def _process(step: Step) -> Result | None:
    try:
        return step.process()
    except Exception as error:  # As in the node, it costs one pair and not the run.
        return Result.failure(Status.INTERNAL_ERROR, f"{type(error).__name__}: {error}", step.view, step.view)
