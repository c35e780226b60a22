"""Where and how precisely to compute. Networks may run in half precision; transport and geometry never do."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from pats_ros.errors import InputError

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
_P = ParamSpec("_P")
_R = TypeVar("_R")


def choose_device(name: str | torch.device) -> torch.device:
    """`auto` is CUDA where there is one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if not re.fullmatch(r"cpu|cuda(:[1-9]?\d)?", str(name)):
        raise InputError(f"unknown device {name!r}: choose from auto, cpu, cuda, cuda:N")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device {name} was asked for, but torch finds {torch.cuda.device_count()} CUDA devices")
    return device


def choose_dtype(precision: str, device: torch.device) -> torch.dtype:
    """`auto` is fp16 on CUDA, bf16 on a CPU with instructions for it, and otherwise fp32."""
    if precision == "auto":
        if device.type == "cuda":
            return torch.float16
        native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
        return torch.bfloat16 if device.type == "cpu" and native() else torch.float32
    if precision not in _DTYPES:
        raise InputError(f"unknown precision {precision!r}: choose from auto, {', '.join(_DTYPES)}")
    return _DTYPES[precision]


def reduced(dtype: torch.dtype, device: torch.device) -> AbstractContextManager[Any]:
    """A context in which convolutions and matrix products run in `dtype`."""
    return nullcontext() if dtype == torch.float32 else torch.autocast(device.type, dtype)


@contextmanager
def without_tf32(device: torch.device, backend: Any = torch.backends.cuda.matmul) -> Iterator[None]:
    """Keep fp32 products exact on CUDA, whatever the program chose. TF32 rounds a coordinate to half a pixel."""
    if device.type != "cuda":
        yield
        return
    name, exact = ("fp32_precision", "ieee") if hasattr(backend, "fp32_precision") else ("allow_tf32", False)
    before = getattr(backend, name)
    setattr(backend, name, exact)
    try:
        yield
    finally:
        setattr(backend, name, before)


def store_reduced(network: torch.nn.Module, dtype: torch.dtype) -> None:
    """Keep the weights as `reduced` and channels-last convolutions use them, so that no call has to convert them."""
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d | torch.nn.Linear):
            layer.to(dtype)
        if isinstance(layer, torch.nn.Conv2d):
            layer.weight.data = layer.weight.data.to(memory_format=torch.channels_last)


def _is_reduced(kind: str) -> bool:
    try:
        return kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind)
    except TypeError:  # Before 2.4, torch has one function for each kind of device.
        return torch.is_autocast_cpu_enabled() if kind == "cpu" else torch.is_autocast_enabled()


def full_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Exempt a function from `reduced`. Its first tensor argument names the device."""

    @wraps(function)
    def exempt(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        kind = next(arg for arg in args if isinstance(arg, torch.Tensor)).device.type
        if not _is_reduced(kind):
            return function(*args, **kwargs)
        with torch.autocast(kind, enabled=False):
            return function(*args, **kwargs)

    return exempt
