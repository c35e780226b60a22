"""Train or fine-tune weights from photographs or posed RGB-D frames."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    data = parser.add_argument_group("data (at least one; each may be repeated)")
    for flag, what in (
        ("--photos", "a folder of photographs"),
        ("--views", "overlapping photographs of one scene, in the order of their names"),
        ("--rgbd", "a scene of posed RGB-D frames: color/, depth/, pose/ and intrinsics.txt"),
        ("--megadepth", "MegaDepth in LoFTR's layout"),
        ("--scannet", "ScanNet in LoFTR's layout"),
    ):
        data.add_argument(flag, type=Path, action="append", default=[], metavar="DIR", help=what)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the run's folder; an earlier run resumes"
    )
    parser.add_argument("--labels", type=Path, metavar="DIR", help="where --views' labels are kept; default: in --out")
    parser.add_argument(
        "--config", default="finetune", help="finetune (default), shipped, descriptors, paper, or a file"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a setting, such as level2.steps=500"
    )
    parser.add_argument(
        "--levels", type=int, nargs="+", choices=range(4), default=[0, 1, 2, 3], help="0 is the encoder; default: all"
    )
    parser.add_argument("--estimate", action="store_true", help="only print the device memory that each level needs")
    parser.add_argument("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")


def run(args: argparse.Namespace) -> int:
    """Train, and print where the weights are."""
    from pats_ros.training.cluster import join
    from pats_ros.training.memory import step_bytes
    from pats_ros.training.recipe import read_recipe
    from pats_ros.training.sources import open_sources
    from pats_ros.training.trainer import Trainer
    from pats_ros.training.views import read_views

    recipe = read_recipe(args.config, args.set)
    if args.estimate:
        for level in (1, 2, 3):
            print(f"level {level}: at most {step_bytes(recipe, level) / 1e9:.1f} GB for each process")
        return 0
    views = [read_views(scene, args.labels or args.out / "labels") for scene in args.views]
    sources = open_sources(args.photos, args.rgbd, args.megadepth, args.scannet, views, recipe.model.wider_source)
    with join(args.device) as cluster:
        weights = Trainer(recipe, sources, args.out, cluster).run(args.levels)
        if cluster.rank == 0:
            print(f"weights: {weights}")
    return 0
