"""The public matcher: arrays in, matches out."""

from __future__ import annotations

import copy
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from numbers import Real
from pathlib import Path

import cv2
import numpy as np
import torch
from numpy.typing import NDArray

from pats_ros.errors import DeviceError, InputError
from pats_ros.matching import images
from pats_ros.matching.additions.tracking import is_repeated
from pats_ros.matching.encoded import Encoded
from pats_ros.matching.engines.capture import Captured, cuda_recorder, first_that_works
from pats_ros.matching.engines.device_faults import is_out_of_memory, is_sticky
from pats_ros.matching.engines.heap import Heap
from pats_ros.matching.engines.lanes import second_lane, side_by_side
from pats_ros.matching.engines.precision import choose_device, choose_dtype, reduced, store_reduced, without_tf32
from pats_ros.matching.engines.runner import Runner, eagerly
from pats_ros.matching.engines.threads import Threads
from pats_ros.matching.matches import Matches
from pats_ros.matching.presets import Budget, budget_of
from pats_ros.matching.prior import ViewPrior
from pats_ros.matching.search import Search, track
from pats_ros.matching.search.alignment import Alignment
from pats_ros.matching.search.effort import Effort
from pats_ros.matching.search.past_parts import past_parts
from pats_ros.matching.steps import Output, in_given_pixels
from pats_ros.matching.storage import SHIPPED, load_network

Image = NDArray[np.generic]


