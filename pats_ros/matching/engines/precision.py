"""Where and how precisely to compute. Networks may run in half precision; transport and geometry never do."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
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


def store_reduced(network: torch.nn.Module, dtype: torch.dtype) -> None:
    """Keep the weights as `reduced` and channels-last convolutions use them, so that no call has to convert them."""
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d | torch.nn.Linear):
            layer.to(dtype)
        if isinstance(layer, torch.nn.Conv2d):
            layer.weight.data = layer.weight.data.to(memory_format=torch.channels_last)


def full_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Exempt a function from `reduced`. Its first tensor argument names the device."""

    @wraps(function)
    def exempt(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        kind = next(arg for arg in args if isinstance(arg, torch.Tensor)).device.type
        if kind == "meta" or not torch.is_autocast_enabled(kind):
            return function(*args, **kwargs)
        with torch.autocast(kind, enabled=False):
            return function(*args, **kwargs)

    return exempt
