"""Measure what a back end relies on: false loops, acceptance, the covariance and stereo odometry.

Run as `scripts/exec python benchmarks/back_end.py COMMAND --help`. docs/back-ends.md holds the figures.
"""

from __future__ import annotations

import argparse
import hashlib
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations
from pathlib import Path

import numpy as np
from scipy.stats import chi2
from tqdm import tqdm

from pats_ros import Camera, Matcher, Matches, PatsError, estimate_pose
from pats_ros.errors import InputError
from pats_ros.files import image_size, read_image, read_matches, read_table, read_yaml, write_matches
from pats_ros.files.pair_lists import read_pose_pairs, set_name
from pats_ros.frontend.frame import Frame, RightView
from pats_ros.frontend.pipeline import Pipeline
from pats_ros.geometry import Gates, PoseKind, RelativePose, from_quaternion, inverse, pose_error
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.refinement import across
from pats_ros.matching.presets import PRESETS
from pats_ros.matching.storage import SHIPPED


@dataclass(frozen=True)
class Picture:
    path: Path
    camera: Camera

    @classmethod
    def of(cls, path: Path, intrinsics: Floats) -> Picture:
        return cls(path, Camera(intrinsics, *image_size(path)))


class Estimator:
    """Encodes an image once while it is in use, and keeps matches in `--cache` for the same weights and budget."""

    def __init__(self, args: argparse.Namespace, images: int) -> None:
        self._matcher, self._cache = Matcher(args.preset, args.weights), args.cache
        self._encode = lru_cache(images)(lambda path: self._matcher.encode(read_image(path)))
        self._key = hashlib.sha256(Path(args.weights or SHIPPED).read_bytes()).hexdigest() + repr(self._matcher.budget)

    def __call__(self, first: Picture, second: Picture) -> RelativePose:
        return estimate_pose(self._matches(first.path, second.path), first.camera, second.camera)

    def _matches(self, first: Path, second: Path) -> Matches:
        name = hashlib.sha256(f"{self._key} {first.resolve()} {second.resolve()}".encode()).hexdigest()[:24]
        if self._cache and (self._cache / f"{name}.npz").exists():
            return read_matches(self._cache / f"{name}.npz")
        matches = self._matcher.match(self._encode(first), self._encode(second))
        if self._cache:
            write_matches(self._cache / f"{name}.npz", matches)
        return matches


@dataclass(frozen=True)
class Scored:
    """An accepted pose against the truth. Each pair of figures is the rotation's, in degrees, and the translation's."""

    inside: bool
    errors: tuple[float, float]
    sigmas: tuple[float, float]
    """Roots of the traces, so that they compare with the lengths of the errors."""

    @classmethod
    def of(cls, result: RelativePose, truth: Floats) -> Scored:
        """The translation's figures are metres for a metric pose, degrees for a direction, and NaN for a rotation."""
        pose, covariance = result.pose_1_in_0, result.covariance
        assert pose is not None and covariance is not None
        error, observed, unit = pose_error(pose, truth), np.eye(3), 1.0
        if result.kind == PoseKind.ROTATION_ONLY:
            observed, unit = np.zeros((3, 0)), np.nan
        elif result.kind == PoseKind.DIRECTION_ONLY:
            # The whole angle, along the way to the truth: a reversed direction must not look like a small error.
            observed, unit = across(pose[:3, 3]), np.degrees(1)
            towards = observed @ observed.T @ truth[:3, 3]
            error[:3] = angle(pose[:3, 3], truth[:3, 3]) * towards / max(np.linalg.norm(towards), 1e-12)
        basis = np.block([[observed, np.zeros((3, 3))], [np.zeros_like(observed), np.eye(3)]])
        error, covariance = basis.T @ error, basis.T @ covariance @ basis
        variances = np.diag(covariance)
        return cls(
            bool(error @ np.linalg.solve(covariance, error) < chi2.ppf(0.99, len(error))),
            (np.degrees(np.linalg.norm(error[-3:])), unit * np.linalg.norm(error[:-3])),
            (np.degrees(variances[-3:].sum() ** 0.5), unit * variances[:-3].sum() ** 0.5),
        )


def angle(a: Floats, b: Floats) -> float:
    return float(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b))


