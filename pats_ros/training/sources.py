"""The user's data, split into what is trained on and what is held out."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from pats_ros.errors import InputError
from pats_ros.training import layouts
from pats_ros.training.pairs import PairSource, TrainingPair
from pats_ros.training.photos import PhotoSource, list_photos
from pats_ros.training.posed import PosedSource

_HELD_OUT = 20
"""One item in this many is kept for validation."""
_Item = TypeVar("_Item")


class Mixture:
    """Draws from each kind of data equally often."""

    def __init__(self, sources: list[PairSource]) -> None:
        self.sources = sources

    def sample(self, rng: np.random.Generator, size: tuple[int, int]) -> TrainingPair:
        """A pair of `size` (width, height)."""
        return self.sources[rng.integers(len(self.sources))].sample(rng, size)


def hold_out(items: list[_Item], what: str) -> tuple[list[_Item], list[_Item]]:
    """Training and validation items, with none in both."""
    if len(items) < 2:
        raise InputError(f"training needs at least 2 {what}, one of them to validate on; found {len(items)}")
    every = min(_HELD_OUT, len(items))
    return [item for index, item in enumerate(items, 1) if index % every], items[every - 1 :: every]


def open_sources(
    photos: Sequence[Path], rgbd: Sequence[Path], megadepth: Sequence[Path], scannet: Sequence[Path]
) -> tuple[PairSource, PairSource]:
    """The training and the validation source over these folders."""
    kinds: list[list[PairSource]] = []
    if photos:
        paths = [path for folder in photos for path in list_photos(folder)]
        kinds.append([PhotoSource(part) for part in hold_out(paths, "photographs")])
    for read, folders in (
        (layouts.read_rgbd, rgbd),
        (layouts.read_megadepth, megadepth),
        (layouts.read_scannet, scannet),
    ):
        if folders:
            pairs = [pair for folder in folders for pair in read(folder)]
            kinds.append([PosedSource(part) for part in hold_out(pairs, "overlapping pairs of frames")])
    if not kinds:
        raise InputError("there is nothing to train on: give --photos, --rgbd, --megadepth or --scannet")
    return Mixture([kind[0] for kind in kinds]), Mixture([kind[1] for kind in kinds])
