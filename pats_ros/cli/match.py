"""`pats match`: two image files in; a summary, and on request the matches and a picture, out."""

from __future__ import annotations

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
import poselib
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from pats_ros.cli import options
from pats_ros.drawing import draw_matches
from pats_ros.errors import InputError
from pats_ros.evaluation.experiments.scoring import RANSAC_LIMITS
from pats_ros.evaluation.metrics import coverage
from pats_ros.files import (
    check_image_name,
    check_matches_name,
    check_writable,
    read_image,
    read_mask,
    write_image,
    write_matches,
)
from pats_ros.geometry import Camera, PoseKind, RelativePose, estimate_pose
from pats_ros.matching.masks import checked_mask
from pats_ros.matching.matches import Matches
from pats_ros.matching.record import SearchRecord

_EPIPOLAR_LIMIT = 1.5  # px of an image of VGA's area
_FEWEST_TO_CHECK = 15  # any seven matches fit a fundamental matrix


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image0", type=Path, metavar="A", help="image 0")
    parser.add_argument("image1", type=Path, metavar="B", help="image 1")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the matches, as .npz or .csv")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="save a picture of them, such as matches.png")
    options.add_camera(parser, "--camera", "the images' pinhole camera; with it, the pose is estimated too")
    options.add_camera(parser, "--camera1", "image 1's camera, if it differs")
    for index in (0, 1):
        meaning = f"an image of image {index}'s shape that is black where there is no scene"
        parser.add_argument(f"--mask{index}", type=Path, metavar="FILE", help=meaning)
    parser.add_argument("--ignore-exif", action="store_true", help="take pixels as stored, not turned as viewers do")
    parser.add_argument("--time-limit", type=options.positive, metavar="SECONDS", help="then take the best so far")
    options.add_preset(parser)
    options.add_model(parser)


def run(args: argparse.Namespace) -> int:
    _check_arguments(args)
    image0, image1 = (read_image(path, upright=not args.ignore_exif) for path in (args.image0, args.image1))
    size0, size1 = ((image.shape[1], image.shape[0]) for image in (image0, image1))
    given = ((args.camera, size0), (args.camera1 or args.camera, size1))
    cameras = [Camera(options.camera_matrix(values), *size) for values, size in given if values]
    if cameras and size0 != size1 and not args.camera1:
        raise InputError("the images differ in size, so --camera cannot describe both: add --camera1")
    masks = [
        path and checked_mask(read_mask(path, upright=not args.ignore_exif), size, f"the mask {path}")
        for path, size in ((args.mask0, size0), (args.mask1, size1))
    ]

    matcher = options.matcher_spec(f"pats:{args.preset}", args).build_pats()
    matches = matcher.match(image0, image1, *masks, time_limit=args.time_limit)
    assert matches.search is not None  # Only matches from a file have no record.
    pose = estimate_pose(matches, *cameras) if cameras else None
    inliers = pose.inliers if pose else _epipolar_inliers(matches, size0, size1)

    summary = {
        "image 0": f"{args.image0} ({size0[0]}x{size0[1]})",
        "image 1": f"{args.image1} ({size1[0]}x{size1[1]})",
        "matches": f"{len(matches)} in {matches.search.seconds:.2f} s, preset {args.preset}",
        "search": _describe_search(matches.search),
        **_describe_matches(matches, inliers, size0, "the pose" if pose else "one epipolar geometry"),
        **(_describe_pose(pose) if pose else {}),
    }
    if args.out:
        write_matches(args.out, matches, inliers)
        summary["saved"] = str(args.out)
    if args.picture:
        caption = f"PATS {args.preset}: {len(matches)} matches, {inliers.sum()} inliers"
        caption += f", scale {np.median(matches.scale):.2f}" if len(matches) else ""
        write_image(args.picture, draw_matches(image0, image1, matches, inliers, caption=caption))
        summary["picture"] = str(args.picture)
    print("\n".join(f"{label:<12}{text}" for label, text in summary.items()))
    return 0


def _check_arguments(args: argparse.Namespace) -> None:
    if args.camera1 and not args.camera:
        raise InputError("--camera1 needs --camera, for image 0")
    for path, check_name in ((args.out, check_matches_name), (args.picture, check_image_name)):
        if path:
            check_name(path)
            check_writable(path)
            if path.resolve() in (
                each.resolve() for each in (args.image0, args.image1, args.mask0, args.mask1) if each
            ):
                raise InputError(f"{path} is one of the two images or their masks, and would be overwritten")


def _epipolar_inliers(matches: Matches, *sizes: tuple[int, int]) -> NDArray[np.bool_]:
    if len(matches) < _FEWEST_TO_CHECK:
        return np.zeros(len(matches), bool)
    limit = _EPIPOLAR_LIMIT * max(1.0, *((width * height / (640 * 480)) ** 0.5 for width, height in sizes))
    points0, points1 = matches.points0.astype(float), matches.points1.astype(float)
    report = poselib.estimate_fundamental(points0, points1, {**RANSAC_LIMITS, "max_epipolar_error": limit})[1]
    return np.array(report["inliers"], bool)


def _describe_search(record: SearchRecord) -> str:
    counts = Counter(attempt.action for attempt in record.attempts)
    return f"{record.outcome}, after " + ", ".join(f"{action} x{count}" for action, count in counts.items())


def _describe_matches(
    matches: Matches, inliers: NDArray[np.bool_], size: tuple[int, int], model: str
) -> dict[str, str]:
    if not len(matches):
        return {}
    low, middle, high = np.percentile(matches.scale, [10, 50, 90])
    shrink = 640 / max(size)
    covered = coverage(
        matches.points0[inliers] * shrink, (max(1, round(size[0] * shrink)), max(1, round(size[1] * shrink)))
    )
    return {
        "inliers": f"{inliers.sum()} ({inliers.mean():.0%}) fit {model}, and cover {covered:.0f}% of image 0",
        "confidence": f"median {np.median(matches.confidence):.2f}",
        "scale": f"median {middle:.2f}, mostly {low:.2f} to {high:.2f} (lengths in image 1 over those in image 0)",
    }


def _describe_pose(pose: RelativePose) -> dict[str, str]:
    if pose.pose_1_in_0 is None:
        return {"pose": f"none: {pose.reason}"}
    turn = Rotation.from_matrix(pose.pose_1_in_0[:3, :3]).as_rotvec(degrees=True)
    moved = pose.kind != PoseKind.ROTATION_ONLY
    return {
        "pose": "of camera 1 in camera 0's frame: x right, y down, z forward",
        "rotation": "{:.2f} deg; as a vector ({:.2f}, {:.2f}, {:.2f})".format(float(np.linalg.norm(turn)), *turn),
        "direction": "({:.3f}, {:.3f}, {:.3f})".format(*pose.pose_1_in_0[:3, 3]) if moved else "none: it only turned",
    }
