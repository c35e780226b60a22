"""The whole matcher as one ONNX graph of fixed shapes, for TensorRT and other runtimes."""

from __future__ import annotations

import copy
import io
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from pats_ros.errors import InputError, PatsError
from pats_ros.files import atomic_file
from pats_ros.matching.features import build_pyramid
from pats_ros.matching.images import working_size
from pats_ros.matching.matcher import Matcher
from pats_ros.matching.search import Search
from pats_ros.matching.steps import in_given_pixels

VERSION = 1
INPUTS = ("image0", "image1")


class _FixedShapes(TorchFunctionMode):
    """Makes sizes constants of the graph. The tracer would otherwise hand them out as tensors."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Size):
            return torch.Size(int(side) for side in result)
        return int(result) if func is Tensor.numel else result


class _Graph(nn.Module):
    def __init__(self, matcher: Matcher, sizes: tuple[tuple[int, int], tuple[int, int]], with_figures: bool) -> None:
        super().__init__()
        self.network, self.sizes, self.with_figures = copy.deepcopy(matcher.network).cpu().float(), sizes, with_figures
        self.budget = replace(matcher.budget, adaptive=False, chunk=1 << 30)

    def forward(self, image0: Tensor, image1: Tensor) -> tuple[Tensor, ...]:
        with _FixedShapes():
            view0, view1 = (self.network.encode(build_pyramid(image), self.budget) for image in (image0, image1))
            found = Search(self.network, self.budget).find(view0, view1)
            output = cast(Any, found.output)  # Only an adaptive search gives up.
            table = in_given_pixels(output, view0.pyramid, view1.pyramid, *self.sizes)
        confidence = table[:, 4] * (table[:, 4] >= self.budget.min_confidence)
        figures = table.new_ones(2) if found.figures is None else found.figures
        return table[:, :2], table[:, 2:4], confidence, table[:, 5], *([figures] * self.with_figures)


def export_onnx(matcher: Matcher, path: Path, size: tuple[int, int]) -> tuple[int, int]:
    """Write an fp32 graph for a camera of `size` (width, height), and return the size of its inputs.

    The inputs `image0` and `image1` are float32 (H, W) grey levels from 0 to 255, already resized to the returned
    working size. The outputs `points0`, `points1`, `confidence` and `scale` are in the camera's own pixels, and rows
    with a confidence of 0 are padding.
    """
    if min(size) < 1:
        raise InputError(f"the width and height must be positive, not {size[0]} and {size[1]}")
    graph = trace_graph(matcher, size, size)
    with atomic_file(path) as draft:
        draft.write_bytes(graph)
    return working_size(*size, matcher.budget.size)


def trace_graph(matcher: Matcher, size0: tuple[int, int], size1: tuple[int, int], with_figures: bool = False) -> bytes:
    """The serialized graph for images of these widths and heights, if need be with the votes' figures as an output."""
    try:
        import onnx
    except ImportError as error:
        raise PatsError("ONNX export needs one more package: pip install onnx") from error
    images = tuple(torch.zeros(working_size(*size, matcher.budget.size)[::-1]) for size in (size0, size1))
    file = io.BytesIO()
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The tracing exporter takes seconds where torch.export takes minutes, and vendor builds of torch have it.
        torch.onnx.export(
            _Graph(matcher, (size0, size1), with_figures).eval(),
            images,
            cast(Any, file),
            input_names=INPUTS,
            output_names=["points0", "points1", "confidence", "scale"] + ["figures"] * with_figures,
            opset_version=18,
            dynamo=False,
        )
    model = onnx.load_from_string(file.getvalue())
    onnx.helper.set_model_props(model, {"format_version": str(VERSION), "preset": matcher.preset})
    return bytes(model.SerializeToString())
