"""The figures of docs/performance.md that `pats bench` does not give. Run it on a quiet machine."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from numpy.typing import NDArray
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.back_end import stereo_frames
from pats_ros import Matcher, OnnxMatcher
from pats_ros.evaluation.matchers import REFERENCE_PEER, MatcherSpec
from pats_ros.evaluation.sample_pair import sample_pair
from pats_ros.frontend.pipeline import Pipeline

PRESETS = ("fast", "accurate")


def pair(width: int, height: int) -> list[NDArray[Any]]:
    return [cv2.resize(image, (width, height)) for image in sample_pair()[1:]]


def in_turns(tasks: dict[Any, Callable[[], object]], rounds: int = 9) -> dict[Any, float]:
    """Median milliseconds. The tasks take turns, after one that warms them up."""
    times: dict[Any, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds + 1):
        for name, task in tasks.items():
            time.sleep(0.05)  # Idle threads spin for a moment.
            start = time.perf_counter()
            task()
            times[name].append(1000 * (time.perf_counter() - start))
    return {name: float(np.median(each[1:])) for name, each in times.items()}


def sizes() -> None:
    """Time against the working size, each with twice the pixels of the last, and against the input's size."""
    for preset in PRESETS:
        sides = (400, 566, 800, 1131, 1600)
        tasks = {side: partial(Matcher(preset, size=side).match, *pair(side, side * 3 // 4)) for side in sides}
        print(preset, *(f"size {side}: {ms:.0f} ms;" for side, ms in in_turns(tasks).items()))
        tasks = {width: partial(Matcher(preset).match, *pair(width, width * 9 // 16)) for width in (768, 3840)}
        print(preset, *(f"input {width}: {ms:.0f} ms;" for width, ms in in_turns(tasks).items()))


def engines() -> None:
    """torch in the precision that it chooses and in fp32, and ONNX Runtime."""
    for preset in PRESETS:
        matchers = {name: Matcher(preset, precision=name) for name in ("auto", "fp32")}
        onnx = OnnxMatcher(preset)
        tasks = {name: partial(matcher.match, *pair(640, 480)) for name, matcher in (matchers | {"onnx": onnx}).items()}
        tasks["onnx"]()
        onnx.sessions.wait()
        print(preset, *(f"{name}: {ms:.0f} ms;" for name, ms in in_turns(tasks, 15).items()))


def busy() -> None:
    """`fast` with default settings, beside two processes that never rest and without them, in turns."""
    match = partial(Matcher("fast").match, *pair(640, 480))
    ratios = []
    for _ in range(5):
        idle = in_turns({"": match})[""]
        others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
        try:
            ratios.append(in_turns({"": match})[""] / idle)
        finally:
            for each in others:
                each.kill()
                each.wait()
    print(f"busy over idle: median {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")


def sequence(folder: Path) -> None:
    """A frame of a `fast` sequence, pose included, in turns with XFeat+LighterGlue on that frame and the last."""
    peer = MatcherSpec(REFERENCE_PEER).build()
    frames = list(stereo_frames(folder))
    for name, some in (("stereo", frames), ("one camera", [replace(each, right=None) for each in frames])):
        pipeline, times = Pipeline(Matcher("fast")), []
        pipeline.track(some[0])
        for last, frame in pairwise(some):
            marks = [time.perf_counter()]
            for task in (partial(peer.match, last.image, frame.image), partial(pipeline.track, frame)):
                task()
                marks.append(time.perf_counter())
            times.append(1000 * np.diff(marks))
        theirs, ours = np.mean(times[1:], 0)
        print(f"{name}: a mean of {ours:.0f} ms, which is {ours / theirs:.3f} of the peer's {theirs:.0f}")


def arithmetic() -> None:
    """The convolutions and matrix products of `fast`, beside this machine's best matrix product."""
    matcher = Matcher("fast", device="cpu")
    match = partial(matcher.match, *pair(640, 480))
    with FlopCounterMode(display=False) as counter:
        match()
    work, ms = counter.get_total_flops() / 1e9, in_turns({"": match}, 30)[""]
    with torch.profiler.profile() as profile:
        match()
    calls = [event for event in profile.events() if event.cpu_parent is None]
    heavy = sum(event.cpu_time_total for event in calls if event.name[6:] in ("conv2d", "linear", "matmul", "bmm"))
    print(f"{work:.2f} GFLOP in {ms:.0f} ms: {1000 * work / ms:.0f} GFLOP/s")
    share = heavy / sum(event.cpu_time_total for event in calls)
    print(f"{len(calls)} torch calls; those products take {share:.0%} of their time")
    for dtype in dict.fromkeys([torch.float32, matcher.dtype]):  # Emulated bf16 would take minutes.
        matrix = torch.randn(2048, 2048).to(dtype)
        print(f"peak in {dtype}: {2e-6 * 2048**3 / in_turns({'': partial(torch.mm, matrix, matrix)})['']:.0f} GFLOP/s")


def plot(bench: Path, poses: list[Path], out: Path) -> None:
    """Mean AUC@5 from `pats eval pose --out` against the times from `pats bench --out`."""
    rows = [row for path in poses for row in json.loads(path.read_text())["summary"]]
    accuracy = {row["matcher"]: row["auc5"] for row in rows if row["set"] == "mean"}
    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="time for a pair (ms)", ylabel="mean AUC@5", xlim=(15, 2500))
    for row in json.loads(bench.read_text())["matchers"]:
        point = row["median_ms"], accuracy[row["matcher"]]
        axes.plot(*point, "o", color="tab:blue" if row["matcher"].startswith("pats") else "tab:grey")
        axes.annotate(row["matcher"], point, (7, -3), textcoords="offset points")
    axes.set_xticks([20, 50, 100, 200, 500, 1000, 2000])
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.grid(alpha=0.3)
    figure.savefig(out, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run in (sizes, engines, busy, sequence, arithmetic, plot):
        command = commands.add_parser(run.__name__, help=run.__doc__)
        command.set_defaults(run=run)
    commands.choices["sequence"].add_argument("folder", type=Path, help="as for `back_end.py odometry`")
    command.add_argument("bench", type=Path)
    command.add_argument("poses", type=Path, nargs="+")
    command.add_argument("--out", type=Path, required=True)
    arguments = vars(parser.parse_args())
    arguments.pop("run")(**arguments)


if __name__ == "__main__":
    main()
