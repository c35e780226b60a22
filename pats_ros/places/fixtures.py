"""What a map's keyframes show to be fixed to their camera, such as a lens barrel. Loops are matched without it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pats_ros.geometry.checks.pieces import NEAR
from pats_ros.geometry.checks.rims import grown
from pats_ros.masking.learning import MOST_VIEWS, MaskLearner
from pats_ros.matching.masks import fill_masked, resize_mask
from pats_ros.matching.matches import WorkingImage
from pats_ros.places.keyframe import Place


class Fixtures:
    """Of the camera that sent the latest keyframes, which is known by its images' size. Keyframes stay whole."""

    def __init__(self) -> None:
        self._learner, self._shapes = MaskLearner(), ((0, 0), (0, 0))

    def observe(self, picture: WorkingImage) -> None:
        """Learn from a keyframe."""
        if (shapes := (picture.size, picture.grey.shape[:2])) != self._shapes:
            self._learner, self._shapes = MaskLearner(), shapes
        self._learner.observe(picture.grey, picture.usable)

    def recall(self, places: Sequence[Place]) -> None:
        """Learn from a few keyframes of a stored map, spread over all of it."""
        same = [each for each in places if each.camera.size == places[-1].camera.size]
        for place in same[:: max(1, len(same) // MOST_VIEWS)]:
            self.observe(place.picture())

    def hidden_in(self, picture: WorkingImage) -> WorkingImage | None:
        """The picture with the mask that was learned. None if it has its own, or if there is none for its camera."""
        if picture.usable is not None or picture.size != self._shapes[0] or self._learner.usable is None:
            return None
        hidden = ~resize_mask(self._learner.usable, picture.grey.shape[::-1])
        # A solid part may sit a little differently on another day. A fine pattern leaves no room for a margin.
        reach = round(NEAR * picture.grey.shape[1] / 640)
        usable = ~(hidden | grown(~grown(~hidden, reach // 2), reach // 2 + reach))
        return WorkingImage(fill_masked(picture.grey, usable), usable, picture.size) if np.any(usable) else None
