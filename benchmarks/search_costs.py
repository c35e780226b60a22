"""What the search costs on many pairs: mean times, time limits and memory. Time it on a quiet machine."""

from __future__ import annotations

import argparse
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pats_ros import Matcher, ViewPrior
from pats_ros.evaluation.matchers import REFERENCE_PEER, MatcherSpec
from pats_ros.files import read_image
from pats_ros.files.pair_lists import read_pose_pairs

Pair = tuple[Path, Path]
PRESETS = ("fast", "accurate")


def listed(folder: Path) -> list[Pair]:
    return [pair.paths for pair in read_pose_pairs(folder)]


def related(sets: list[Path], every: int) -> list[Pair]:
    return [pair for folder in sets for pair in listed(folder)[::every]]


def unrelated(sets: list[Path], count: int) -> list[Pair]:
    """Images of two different sets, which must be of different scenes."""
    rng, images = np.random.default_rng(0), [[pair[0] for pair in listed(folder)] for folder in sets]
    drawn = [[images[which] for which in rng.choice(len(sets), 2, replace=False)] for _ in range(count)]
    return [(one[rng.integers(len(one))], other[rng.integers(len(other))]) for one, other in drawn]


def read(pairs: list[Pair]) -> Iterator[list[NDArray[Any]]]:
    return ([read_image(path) for path in pair] for pair in pairs)


def in_turns(calls: dict[str, Any], pairs: list[Pair]) -> dict[str, list[float]]:
    """Seconds for each pair, after one that warms up."""
    seconds = defaultdict(list)
    for images in read([pairs[0], *pairs]):
        for name, call in calls.items():
            start = time.perf_counter()
            call(*images)
            seconds[name].append(time.perf_counter() - start)
    return {name: each[1:] for name, each in seconds.items()}


def against_peer(calls: dict[str, Any], pairs: list[Pair]) -> None:
    seconds = in_turns(calls | {REFERENCE_PEER: MatcherSpec(REFERENCE_PEER).build().match}, pairs)
    for name, each in seconds.items():
        ratios = (f"{kind.__name__} {kind(each) / kind(seconds[REFERENCE_PEER]):.2f}" for kind in (np.mean, np.median))
        print(f"{name:22} {len(each)} pairs, mean {1e3 * np.mean(each):4.0f} ms; over the peer's:", *ratios)


def times(sets: list[Path], every: int) -> None:
    """Each preset's time over the peer's."""
    against_peer({preset: Matcher(preset).match for preset in PRESETS}, related(sets, every))


def strangers(sets: list[Path], every: int) -> None:
    """The same for as many unrelated pairs, also with gravity as a prior."""
    calls: dict[str, Any] = {preset: Matcher(preset).match for preset in PRESETS}
    calls["accurate with a prior"] = partial(calls["accurate"], prior=ViewPrior.from_gravity((0, 1, 0), (0, 1, 0)))
    against_peer(calls, unrelated(sets, len(related(sets, every))))


def limits(sets: list[Path], every: int) -> None:
    """How closely `accurate` keeps a time limit."""
    matcher = Matcher()
    calls = {f"{limit} s": partial(matcher.match, time_limit=limit) for limit in (0, 0.3, 0.6)}
    for name, each in in_turns(calls, related(sets, every)).items():
        print(f"limit {name}: median, 90% and longest", np.percentile(each, [50, 90, 100]).round(3))


def memory(sets: list[Path], every: int) -> None:
    """The peak resident memory of each hundred pairs, for both presets in a random order. It needs Linux."""
    matchers, pairs = [Matcher(preset) for preset in PRESETS], related(sets, every)
    order, peaks = np.random.default_rng(0).permutation(2 * len(pairs)), []
    for index, images in zip(order, read([pairs[each // 2] for each in order]), strict=True):
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
        matchers[index % 2].match(*images)
        peaks.append(int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) // 1024)
    print("MiB:", *(max(peaks[start : start + 100]) for start in range(0, len(peaks), 100)))


def main() -> None:
    runs = {run.__name__: run for run in (times, strangers, limits, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=runs)
    parser.add_argument("sets", type=Path, nargs="+", help="folders with pairs.txt and images/")
    parser.add_argument("--every", type=int, default=4, help="use every Nth pair")
    args = parser.parse_args()
    runs[args.figure](args.sets, args.every)


if __name__ == "__main__":
    main()
