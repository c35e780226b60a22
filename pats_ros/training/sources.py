"""The user's data, split into what is trained on and what is held out."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from pats_ros.errors import InputError
from pats_ros.training import layouts
from pats_ros.training.pairs import MOST_ZOOM, PairSource, TrainingPair
from pats_ros.training.photos import PhotoSource, list_photos
from pats_ros.training.posed import PosedSource
from pats_ros.training.views import LabelledPair, ViewSource

_HELD_OUT = 20
"""One item in this many is kept for validation."""
_LEAST_VIEWS_WEIGHT, _MANY_VIEWS = 0.3, 1500
"""Model-labelled pairs weigh as much as each other kind only when they are many, since a few are soon memorised."""
_Item = TypeVar("_Item")


class Mixture:
    """Draws from each kind of data as often as its weight says."""

    def __init__(self, sources: list[tuple[PairSource, float]]) -> None:
        self.sources = sources

    def sample(self, rng: np.random.Generator, size: tuple[int, int], zoom: float = MOST_ZOOM) -> TrainingPair:
        """A pair of `size` (width, height)."""
        weights = np.array([weight for _, weight in self.sources])
        return self.sources[rng.choice(len(weights), p=weights / weights.sum())][0].sample(rng, size, zoom)


def hold_out(items: list[_Item], what: str) -> tuple[list[_Item], list[_Item]]:
    """Training and validation items, with none in both."""
    if len(items) < 2:
        raise InputError(f"training needs at least 2 {what}, one of them to validate on; found {len(items)}")
    every = min(_HELD_OUT, len(items))
    return [item for index, item in enumerate(items, 1) if index % every], items[every - 1 :: every]


def open_sources(
    photos: Sequence[Path],
    rgbd: Sequence[Path],
    megadepth: Sequence[Path],
    scannet: Sequence[Path],
    views: Sequence[list[LabelledPair]] = (),
    wider_first: bool = True,
) -> tuple[Mixture, Mixture]:
    """The training and the validation source over these folders, and the labelled `views` of some scenes.

    With `wider_first`, image 0 is the wider view, as the source of a network with that switch is.
    """
    kinds: list[tuple[list[PairSource], float]] = []
    if photos:
        paths = [path for folder in photos for path in list_photos(folder)]
        kinds.append(([PhotoSource(part, wider_first) for part in hold_out(paths, "photographs")], 1.0))
    for read, folders in (
        (layouts.read_rgbd, rgbd),
        (layouts.read_megadepth, megadepth),
        (layouts.read_scannet, scannet),
    ):
        if folders:
            pairs = [pair for folder in folders for pair in read(folder)]
            kinds.append(
                ([PosedSource(part, wider_first) for part in hold_out(pairs, "overlapping pairs of frames")], 1.0)
            )
    if labelled := [pair for scene in views for pair in scene]:
        weight = min(1.0, max(_LEAST_VIEWS_WEIGHT, len(labelled) / _MANY_VIEWS))
        kinds.append(([ViewSource(part) for part in hold_out(labelled, "overlapping pairs of photographs")], weight))
    if not kinds:
        raise InputError(
            "there is nothing to train on: give --photos, --views, --video, --rgbd, --megadepth or --scannet"
        )
    training, validation = (Mixture([(parts[index], weight) for parts, weight in kinds]) for index in (0, 1))
    return training, validation
