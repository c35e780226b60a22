"""A pair that starts from the last pair's matches, with no search."""

from __future__ import annotations

import torch

from pats_ros.matching import steps
from pats_ros.matching.additions.shortcut import UNCHECKED_TRUST
from pats_ros.matching.additions.tracking import predict
from pats_ros.matching.affine import LocalMaps
from pats_ros.matching.encoded import Encoded
from pats_ros.matching.engines.runner import Runner, eagerly
from pats_ros.matching.features import CELL
from pats_ros.matching.grids import occupied
from pats_ros.matching.matches import Matches
from pats_ros.matching.steps import Output

_CONFIRMED = 0.6
"""The confidence that confirms a window."""
_STILL_TRACKED = 0.45
"""The fraction of its windows that tracking must confirm."""


def track(first: Encoded, second: Encoded, prior: Matches, run: Runner = eagerly) -> Output | None:
    """Level 3 alone, where `prior` says that the cells went. None if too few of them are found there."""
    budget = first.budget
    if not budget.tracked_windows or first.network.config.levels < 3 or prior.images is None:
        return None
    predicted = predict(first.corners, first.image, second.image, prior)
    wanted = min(budget.tracked_windows, len(first.corners))
    if predicted is None or len(predicted.which) < _STILL_TRACKED * wanted:
        return None
    count = min(budget.tracked_windows, max(len(predicted.which) // 16 * 16, 1))
    which, *parts = (torch.from_numpy(part[:count]).to(first.pyramid.atlas.device) for part in predicted)
    maps, described = LocalMaps(*parts), first.corner_windows[which] if prior.images[0] is first.image else None
    trust = torch.full_like(maps.source[:, 0], UNCHECKED_TRUST)
    output = run(steps.subdivide, first.network, first.pyramid, second.pyramid, maps, trust, budget, described)
    confirmed = occupied(output.points0[output.confidence > _CONFIRMED] + 0.5, CELL)
    return output if confirmed >= _STILL_TRACKED * wanted else None
