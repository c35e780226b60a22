"""The public matcher: arrays in, matches out."""

from __future__ import annotations

import copy
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from pats_ros.errors import InputError
from pats_ros.matching import images
from pats_ros.matching.engines.precision import choose_device, choose_dtype, reduced, store_reduced
from pats_ros.matching.features import Features
from pats_ros.matching.matches import Matches, WorkingImage
from pats_ros.matching.network import Output
from pats_ros.matching.presets import PRESETS, Budget
from pats_ros.matching.storage import SHIPPED, load_network

MIN_SIZE, MAX_SIZE = 128, 2048


@dataclass(frozen=True, eq=False)
class Encoded:
    """An image's features, on the matcher's device. Matching them again and again saves encoding the image."""

    view: Features
    image: WorkingImage
    budget: Budget

    @property
    def size(self) -> tuple[int, int]:
        """Width and height of the image as given."""
        return self.image.size

    @property
    def nbytes(self) -> int:
        """Memory held."""
        tensors = [self.view.atlas, self.view.patches, self.view.cells]
        tensors += [tensor for layer in self.view.layers for tensor in layer]
        return self.image.nbytes + sum(tensor.numel() * tensor.element_size() for tensor in tensors)


class Matcher:
    """Finds correspondences between two images with PATS.

    Args:
        preset: `fast`, `accurate` or `dense`.
        weights: a file that `pats train` wrote; None is the shipped one.
        device: `auto` (CUDA where there is one), `cpu`, `cuda` or `cuda:N`.
        precision: of the networks: `auto`, `fp32`, `bf16` or `fp16`. Transport and geometry are always fp32.
        size: images are resized to the area of a 4:3 image with this long side; None is the preset's.
    """

    def __init__(
        self,
        preset: str = "accurate",
        weights: str | os.PathLike[str] | None = None,
        device: str | torch.device = "auto",
        *,
        precision: str = "auto",
        size: int | None = None,
    ) -> None:
        if size is not None and not (isinstance(size, int) and MIN_SIZE <= size <= MAX_SIZE):
            raise InputError(f"size must be a whole number from {MIN_SIZE} to {MAX_SIZE}, not {size!r}")
        self.preset, self.budget, self._size = preset, _budget(preset, size), size
        self.device = choose_device(device)
        self.dtype = choose_dtype(precision, self.device)
        self.network = load_network(Path(weights).expanduser() if weights else SHIPPED).requires_grad_(False).eval()
        self.network.to(self.device)
        store_reduced(self.network, self.dtype)
        _keep_freed_memory()

    def with_preset(self, preset: str) -> Matcher:
        """A matcher with another preset that shares this one's weights."""
        other = copy.copy(self)
        other.preset, other.budget = preset, _budget(preset, self._size)
        return other

    def encode(self, image: NDArray[np.generic], mask: NDArray[np.generic] | None = None) -> Encoded:
        """The features of a grey or RGB image, which `match` takes in place of the image and its mask."""
        return self._encoded(image, mask, "the mask")

    def match(
        self,
        image0: NDArray[np.generic] | Encoded,
        image1: NDArray[np.generic] | Encoded,
        mask0: NDArray[np.generic] | None = None,
        mask1: NDArray[np.generic] | None = None,
    ) -> Matches:
        """Match two grey or RGB images of any sizes, most confident first. Running out of memory is a MemoryError.

        A mask is true or nonzero where its image's pixels may be used. It has the image's shape, at any resolution.
        """
        return self._match(self._encoded(image0, mask0, "mask0"), self._encoded(image1, mask1, "mask1"), lambda _: None)

    def _encoded(self, image: NDArray[np.generic] | Encoded, mask: NDArray[np.generic] | None, name: str) -> Encoded:
        if isinstance(image, Encoded):
            if mask is not None:
                raise InputError(f"{name} came with an image that is already encoded: give it to `encode` instead")
            return image
        working = images.to_working(image, self.budget.size, mask, name)
        with self._running():
            view = self.network.encode(torch.from_numpy(working.grey).to(self.device), self.budget)
        return Encoded(view, working, self.budget)

    def profile(self, image0: NDArray[np.generic] | Encoded, image1: NDArray[np.generic] | Encoded) -> dict[str, float]:
        """Match once, and return the seconds that each stage took."""
        seconds: dict[str, float] = {}
        start = time.perf_counter()

        def done(stage: str) -> None:
            if self.device.type == "cuda":
                torch.cuda.synchronize(self.device)
            seconds[stage] = time.perf_counter() - start - sum(seconds.values())

        self._match(image0, image1, done)
        return seconds

    def warm_up(self) -> None:
        """Match a pair of VGA images, so that the first real pair does not pay for choosing kernels."""
        noise = self.encode(np.random.default_rng(0).integers(0, 256, (480, 640), np.uint8))
        self.match(noise, noise)

    def _match(
        self, image0: NDArray[np.generic] | Encoded, image1: NDArray[np.generic] | Encoded, done: Callable[[str], None]
    ) -> Matches:
        first, second = (image if isinstance(image, Encoded) else self.encode(image) for image in (image0, image1))
        if first.budget != self.budget or second.budget != self.budget:
            raise InputError("these features were encoded with another preset or size: encode the image again")
        done("encoder")
        with self._running():
            output = self.network(first.view, second.view, self.budget, done)
            table = in_given_pixels(output, first.view, second.view, first.size, second.size).cpu().numpy()
        matches = images.unmasked(Matches.ranked(table, self.budget.min_confidence, (first.image, second.image)))
        done("output")
        return matches

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with torch.inference_mode(), reduced(self.dtype, self.device):
                yield
        except RuntimeError as error:
            if not any(words in str(error) for words in ("out of memory", "can't allocate memory")):
                raise
            torch.cuda.empty_cache()
            raise MemoryError(f"out of memory on {self.device}: try a smaller size or the fast preset") from None


def in_given_pixels(
    output: Output, view0: Features, view1: Features, size0: tuple[int, int], size1: tuple[int, int]
) -> torch.Tensor:
    """(N, 6) x0, y0, x1, y1, confidence and scale, for images whose widths and heights were `size0` and `size1`."""
    limit0, limit1 = (view0.pages.new_tensor(size) for size in (size0, size1))
    gain0, gain1 = limit0 / view0.pages[0, :2], limit1 / view1.pages[0, :2]
    points0, points1 = (output.points0 + 0.5) * gain0 - 0.5, (output.points1 + 0.5) * gain1 - 0.5
    inside = ((points0 >= 0) & (points0 <= limit0 - 1) & (points1 >= 0) & (points1 <= limit1 - 1)).all(1)
    scale = output.scale * (gain1 / gain0).prod().sqrt()
    return torch.cat([points0, points1, (output.confidence * inside)[:, None], scale[:, None]], 1)


def _keep_freed_memory() -> None:
    """Stop glibc from giving a pair's buffers back to the kernel, which then faults them in again for the next pair.

    It keeps twice the size of the largest block below 32 MiB that was ever freed. This one is never touched.
    """
    np.empty(32_000_000, np.uint8)


def _budget(preset: str, size: int | None) -> Budget:
    if preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}: choose from {', '.join(PRESETS)}")
    budget = PRESETS[preset]
    if size is None:
        return budget
    # Level 2 gets as many windows for each pixel as at the preset's own size.
    windows = tuple(max(8, round(count * (size / budget.size) ** 2)) for count in budget.windows)
    return replace(budget, size=size, windows=windows)
