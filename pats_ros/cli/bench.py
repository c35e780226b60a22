"""`pats bench`: time by stage, pairs a second and peak memory, beside the installed peers."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros import __version__
from pats_ros.cli import options
from pats_ros.evaluation import bench
from pats_ros.evaluation.matchers import PATS_NAMES
from pats_ros.evaluation.sample_pair import sample_pair
from pats_ros.evaluation.tables import Column, format_table
from pats_ros.files import check_writable, read_image, write_json
from pats_ros.files.pair_lists import read_image_pairs

FORMAT_VERSION = 1
_AGREES = 85
_COLUMNS = (
    Column("matcher", "Matcher", None),
    Column("device", "Device", None),
    Column("median_ms", "Median (ms)", 0),
    Column("p90_ms", "90% (ms)", 0),
    Column("pairs_per_second", "Pairs/s", 2),
    Column("time_ratio", "Time / XFeat+LighterGlue", 2),
    Column("peak_memory_mb", "Peak memory (MB)", 0),
    Column("matches", "Matches", 0),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--pair", type=Path, nargs=2, metavar="IMAGE", help="two images (default: a sample pair)")
    source.add_argument("--pairs", type=Path, nargs="+", metavar="SET", help="pair lists, or folders with pairs.txt")
    add("--images", type=Path, metavar="DIR", help="the folder that the lists' names are relative to")
    add("--every", type=options.count, default=1, metavar="N", help="use only every Nth pair of a list")
    sides = "resize the inputs (default: 640 480 for the sample pair, and your images as they are)"
    add("--input-size", type=options.image_side, nargs=2, metavar=("WIDTH", "HEIGHT"), help=sides)
    add("--rounds", type=options.count, metavar="N", help="turns on each pair (default: enough for 10 in all)")
    add("--threads", type=options.count, default=bench.usable_cores(), metavar="N", help="default: one for each core")
    add("--out", type=Path, metavar="FILE", help="save the figures as JSON")
    options.add_matcher_list(parser, "every preset")


def run(args: argparse.Namespace) -> int:
    specs = options.chosen_matchers(args, list(PATS_NAMES))
    if args.out:
        check_writable(args.out)
    description, pairs = _load(args)
    rounds = args.rounds or -(-10 // len(pairs))
    machine = bench.describe_machine()
    print(f"{machine['cpu']}, {args.threads} thread(s); {description}; {rounds * len(pairs)} turns each\n", flush=True)
    if machine["load_average"] > machine["cores"] / 2:
        print(f"The machine is busy (load {machine['load_average']:.1f}), which slows every time.", file=sys.stderr)
    rows = bench.measure(specs, pairs, rounds, args.threads)
    print(format_table(_COLUMNS, rows))
    if staged := [row for row in rows if row["stages_ms"]]:
        print(f"\n{_stage_table(staged)}")
    for row in rows:
        if row.get("agreement") is not None:
            verdict = "as it should be" if row["agreement"] >= _AGREES else "TOO FEW: try --precision fp32"
            print(f"{row['matcher']}: {row['agreement']:.0f}% of the matches agree with fp32 on the CPU, {verdict}")
    if args.out:
        about = {"format_version": FORMAT_VERSION, "pats_version": __version__, "settings": vars(args)}
        write_json(args.out, {**about, "machine": machine, "input": description, "matchers": rows})
    return 0


def _load(args: argparse.Namespace) -> tuple[str, list[bench.Images]]:
    size = args.input_size
    if args.pair or args.pairs:
        listed = [pair for path in args.pairs or [] for pair in read_image_pairs(path, args.images)[:: args.every]]
        paths = [pair.paths for pair in listed] or [args.pair]
        description, pairs = f"{len(paths)} pair(s)", [(read_image(a), read_image(b)) for a, b in paths]
    else:
        description, image0, image1 = sample_pair()
        pairs, size = [(image0, image1)], size or (640, 480)
    if size is None:
        return description, pairs

    def fit(image: NDArray[np.uint8]) -> NDArray[np.uint8]:
        return np.asarray(cv2.resize(image, size, interpolation=cv2.INTER_AREA), np.uint8)

    return f"{description} at {size[0]}x{size[1]}", [(fit(image0), fit(image1)) for image0, image1 in pairs]


def _stage_table(rows: list[dict[str, Any]]) -> str:
    stages = dict.fromkeys(stage for row in rows for stage in row["stages_ms"])
    columns = [Column("stage", "Stage (ms)", None), *(Column(row["matcher"], row["matcher"]) for row in rows)]
    lines = [{"stage": stage} | {row["matcher"]: row["stages_ms"].get(stage) for row in rows} for stage in stages]
    return format_table(columns, lines)
