"""Train or fine-tune weights from photographs, video or posed RGB-D frames."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any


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
    data.add_argument(
        "--video", type=Path, action="append", default=[], metavar="PATH", help="a video, or a folder of its frames"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the run's folder; an earlier run resumes"
    )
    parser.add_argument(
        "--labels", type=Path, metavar="DIR", help="the cache of --views and --video; default: in --out"
    )
    parser.add_argument(
        "--config", default="finetune", help="finetune (default), shipped, descriptors, video, paper, or a file"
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
    from pats_ros.training.views import read_video, read_views

    recipe = read_recipe(args.config, args.set)
    if args.estimate:
        for level in (1, 2, 3):
            print(f"level {level}: at most {step_bytes(recipe, level) / 1e9:.1f} GB for each process")
        return 0
    store = args.labels or args.out / "labels"
    views = [read_views(scene, store) for scene in args.views]
    views += [read_video(video, _frames(video), store) for video in args.video]
    sources = open_sources(args.photos, args.rgbd, args.megadepth, args.scannet, views, recipe.model.wider_source)
    with join(args.device) as cluster:
        weights = Trainer(recipe, sources, args.out, cluster).run(args.levels)
        if cluster.rank == 0:
            print(f"weights: {weights}")
    return 0


def _frames(path: Path) -> Iterator[Any]:
    """The grey frames of a video file or a folder."""
    import cv2
    from tqdm import tqdm

    from pats_ros.errors import InputError
    from pats_ros.sources.datasets.dataset import Options
    from pats_ros.sources.datasets.video import Video
    from pats_ros.training.footage import read_frames

    if path.is_dir():
        return read_frames(path)
    if not path.exists():
        raise InputError(f"{path}: no such video or folder of frames")
    video = Video.open(path, Options((), None, None, tqdm.write))
    return (cv2.cvtColor(frame.image, cv2.COLOR_RGB2GRAY) for frame in video)
