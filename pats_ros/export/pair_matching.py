"""A scene's pairs through the matcher, with their masks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pats_ros.export.scene import Pair, Scene
from pats_ros.files import read_image
from pats_ros.matching.images import to_working
from pats_ros.matching.matches import Matches
from pats_ros.progress import progress


def each_pair(
    match: Callable[..., Matches], scene: Scene, pairs: Sequence[Pair], working_size: int | None = None
) -> Iterator[tuple[Pair, Matches]]:
    """One pair at a time. With `working_size`, matches from a cache get back the pictures that a pose's gates need."""
    image_of = lru_cache(maxsize=2)(lambda name: read_image(scene.root / name))
    mask_of = lru_cache(maxsize=2)(scene.mask)
    for pair in progress(pairs, "match"):
        images, masks = [image_of(name) for name in pair], [mask_of(name) for name in pair]
        matches = match(*images, *(masks if scene.masks else ()))
        if working_size and matches.images is None:
            first, second = (to_working(image, working_size, mask) for image, mask in zip(images, masks, strict=True))
            matches = replace(matches, images=(first, second))
        yield pair, matches


def match_pairs(
    match: Callable[..., Matches], scene: Scene, pairs: Sequence[Pair], max_matches: int | None = None
) -> dict[Pair, Matches]:
    """The matches of each pair, or a random `max_matches` of them, without the pictures, which would fill memory."""
    return {
        pair: replace(matches[np.sort(np.random.default_rng(0).permutation(len(matches))[:max_matches])], images=None)
        for pair, matches in each_pair(match, scene, pairs)
    }