def degrees_off(result: RelativePose, truth: Floats) -> float:
    """The larger of the rotation's and the signed direction's error. A rotation alone claims no direction."""
    if result.candidate is None:
        return 180.0
    turn = np.linalg.norm(pose_error(result.candidate, truth)[3:])
    return float(np.degrees(max(turn, angle(result.candidate[:3, 3], truth[:3, 3]))))


def share(flags: Sequence[bool]) -> str:
    return f"{sum(flags)} of {len(flags)} ({np.mean(flags):.1%})" if flags else "-"


def tally(results: Iterable[RelativePose]) -> str:
    names = Counter(each.kind.name if each.accepted else each.status.name for each in results)
    return ", ".join(f"{name} {count}" for name, count in names.most_common())


def honesty(scored: Sequence[Scored]) -> list[str]:
    """The share inside the gate, then the median sigma and error of the rotation and of the translation."""
    if not scored:
        return ["-"] * 3
    sigmas, errors = (np.nanmedian([getattr(each, name) for each in scored], 0) for name in ("sigmas", "errors"))
    ratios = [f"{sigma:.3g} / {error:.3g} = {sigma / error:.1f}" for sigma, error in zip(sigmas, errors, strict=True)]
    return [share([each.inside for each in scored]), *ratios]


def print_table(*rows: Sequence[object]) -> None:
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print("|", " | ".join(map(str, row)), "|")


def poses(args: argparse.Namespace) -> None:
    """How many right poses pass the gates, how many wrong ones do, and whether the covariance holds the error."""
    estimate, sets = Estimator(args, 40), {}
    for source in args.sets:
        pairs = read_pose_pairs(source)[:: args.every]
        sets[set_name(source)] = [
            (estimate(*map(Picture.of, pair.paths, (pair.k0, pair.k1))), inverse(pair.t_0to1))
            for pair in tqdm(pairs, set_name(source), disable=None)
        ]
    sets["all"] = [entry for entries in sets.values() for entry in entries]
    rows = [
        [
            name,
            len(entries),
            share([result.accepted for result, truth in entries if degrees_off(result, truth) <= 5]),
            share([degrees_off(result, truth) > 15 for result, truth in entries if result.accepted]),
            *honesty([Scored.of(result, truth) for result, truth in entries if result.accepted]),
        ]
        for name, entries in sets.items()
    ]
    titles = ["Set", "Pairs", "Within 5°: accepted", "Accepted: over 15° off", "Inside 99% gate"]
    print_table([*titles, "Rotation sigma / error (°)", "Direction sigma / error (°)"], *rows)
    print(tally(result for result, _ in sets["all"]))


def loops(args: argparse.Namespace) -> None:
    """Match images of different sites, none of which may be accepted."""
    sites: dict[str, dict[Path, Picture]] = {}
    for source in args.sets:
        site = next((names for names in args.same_site if set_name(source) in names.split(",")), set_name(source))
        for pair in read_pose_pairs(source):
            for path, intrinsics in zip(pair.paths, (pair.k0, pair.k1), strict=True):
                sites.setdefault(site, {})[path] = Picture.of(path, intrinsics)
    rng, chosen = np.random.default_rng(args.seed), []
    for site, pictures in sites.items():
        chosen += [(site, list(pictures.values())[i]) for i in rng.permutation(len(pictures))[: args.images]]
    possible = [(first, second) for (site0, first), (site1, second) in permutations(chosen, 2) if site0 != site1]
    if len(possible) < args.pairs:
        raise InputError(f"these sets give only {len(possible)} pairs of different sites; add sets or raise --images")

    estimate, pairs = Estimator(args, len(chosen)), [possible[i] for i in rng.permutation(len(possible))[: args.pairs]]
    results = [estimate(*pair) for pair in tqdm(pairs, disable=None)]
    for (first, second), result in zip(pairs, results, strict=True):
        if result.accepted:
            print("false loop:", first.path, second.path, result.evidence)
    print(
        f"{sum(each.accepted for each in results)} of {len(results)} accepted; {len(chosen)} images, {len(sites)} sites"
    )
    print(tally(results))
    gates, names = Gates(), ("min_support", "min_inlier_ratio", "min_spread", "min_confidence")
    evidence = [each.evidence for each in results]
    values = np.array([[e.support, e.inliers / max(e.matches, 1), e.spread, e.confidence] for e in evidence])
    limits = np.array([getattr(gates, name) for name in names])
    columns = (limits, values.max(0), (values >= limits).sum(0))
    rows = [[name, *(f"{column[i]:.3g}" for column in columns)] for i, name in enumerate(names)]
    print_table(["Gate", "Default", "Highest", "Pairs that pass it"], *rows)
    print(f"the nearest pair reaches {(values / limits).min(1).max():.0%} of the gate that it misses most")


