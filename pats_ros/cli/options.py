"""Command-line options that several commands share."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from pats_ros.errors import InputError
from pats_ros.evaluation.matchers import CachedMatcher, MatcherSpec, PairMatcher, installed_peers
from pats_ros.matching.presets import PRESETS

_LARGEST_SIDE = 8192


def count(text: str) -> int:
    """An argument type: a whole number from 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def image_side(text: str) -> int:
    """An argument type: the side of an image that a command makes."""
    if not 32 <= count(text) <= _LARGEST_SIDE:
        raise argparse.ArgumentTypeError(f"{text} is not between 32 and {_LARGEST_SIDE} pixels")
    return int(text)


def finite(text: str) -> float:
    """An argument type: any finite number."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def positive(text: str) -> float:
    """An argument type: a number above 0."""
    if finite(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not above 0")
    return float(text)


def add_preset(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preset", choices=list(PRESETS), default="accurate", help="the budget (default: accurate)")


def add_weights(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", type=Path, metavar="FILE", help="from `pats train` (default: the shipped ones)")
    parser.add_argument("--size", type=count, metavar="PX", help="PATS's working size (default: the preset's)")


def add_model(parser: argparse.ArgumentParser) -> None:
    """Everything but the preset that `Matcher` takes."""
    add_weights(parser)
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N (default: auto)")
    parser.add_argument("--precision", choices=["auto", "fp32", "bf16", "fp16"], default="auto", help="default: auto")


def add_matcher_list(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "-m",
        "--matchers",
        metavar="NAMES",
        help=f"separated by commas: pats:PRESET, sift, orb, xfeat-lighterglue (default: {default} and installed peers)",
    )
    add_model(parser)


def add_data_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--images", type=Path, metavar="DIR", help="the folder that image names are relative to")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep matches here, to resume or share between runs")


def add_merging(parser: argparse.ArgumentParser, cell: float) -> None:
    meaning = f"an image's points within one such square become one keypoint (default: {cell:g})"
    parser.add_argument("--cell", type=positive, default=cell, metavar="PX", help=meaning)
    parser.add_argument("--max-matches", type=count, metavar="N", help="keep a random N of each pair (default: all)")


def add_camera(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    parser.add_argument(flag, type=finite, nargs=4, metavar=("FX", "FY", "CX", "CY"), help=meaning)


def camera_matrix(values: list[float]) -> list[list[float]]:
    fx, fy, cx, cy = values
    if fx <= 0 or fy <= 0:
        raise InputError(f"focal lengths must be above 0, not {fx:g} and {fy:g}")
    return [[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]]


def matcher_spec(name: str, args: argparse.Namespace) -> MatcherSpec:
    return MatcherSpec(
        "pats:accurate" if name == "pats" else name, args.weights, args.device, args.precision, args.size
    )


def chosen_matchers(args: argparse.Namespace, default: list[str]) -> list[MatcherSpec]:
    """Those of `--matchers`, or else `default` and the installed peers. One that is missing is refused at once."""
    names = default + installed_peers() if args.matchers is None else args.matchers.split(",")
    return list(dict.fromkeys(matcher_spec(name.strip(), args) for name in names))


def load_matcher(spec: MatcherSpec, cache: Path | None) -> PairMatcher:
    return spec.build() if cache is None else CachedMatcher(spec, cache)
