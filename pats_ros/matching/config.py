"""The network's shape and its switches. A weights file carries its own copy."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar, cast

from pats_ros.errors import InputError

_Config = TypeVar("_Config")

PATCH_SIZES = (32, 8, 2)
"""The side of a patch at each level, in working pixels."""


@dataclass(frozen=True)
class LevelConfig:
    """One level of the hierarchy."""

    width: int = 64
    """Length of a descriptor."""
    attention_layers: int = 0
    """Pairs of self and cross attention."""
    hidden: int = 64
    """Width of the agreement, area and confidence networks."""
    sinkhorn_steps: int = 3
    box_radius: int = 2
    """How many patches the flood fill may reach from its seed."""

    def __post_init__(self) -> None:
        if self.width < 2 or (self.width > 32 and self.width % 32):
            raise InputError(f"a level's width must be from 2 to 32 or a multiple of 32, not {self.width}")
        if min(self.hidden, self.box_radius) < 1 or min(self.attention_layers, self.sinkhorn_steps) < 0:
            raise InputError("a level's hidden and box_radius must be positive, and its other counts not negative")


@dataclass(frozen=True)
class ModelConfig:
    """The whole network. The switches are all on in the shipped model; turning one off is an ablation."""

    encoder_widths: tuple[int, ...] = (4, 8, 24, 64, 128)
    """Channels at strides 1, 2, 4, 8 (and 16) and 32. These fit XFeat's trunk."""
    level1: LevelConfig = field(default_factory=lambda: LevelConfig(attention_layers=2, sinkhorn_steps=5, box_radius=3))
    level2: LevelConfig = field(default_factory=LevelConfig)
    level3: LevelConfig = field(default_factory=lambda: LevelConfig(width=32, hidden=48, sinkhorn_steps=2))

    levels: int = 3
    """How many levels run."""
    area_regression: bool = True
    """Off: every target patch has area 1."""
    transport: bool = True
    """Off: no Sinkhorn steps, so each source patch takes a softmax over its similarities."""
    area_weights: bool = True
    """Off: the plan ignores the areas, which then only give the scale. With `transport` off, none is left of it."""
    votes: bool = True
    """Addition: level 1's cost includes votes cast across an image pyramid."""
    agreement: bool = True
    """Addition: the cost inside a window includes what neighbouring sub-patches say."""
    affine_windows: bool = True
    """Addition: target windows are turned and sheared as well as resized."""
    support: bool = True
    """Addition: isolated sub-patches, and those that lose their place in the target to another window, count less."""
    corners: bool = True
    """Addition: a budget of level 3 windows goes first to cells with gradients in both directions."""
    wider_source: bool = True
    """Addition: the wider view is the source, whichever image it is. Off: image 0 is, as in the paper."""
    refit: bool = True
    """Addition: level 3's windows are aligned by a fit to the matches around them."""
    demand: bool = True
    """Addition: the area regression sees how much each target patch is asked for."""
    passes: bool = True
    """Addition: the preset's budgets, passes, close-up and selection. Off: every patch is subdivided, once."""
    confidence_head: bool = True
    """Addition: a learned confidence. Off: the transported area, as in the paper."""

    def __post_init__(self) -> None:
        if self.levels not in (1, 2, 3):
            raise InputError(f"levels must be 1, 2 or 3, not {self.levels}")
        if len(self.encoder_widths) != 5 or min(self.encoder_widths) < 1:
            raise InputError(f"encoder_widths must be five positive numbers, not {list(self.encoder_widths)}")


def updated(base: _Config, changes: object, where: str = "") -> _Config:
    """A copy of the dataclass `base` with `changes`, a nested mapping read from a file, checked against its types."""
    if not isinstance(changes, Mapping):
        raise InputError(f"{where.rstrip('.') or 'the configuration'} must be a mapping, not {changes!r}")
    known = [each.name for each in fields(cast(Any, base))]
    values = {}
    for name, value in changes.items():
        if name not in known:
            raise InputError(f"unknown setting {where}{name}: choose from {', '.join(known)}")
        values[name] = _like(getattr(base, name), value, where + name)
    return cast(_Config, replace(cast(Any, base), **values))


def _like(example: Any, value: object, name: str) -> Any:
    if is_dataclass(example):
        return updated(example, value, name + ".")
    if isinstance(example, tuple) and isinstance(value, list | tuple):
        return tuple(_like(example[0], each, name) for each in value)
    if isinstance(example, float) and type(value) in (int, str):  # YAML reads 1e-4 as text
        with suppress(ValueError):
            return float(cast(str, value))
    if type(value) is not type(example):
        raise InputError(f"{name} must be like {example!r}, not {value!r}")
    return value