def odometry(args: argparse.Namespace) -> None:
    """Chain sequence mode's metric poses along a stereo sequence, and compare with the truth without any alignment."""
    calibration = read_yaml(args.sequence / "calib.yaml")
    left, right = (
        Camera(calibration[f"K_{s}"], *calibration["size"], calibration[f"D_{s}"]) for s in ("left", "right")
    )
    rows = read_table(args.sequence / "times.txt")[args.skip :]
    true_rows = np.array([row.numbers(0, 8) for row in read_table(args.sequence / "groundtruth.txt")])
    nearest = (true_rows[np.abs(true_rows[:, 0] - row.number(0)).argmin()] for row in rows)
    truth = [from_quaternion(each[1:4], each[4:]) for each in nearest]

    pipeline, results, chain = Pipeline(Matcher(args.preset, args.weights)), [], {0: truth[0]}
    for number, row in enumerate(tqdm(rows, disable=None)):
        images = [read_image(args.sequence / name) for name in row.fields[1:3]]
        rig = RightView(images[1], right, calibration["T_left_to_right"])
        if result := pipeline.track(Frame(images[0], left, right=rig, id=number)):
            results.append(result)
            if result.pose.kind == PoseKind.METRIC and result.view0.id in chain:
                chain[number] = chain[result.view0.id] @ result.pose.pose_1_in_0

    last = max(chain)
    distance = np.linalg.norm(np.diff([pose[:3, 3] for pose in truth[: last + 1]], axis=0), axis=1).sum()
    misses = [np.linalg.norm(pose[:3, 3] - truth[number][:3, 3]) for number, pose in chain.items()]
    print(f"{len(chain)} of {len(rows)} frames in the chain, {sum(each.new_keyframe for each in results)} keyframes")
    print(tally(each.pose for each in results))
    print(f"drift {misses[-1]:.3f} m in {distance:.1f} m: {misses[-1] / distance:.2%}; at worst {max(misses):.3f} m")
    metric = [each for each in results if each.pose.kind == PoseKind.METRIC]
    scored = [Scored.of(each.pose, inverse(truth[each.view0.id]) @ truth[each.view1.id]) for each in metric]
    print_table(["Inside 99% gate", "Rotation sigma / error (°)", "Translation sigma / error (m)"], honesty(scored))
    print(f"pose and stereo depth: median {1000 * np.median([each.pose_seconds for each in results]):.1f} ms")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    each = {run: commands.add_parser(run.__name__, help=run.__doc__) for run in (poses, loops, odometry)}
    for run, command in each.items():
        command.set_defaults(run=run)
        command.add_argument("--preset", choices=PRESETS, default="accurate")
        command.add_argument("--weights", help="default: the shipped file")
    for command in (each[poses], each[loops]):
        command.add_argument("sets", nargs="+", type=Path, help="pair lists, or their folders, as `pats eval` takes")
        command.add_argument(
            "--cache", type=Path, help="a folder for matches; empty it when the matcher's code changes"
        )
    each[poses].add_argument("--every", type=positive, default=1, help="use every Nth pair")
    each[loops].add_argument("--same-site", action="append", default=[], metavar="SET,SET", help="sets of one place")
    each[loops].add_argument("--pairs", type=positive, default=1000)
    each[loops].add_argument("--images", type=positive, default=30, help="drawn from each site; 5 MB of memory each")
    each[loops].add_argument("--seed", type=int, default=0)
    each[odometry].add_argument(
        "sequence",
        type=Path,
        help="a folder with times.txt (seconds, left file, right file), groundtruth.txt (TUM, left camera) and "
        "calib.yaml (size, K_left, D_left, K_right, D_right, T_left_to_right)",
    )
    each[odometry].add_argument("--skip", type=int, default=0, help="frames to leave out at the start")
    args = parser.parse_args(argv)
    try:
        args.run(args)
    except PatsError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
