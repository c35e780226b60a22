"""The matcher on ONNX Runtime's CPU provider."""

from __future__ import annotations

import os
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from pats_ros.errors import PatsError
from pats_ros.matching import images
from pats_ros.matching.engines.onnx_export import INPUTS, trace_graph
from pats_ros.matching.matcher import Matcher
from pats_ros.matching.matches import Matches, WorkingImage

_GRAPHS = 4
"""Pairs of image sizes whose graphs are kept."""


class OnnxMatcher:
    """Takes the place of a `Matcher` with these arguments. The first pair of each two sizes waits for its graph."""

    def __init__(
        self, preset: str = "fast", weights: str | os.PathLike[str] | None = None, *, size: int | None = None
    ) -> None:
        try:
            import onnx  # noqa: F401
            import onnxruntime
        except ImportError as error:
            raise PatsError("the onnx engine needs more packages: pip install onnx onnxruntime") from error
        self._runtime, self._weights, self._size = onnxruntime, weights, size
        self._matcher = Matcher(preset, weights, "cpu", precision="fp32", size=size)
        self.preset, self.device = preset, self._matcher.device
        self._session = lru_cache(_GRAPHS)(self._new_session)

    def with_preset(self, preset: str) -> OnnxMatcher:
        """A matcher with another preset."""
        return OnnxMatcher(preset, self._weights, size=self._size)

    def encode(self, image: NDArray[np.generic], mask: NDArray[np.generic] | None = None) -> WorkingImage:
        """What `match` takes in place of a grey or RGB image. The graph holds the encoder, so it has no features."""
        return images.to_working(image, self._matcher.budget.size, mask)

    def match(
        self,
        image0: NDArray[np.generic] | WorkingImage,
        image1: NDArray[np.generic] | WorkingImage,
        mask0: NDArray[np.generic] | None = None,
        mask1: NDArray[np.generic] | None = None,
    ) -> Matches:
        """Match two images, most confident first."""
        first, second = (
            image if isinstance(image, WorkingImage) else self.encode(image, mask)
            for image, mask in ((image0, mask0), (image1, mask1))
        )
        inputs = {name: each.grey.astype(np.float32) for name, each in zip(INPUTS, (first, second), strict=True)}
        table = np.column_stack(self._session(first.size, second.size).run(None, inputs))
        return images.unmasked(Matches.ranked(table, self._matcher.budget.min_confidence, (first, second)))

    def _new_session(self, size0: tuple[int, int], size1: tuple[int, int]) -> Any:
        options = self._runtime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        graph = trace_graph(self._matcher, size0, size1)
        return self._runtime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