class Matcher:
    """Finds correspondences between two images with PATS.

    Args:
        preset: `fast`, `accurate` or `dense`.
        weights: a file that `pats train` wrote; None is the shipped one.
        device: `auto` (CUDA where there is one that works), `cpu`, `cuda` or `cuda:N`.
        precision: of the networks: `auto`, `fp32`, `bf16` or `fp16`. Transport and geometry are always fp32.
        size: images are resized to the area of a 4:3 image with this long side; None is the preset's.
        threads: on the CPU; None takes as many of torch's as there are free cores, pair by pair.
    """

    def __init__(
        self,
        preset: str = "accurate",
        weights: str | os.PathLike[str] | None = None,
        device: str | torch.device = "auto",
        *,
        precision: str = "auto",
        size: int | None = None,
        threads: int | None = None,
    ) -> None:
        if threads is not None and not (isinstance(threads, int) and threads >= 1):
            raise InputError(f"threads must be a whole number from 1, or None, not {threads!r}")
        self.preset, self.budget, self._size = preset, budget_of(preset, size), size
        self.weights = Path(weights).expanduser() if weights else SHIPPED
        self._threads, chosen = Threads(threads), choose_device(device)
        self._run: Runner = eagerly
        self._heap = Heap()
        if chosen.type == "cpu":
            self._load(chosen, precision)
        else:
            self._load_on_gpu(chosen, precision, may_use_cpu=device == "auto")

    def _load(self, device: torch.device, precision: str) -> None:
        self.device, self.dtype = device, choose_dtype(precision, device)
        self.network = load_network(self.weights).requires_grad_(False).eval().to(device)
        store_reduced(self.network, self.dtype)

    def _load_on_gpu(self, gpu: torch.device, precision: str, may_use_cpu: bool) -> None:
        def trial(option: tuple[torch.device, bool]) -> None:
            device, capture = option
            self._load(device, precision if device == gpu or precision != "fp16" else "auto")
            captured = Captured(cuda_recorder(device), strict=True) if capture else None
            self._run = captured or eagerly
            self.warm_up()
            if captured:
                self.warm_up((1280, 720))
                captured.strict = False

        options = [(f"CUDA graphs on {gpu}", (gpu, True)), (f"plain torch on {gpu}", (gpu, False))]
        first_that_works(options + [("the CPU", (torch.device("cpu"), False))] * may_use_cpu, trial)

    def with_preset(self, preset: str) -> Matcher:
        """A matcher with another preset that shares this one's weights."""
        other = self._with(budget_of(preset, self._size))
        other.preset = preset
        return other

    def _with(self, budget: Budget) -> Matcher:
        other = copy.copy(self)
        other.budget = budget
        return other

    def encode(self, image: Image, mask: Image | None = None) -> Encoded:
        """The features of a grey or RGB image, which `match` and `track` take in place of the image and its mask."""
        encoded = self.prepare(image, mask)
        _ = encoded.view
        return encoded

    def prepare(self, image: Image, mask: Image | None = None) -> Encoded:
        """As `encode`, but the encoder runs only if a search needs it. Tracking does not."""
        return self._prepared(image, mask, "the mask")

    def match(
        self,
        image0: Image | Encoded,
        image1: Image | Encoded,
        mask0: Image | None = None,
        mask1: Image | None = None,
        *,
        prior: Matches | ViewPrior | None = None,
        time_limit: float | None = None,
    ) -> Matches:
        """Match two grey or RGB images of any sizes, most confident first. Running out of memory is a MemoryError.

        A mask is true or nonzero where its image's pixels may be used. It has the image's shape, at any resolution.

        Args:
            prior: with the last pair's matches it tries `track` first. With a `ViewPrior` it does not search for the
                roll, tilt and zoom.
            time_limit: seconds after which it returns the best so far. The encoder, one poll and a few windows always
                run. Without it, the result does not depend on the clock.
        """
        if not (prior is None or isinstance(prior, Matches | ViewPrior)):
            raise InputError(f"a prior must be the last pair's Matches or a ViewPrior, not {type(prior).__name__}")
        if not (time_limit is None or (isinstance(time_limit, Real) and time_limit >= 0)):
            raise InputError(f"time_limit must be 0 or more seconds, or None, not {time_limit!r}")
        effort = Effort(time_limit)
        first, second = self._prepared(image0, mask0, "mask0"), self._prepared(image1, mask1, "mask1")
        if isinstance(prior, Matches) and (tracked := self.track(first, second, prior)) is not None:
            return tracked

        def search(one: Encoded, other: Encoded) -> Matches:
            return self._with(one.budget)._search(one, other, effort, None if isinstance(prior, Matches) else prior)

        matches = search(first, second)
        # A second search must encode both images again, which no time limit allows for.
        return past_parts(matches, first, second, search) if self.budget.adaptive and time_limit is None else matches

    def track(self, image0: Image | Encoded, image1: Image | Encoded, prior: Matches) -> Matches | None:
        """Match quickly by starting from `prior`, or return None if the images have changed too much for that.

        `prior` is this matcher's result for the last pair of a stream: of a keyframe and the frame before `image1`,
        or of a rig's two cameras. `image0` may be either of that pair's images, or the frame after its first.
        """
        first, second = self._prepared(image0, None, "mask0"), self._prepared(image1, None, "mask1")
        if is_repeated(first.image, second.image, prior):
            return prior
        with self._running() as run:
            output = track(first, second, prior, run)
            return None if output is None else self._matches(output, first, second, prior.ambiguous)

    def profile(self, image0: Image | Encoded, image1: Image | Encoded) -> dict[str, float]:
        """Match once, and return the seconds that each stage took."""
        seconds: dict[str, float] = {}
        start = time.perf_counter()

        def done(stage: str) -> None:
            if self.device.type == "cuda":
                torch.cuda.synchronize(self.device)
            seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - start - sum(seconds.values())

        self._search(self._prepared(image0, None, "mask0"), self._prepared(image1, None, "mask1"), Effort(done=done))
        return seconds

    def warm_up(self, size: tuple[int, int] = (640, 480)) -> None:
        """Match and track images of this width and height, so that the first real pair need not choose kernels.

        CUDA graphs are captured only here. On a GPU the matcher has done it for 4:3 and 16:9 while it loaded.
        """
        blots = cv2.resize(np.random.default_rng(0).integers(0, 256, (80, 107), np.uint8), size)
        thorough = self._with(replace(self.budget, enough_votes=0))  # These easy images would skip two levels.

        def rehearse(matcher: Matcher) -> None:
            image, moved = self.prepare(blots), self.prepare(np.roll(blots, 2, 1))
            self.track(image, moved, Matcher._search(matcher, image, image, Effort()))

        if not isinstance(captured := self._run, Captured):
            return rehearse(thorough)
        captured.recording = True
        try:
            for matcher in (thorough, self) * 2:  # A step is captured when it comes a second time.
                rehearse(matcher)
        finally:
            captured.recording = False

    def _prepared(self, image: Image | Encoded, mask: Image | None, name: str) -> Encoded:
        if not isinstance(image, Encoded):
            working, *detail = images.at_sizes(image, self.budget.sizes, mask, name)
            return Encoded(working, self.budget, self.network, self._running, *detail)
        if mask is not None:
            raise InputError(f"{name} came with an image that is already encoded: give it to `encode` instead")
        if image.budget != self.budget:
            raise InputError("these features were encoded with another preset or size: encode the image again")
        return image

    def _search(self, first: Encoded, second: Encoded, effort: Effort, prior: ViewPrior | None = None) -> Matches:
        with self._running() as run:
            views = side_by_side(lambda each: each.view, (first, second))
            effort.done("encoder")
            effort.begin()
            expected = Alignment.expected(prior, first.image, second.image)
            search = Search(self.network, self.budget, run, effort, lambda: (first.detailed(), second.detailed()))
            found = search.find(views[0], views[1], expected)
            matches = self._matches(found.output, first, second, found.ambiguous)
        effort.done("output")
        record = effort.record(len(matches) > 0)
        if len(record.attempts) > 2:
            self._heap.searched()
        return replace(matches, search=record)

    def _matches(self, output: Output | None, first: Encoded, second: Encoded, ambiguous: bool) -> Matches:
        table = np.zeros((0, 6), np.float32)
        if output is not None:
            table = in_given_pixels(output, first.pyramid, second.pyramid, first.size, second.size).cpu().numpy()
        matches = images.unmasked(Matches.ranked(table, self.budget.min_confidence, (first.image, second.image)))
        return replace(matches, ambiguous=True) if ambiguous else matches

    @contextmanager
    def _modes(self) -> Iterator[None]:
        with torch.inference_mode(), reduced(self.dtype, self.device):
            yield

    @contextmanager
    def _running(self) -> Iterator[Runner]:
        try:
            with (
                self._modes(),
                without_tf32(self.device),
                self._threads.applied() as crowded,
                second_lane(self._modes) if crowded and self.device.type == "cpu" else nullcontext(),
            ):
                yield self._run
        except RuntimeError as error:
            if is_sticky(error) or not _responds(self.device):
                cause = str(error).strip().partition("\n")[0]
                raise DeviceError(f"{self.device} has failed, and the process must be restarted: {cause}") from error
            if not is_out_of_memory(error):
                raise
            torch.cuda.empty_cache()
            raise MemoryError(f"out of memory on {self.device}: try a smaller size or the fast preset") from None


def _responds(device: torch.device) -> bool:
    """cuBLAS and cuDNN report a sticky error in their own words, but it fails this call too."""
    try:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    except RuntimeError as error:
        return is_out_of_memory(error)
    return True
