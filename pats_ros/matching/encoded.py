"""An image that is ready for matching, with whatever has been computed from it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils._pytree import tree_leaves

from pats_ros.matching.additions.selection import cornerness
from pats_ros.matching.engines.runner import Runner
from pats_ros.matching.features import CELL, Features, build_pyramid, page_of
from pats_ros.matching.grids import best_spread, centres
from pats_ros.matching.matches import WorkingImage
from pats_ros.matching.network import Network
from pats_ros.matching.paper.windows import Pyramid
from pats_ros.matching.presets import Budget
from pats_ros.matching.steps import describe_cells

_SPARE = 1.9
"""Corners for each window that tracking may use, since some leave the view or are lost."""
_Part = TypeVar("_Part")


class _Once(Generic[_Part]):
    """`functools.cached_property` without the lock that, before Python 3.12, lets only one image encode at a time."""

    def __init__(self, compute: Callable[[Encoded], _Part]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, image: Encoded | None, owner: type | None = None) -> _Part:
        if image is None:
            return self  # type: ignore[return-value]
        part = image.__dict__[self._compute.__name__] = self._compute(image)
        return part


@dataclass(frozen=True, eq=False)
class Encoded:
    """An image's features, on the matcher's device. Each part is computed once, when it is first needed."""

    image: WorkingImage
    budget: Budget
    network: Network
    running: Callable[[], AbstractContextManager[Runner]]
    """The matcher's context for computing."""
    detail: WorkingImage | None = None
    """The image at a larger size, if the budget's second look enlarges from one."""

    @property
    def size(self) -> tuple[int, int]:
        """Width and height of the image as given."""
        return self.image.size

    @property
    def nbytes(self) -> int:
        """Memory held."""
        made = self.__dict__
        held: list[Any] = tree_leaves([made.get("view") or made.get("pyramid") or (), made.get("corner_windows", ())])
        pictures = self.image.nbytes + (self.detail.nbytes if self.detail else 0)
        return pictures + sum(tensor.numel() * tensor.element_size() for tensor in held)

    @_Once
    def pyramid(self) -> Pyramid:
        """What windows are cropped from."""
        return self._pyramid_of(self.image)

    def detailed(self) -> Pyramid:
        """What a second look is painted from. Few pairs need it, so it is not kept."""
        return self._pyramid_of(self.detail) if self.detail else self.pyramid

    def _pyramid_of(self, image: WorkingImage) -> Pyramid:
        device = next(self.network.parameters()).device
        with self.running() as run:
            arrays = (image.grey, image.usable)
            return run(build_pyramid, *(None if each is None else torch.from_numpy(each).to(device) for each in arrays))

    @_Once
    def view(self) -> Features:
        """What a search from nothing needs."""
        pyramid = self.pyramid
        with self.running() as run:
            return run(Network.encode, self.network, pyramid, self.budget)

    @_Once
    def corners(self) -> NDArray[np.float32]:
        """(K, 2) the centres of the cells that are worth tracking, best first and well spread."""
        pyramid = self.pyramid
        with self.running():
            worth = cornerness(page_of(pyramid, 0)[0, 0]) * pyramid.usable
            chosen = best_spread(worth, round(_SPARE * (self.budget.tracked_windows or worth.numel())), (0.3, 0.6))
            here = centres(len(worth), worth.shape[1], CELL, worth.device)
            return here[chosen[worth.flatten()[chosen] > 0.1]].cpu().numpy()

    @_Once
    def corner_windows(self) -> Tensor:
        """Level 3's descriptors of the `corners`, for a keyframe that many frames are tracked against."""
        pyramid, corners = self.pyramid, self.corners
        with self.running():
            return describe_cells(self.network, pyramid, torch.from_numpy(corners).to(pyramid.atlas.device))
