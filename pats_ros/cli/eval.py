"""`pats eval`: the paper's experiments, for PATS and its peers through the same code."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from pats_ros import __version__
from pats_ros.cli import options
from pats_ros.errors import InputError
from pats_ros.evaluation.experiments import catalogue, localization
from pats_ros.evaluation.experiments.catalogue import Experiment
from pats_ros.evaluation.experiments.pose import Change, PoseProtocol
from pats_ros.evaluation.experiments.scoring import Score
from pats_ros.evaluation.matchers import PairMatcher
from pats_ros.evaluation.sample_pair import SAMPLE, sample_pose_pair
from pats_ros.evaluation.scenes import read_names, read_posed_scene
from pats_ros.evaluation.tables import Column, format_table
from pats_ros.export.colmap import load_pycolmap
from pats_ros.export.keypoints import DEFAULT_CELL
from pats_ros.files import check_writable, write_json
from pats_ros.files.pair_lists import ImagePair, read_pose_pairs, set_name

FORMAT_VERSION = 1
_Run = Callable[[str, PairMatcher], tuple[list[Score], list[Score]]]
_POSE_LIST = "a pair list with poses, or a folder with pairs.txt"
_POSE_SET = f"{_POSE_LIST}; `{SAMPLE}` is scikit-image's stereo pair"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    experiments = parser.add_subparsers(dest="experiment", required=True, metavar="EXPERIMENT")

    def add(name: str, summary: str, data: str | None) -> argparse.ArgumentParser:
        sub = experiments.add_parser(name, help=summary, description=f"Measure {summary}.")
        if data:
            sub.add_argument("sets", nargs="+", type=Path, metavar="SET", help=data)
            sub.add_argument("--every", type=options.count, default=1, metavar="N", help="use only every Nth pair")
        sub.add_argument("--out", type=Path, metavar="FILE", help="save the table and every pair's score as JSON")
        options.add_data_options(sub)
        options.add_matcher_list(sub, "pats:dense" if name == "flow" else "pats:accurate")
        return sub

    _add_pose(add("pose", "relative pose AUC, precision and coverage", _POSE_SET))
    scale = _add_pose(add("scale", "pose with the second image resized", _POSE_SET))
    sizes = [320, 480, 640, 1024, 1600]
    scale.add_argument("--sides", type=options.image_side, nargs="+", default=sizes, help=f"default: {sizes}")
    zoom = _add_pose(add("zoom", "pose by the ratio of the two focal lengths", _POSE_SET))
    zoom.add_argument("--crop", type=options.positive, nargs="+", metavar="ZOOM", help="make zoom by cropping image 1")
    roll = _add_pose(add("roll", "pose with the second image turned about its centre", _POSE_SET))
    angles = [0, 15, 30, 45, 60, 90, 180]
    roll.add_argument("--angles", type=options.finite, nargs="+", default=angles, help=f"degrees (default: {angles})")
    tilt = _add_pose(add("tilt", "pose with the second image foreshortened, like a print seen aslant", _POSE_SET))
    tilts = [0, 30, 45, 60, 75]
    tilt.add_argument("--angles", type=options.finite, nargs="+", default=tilts, help=f"degrees (default: {tilts})")
    lists = "a list, or a folder with homographies.txt or with HPatches or Oxford sequences"
    _add_estimator(add("homography", "corner error, and the error of the matches' scale", lists), threshold=3.0)
    add("flow", "end-point error and Fl-all", "a list, a folder with flows.txt, or KITTI's training folder")
    _add_localization(add("localization", "the recall of queries in a map triangulated from posed images", None))


def _add_estimator(parser: argparse.ArgumentParser, threshold: float) -> None:
    add = parser.add_argument
    add("--resize", type=options.image_side, metavar="PX", help="first bring both images to this long side")
    add("--threshold", type=options.positive, default=threshold, metavar="PX", help=f"RANSAC's (default: {threshold})")
    add("--max-matches", type=options.count, default=2000, metavar="N", help="drawn for RANSAC (default: 2000)")


def _add_pose(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    _add_estimator(parser, PoseProtocol.threshold)
    parser.add_argument("--seeds", type=options.count, default=3, metavar="N", help="RANSAC runs a pair (default: 3)")
    return parser


def _add_localization(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scene", type=Path, metavar="SCENE", help=f"a COLMAP model's folder, or {_POSE_LIST}; in metres")
    split = parser.add_mutually_exclusive_group()
    split.add_argument("--query-every", type=options.count, default=3, metavar="N", help="by name (default: 3)")
    split.add_argument("--queries", type=Path, metavar="FILE", help="a list of the query images' names")
    add("--retrieval", type=Path, metavar="FILE", help="lines of `query map-image` (default: chosen by appearance)")
    add("--neighbours", type=options.count, default=5, metavar="N", help="images matched with each (default: 5)")
    add("--thresholds", choices=list(localization.THRESHOLDS), default="aachen", help="default: aachen")
    options.add_merging(parser, DEFAULT_CELL)


def run(args: argparse.Namespace) -> int:
    specs = options.chosen_matchers(args, ["pats:dense" if args.experiment == "flow" else "pats:accurate"])
    if args.out:
        check_writable(args.out)
    columns, evaluate = _localization(args) if args.experiment == "localization" else _pairwise(args)
    rows: list[Score] = []
    details: list[Score] = []
    try:
        for spec in specs:
            summaries, scores = evaluate(spec.name, options.load_matcher(spec, args.cache))
            rows += summaries
            details += scores
    finally:  # what is finished is still worth seeing after Ctrl-C
        if rows:
            print(format_table([Column("matcher", "Matcher", None), *columns], rows))
    if args.out:
        about = {"format_version": FORMAT_VERSION, "pats_version": __version__, "settings": vars(args)}
        write_json(args.out, {**about, "summary": rows, "details": details})
    return 0


def _pairwise(args: argparse.Namespace) -> tuple[Sequence[Column], _Run]:
    experiment = _experiment(args)
    names = [set_name(source) for source in args.sets]
    if len({*names, catalogue.MEAN}) <= len(names):
        names = [str(source.resolve()) for source in args.sets]

    def read(path: Path) -> Sequence[ImagePair]:
        is_sample = str(path) == SAMPLE and not path.exists() and experiment.read is read_pose_pairs
        return [sample_pose_pair()] if is_sample else experiment.read(path, args.images)[:: args.every]

    sets = {name: read(path) for name, path in zip(names, args.sets, strict=True)}
    condition = [Column("condition", experiment.condition, None)] if experiment.condition else []
    columns = [Column("set", "Set", None), *condition, *experiment.columns]
    return columns, lambda name, matcher: catalogue.run_experiment(experiment, name, matcher, sets)


def _experiment(args: argparse.Namespace) -> Experiment:
    if args.experiment == "flow":
        return catalogue.optical_flow()
    if args.experiment == "homography":
        return catalogue.homographies(args.threshold, args.max_matches, args.resize)
    protocol = PoseProtocol(args.threshold, args.max_matches, args.seeds, args.resize)
    if args.experiment == "scale":
        return catalogue.pose_sweep(protocol, {f"{side} px": Change(long_side=side) for side in args.sides}, "Image 1")
    if args.experiment == "roll":
        return catalogue.pose_sweep(protocol, {f"{angle:g} deg": Change(roll=angle) for angle in args.angles}, "Roll")
    if args.experiment == "tilt":
        if max(map(abs, args.angles)) > 85:
            raise InputError("a tilt must be from -85 to 85 degrees")
        return catalogue.pose_sweep(protocol, {f"{angle:g} deg": Change(tilt=angle) for angle in args.angles}, "Tilt")
    if args.experiment == "pose":
        return catalogue.pose_sweep(protocol, {"": Change()})
    if args.crop is None:
        return catalogue.true_zoom(protocol)
    if min(args.crop) < 1:
        raise InputError("--crop can only zoom in: give factors of 1 or more")
    return catalogue.pose_sweep(protocol, {f"{zoom:g}x": Change(zoom=zoom) for zoom in args.crop}, "Zoom")


def _localization(args: argparse.Namespace) -> tuple[Sequence[Column], _Run]:
    load_pycolmap()
    scene = read_posed_scene(args.scene, args.images)
    if args.queries:
        queries = sorted({name for (name,) in read_names(args.queries, scene, 1)})
    else:
        queries = list(scene.names[args.query_every - 1 :: args.query_every])
    retrieved = [(known, query) for query, known in read_names(args.retrieval, scene, 2)] if args.retrieval else None
    plan = localization.make_plan(scene, queries, args.neighbours, retrieved)

    def evaluate(name: str, matcher: PairMatcher) -> tuple[list[Score], list[Score]]:
        scores = localization.score_queries(matcher, scene, plan, args.cell, args.max_matches)
        return [{"matcher": name} | localization.summarize(scores)], [{"matcher": name} | score for score in scores]

    return localization.columns(args.thresholds), evaluate
