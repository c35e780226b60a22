"""Which pairs each step trains on, and the DataLoader that makes them ahead of time.

A pair depends only on its number, so workers may make them in any order and a resumed run sees the same batches.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from torch.utils.data import DataLoader, Dataset

from pats_ros.errors import PatsError
from pats_ros.training.pairs import PairSource, TrainingPair
from pats_ros.training.recipe import Schedule


@dataclass(frozen=True)
class Pairs(Dataset[Any]):
    """An endless list of pairs."""

    source: PairSource
    size: tuple[int, int]
    zoom: float
    seed: tuple[int, ...]

    def __getitem__(self, index: int) -> TrainingPair | PatsError:
        """A user's fault is handed over as it is, since a worker would wrap it in its traceback."""
        try:
            return self.source.sample(np.random.default_rng([*self.seed, index]), self.size, self.zoom)
        except PatsError as error:
            return error

    def load(self, order: Any, workers: int) -> Iterator[TrainingPair]:
        """The pairs with the numbers in `order`, made by `workers` other processes, or by this one if 0."""
        loader = DataLoader(
            self, None, sampler=order, num_workers=workers, collate_fn=_same, worker_init_fn=_one_thread
        )
        for pair in loader:
            if isinstance(pair, PatsError):
                raise pair
            yield pair


def _same(pair: Any) -> Any:
    return pair


def _one_thread(worker: int) -> None:
    cv2.setNumThreads(0)


@dataclass(frozen=True)
class Draws:
    """The steps from `first` on draw from a window that slides over the list of pairs."""

    schedule: Schedule
    first: int
    seed: tuple[int, ...]

    def window(self, step: int) -> range:
        """The pairs that `step` may draw."""
        pairs, reuse = self.schedule.pairs, self.schedule.reuse
        newest = pairs + step * pairs // reuse
        return range(newest - (pairs if reuse == 1 else min(self.schedule.pool, pairs + newest // 2, newest)), newest)

    def at(self, step: int) -> list[int]:
        """The pairs that `step` does draw."""
        window = self.window(step)
        if self.schedule.reuse == 1:
            return list(window)
        drawn = np.random.default_rng([*self.seed, step]).integers(window.start, window.stop, self.schedule.pairs)
        return [int(index) for index in drawn]

    def __iter__(self) -> Iterator[int]:
        """Each pair, in the order in which they are first drawn."""
        seen: set[int] = set()
        for step in range(self.first, self.schedule.steps):
            seen.intersection_update(self.window(step))
            for index in self.at(step):
                if index not in seen:
                    seen.add(index)
                    yield index
