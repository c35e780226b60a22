"""Train or fine-tune weights from photographs or posed RGB-D frames."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    data = parser.add_argument_group("data (at least one; each may be repeated)")
    for flag, what in (
        ("--photos", "a folder of photographs"),
        ("--rgbd", "a scene of posed RGB-D frames: color/, depth/, pose/ and intrinsics.txt"),
        ("--megadepth", "MegaDepth in LoFTR's layout"),
        ("--scannet", "ScanNet in LoFTR's layout"),
    ):
        data.add_argument(flag, type=Path, action="append", default=[], metavar="DIR", help=what)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the run's folder; an earlier run resumes"
    )
    parser.add_argument("--config", default="finetune", help="finetune (default), shipped, paper, or a YAML file")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a setting, such as level2.steps=500"
    )
    parser.add_argument("--levels", type=int, nargs="+", choices=(1, 2, 3), default=[1, 2, 3], help="default: all")
    parser.add_argument("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")


def run(args: argparse.Namespace) -> int:
    """Train, and print where the weights are."""
    from pats_ros.training.cluster import join
    from pats_ros.training.recipe import read_recipe
    from pats_ros.training.sources import open_sources
    from pats_ros.training.trainer import Trainer

    recipe = read_recipe(args.config, args.set)
    sources = open_sources(args.photos, args.rgbd, args.megadepth, args.scannet)
    with join(args.device) as cluster:
        weights = Trainer(recipe, sources, args.out, cluster).run(args.levels)
        if cluster.rank == 0:
            print(f"weights: {weights}")
    return 0
