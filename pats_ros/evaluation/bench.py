"""Time and memory of matchers on this machine.

Each matcher lives in a process of its own, so that the peak memory is its own. They take turns on every pair, so that
load and clock changes meet them alike.
"""

from __future__ import annotations

import multiprocessing
import os
import platform
import re
import resource
import signal
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pats_ros.errors import PatsError
from pats_ros.evaluation.matchers import REFERENCE_PEER, MatcherSpec
from pats_ros.evaluation.metrics import percent

Images = tuple[NDArray[np.uint8], NDArray[np.uint8]]
_WARM_UP_RUNS = 2
_STAGE_RUNS = 10
_SETTLE = 0.02  # s; OpenMP's threads spin for a moment after their work, which would slow the next matcher


def measure(specs: Sequence[MatcherSpec], pairs: Sequence[Images], rounds: int, threads: int) -> list[dict[str, Any]]:
    """One row for each matcher. A time is that of a whole pair with nothing cached, as a median over all turns."""
    turns: dict[MatcherSpec, list[tuple[float, int]]] = {spec: [] for spec in specs}
    stages: dict[MatcherSpec, list[dict[str, float]]] = {spec: [] for spec in specs}
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        workers = {spec: stack.enter_context(ProcessPoolExecutor(1, context, _follow_parent)) for spec in specs}

        def ask(spec: MatcherSpec, task: Any, *arguments: Any) -> Any:
            time.sleep(_SETTLE)
            try:
                return workers[spec].submit(task, spec, *arguments).result()
            except BrokenProcessPool as error:
                raise PatsError(f"the process of {spec.name} died, perhaps for lack of memory") from error

        facts = {spec: ask(spec, _prepare, pairs[0], threads) for spec in specs}
        schedule = list(pairs) * rounds
        sample = schedule[:: -(-len(schedule) // _STAGE_RUNS)]
        for images in schedule:
            for spec in specs:
                turns[spec].append(ask(spec, _time_pair, images))
        for spec in specs:
            facts[spec]["peak_memory_mb"] = ask(spec, _peak_megabytes)
            if spec.is_pats:  # apart from the turns, since timing stages makes a GPU wait
                stages[spec] = [ask(spec, _time_stages, images) for images in sample]
                facts[spec]["agreement"] = ask(spec, _agreement, pairs[0])
    rows = [{"matcher": spec.name, **facts[spec], **_summarize(turns[spec], stages[spec])} for spec in specs]
    reference = next((row["median_ms"] for row in rows if row["matcher"] == REFERENCE_PEER), None)
    return [{**row, "time_ratio": row["median_ms"] / reference if reference else None} for row in rows]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_machine() -> dict[str, Any]:
    return {
        "cpu": _proc_field("/proc/cpuinfo", "model name") or platform.processor() or platform.machine(),
        "cores": usable_cores(),
        "load_average": os.getloadavg()[0],
        "system": platform.platform(),
        "python": platform.python_version(),
        "opencv": cv2.__version__,
    }


def _summarize(turns: Sequence[tuple[float, int]], stages: Sequence[dict[str, float]]) -> dict[str, Any]:
    seconds, counts = np.transpose(turns)
    names = dict.fromkeys(name for run in stages for name in run)
    return {
        "turns": len(turns),
        "median_ms": 1000 * float(np.median(seconds)),
        "p90_ms": 1000 * float(np.percentile(seconds, 90)),
        "pairs_per_second": 1 / float(np.median(seconds)),
        "matches": float(np.median(counts)),
        "stages_ms": {name: 1000 * float(np.median([run.get(name, 0.0) for run in stages])) for name in names},
    }


def _proc_field(path: str, name: str) -> str | None:
    found = re.search(rf"^{name}\s*:\s*(.+)$", Path(path).read_text(), re.MULTILINE) if Path(path).exists() else None
    return found[1] if found else None


# What follows runs in the matchers' processes.


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@cache
def _matcher(spec: MatcherSpec) -> Any:
    return spec.build()


def _prepare(spec: MatcherSpec, images: Images, threads: int) -> dict[str, Any]:
    matcher, torch = _matcher(spec), sys.modules.get("torch")
    cv2.setNumThreads(threads)
    if torch is not None:
        torch.set_num_threads(threads)
    for _ in range(_WARM_UP_RUNS):
        matcher.match(*images)
    return {"device": str(matcher.device), "torch": str(torch.__version__) if torch else None}


def _time_pair(spec: MatcherSpec, images: Images) -> tuple[float, int]:
    start = time.perf_counter()
    matches = _matcher(spec).match(*images)
    return time.perf_counter() - start, len(matches)


def _time_stages(spec: MatcherSpec, images: Images) -> dict[str, float]:
    return dict(_matcher(spec).profile(*images))


def _agreement(spec: MatcherSpec, images: Images) -> float | None:
    """The percentage of the matches that lie within a pixel of plain fp32's on the CPU; None if that is what runs.

    Rounding changes which points make the budget, so only those that both chose are compared.
    """
    matcher = _matcher(spec)
    if matcher.device.type == "cpu" and matcher.dtype.itemsize == 4:
        return None
    found, plain = matcher.match(*images), replace(spec, device="cpu", precision="fp32").build().match(*images)
    if min(len(found), len(plain)) == 0:
        return 100.0 * (len(found) == len(plain))
    points = np.stack([found.points0, found.points1]), np.stack([plain.points0, plain.points1])
    # The source's points lie on a grid, and either image may have been the source.
    distance, index = max(
        (KDTree(points[1][side]).query(points[0][side]) for side in (0, 1)), key=lambda each: (each[0] < 0.25).sum()
    )
    both = distance < 0.25
    return percent(np.linalg.norm(points[0][:, both] - points[1][:, index[both]], axis=2).max(0) < 1)


def _peak_megabytes(_: MatcherSpec) -> float:
    """Linux's `ru_maxrss` starts from the parent's peak, so its high-water mark is read instead."""
    if peak := _proc_field("/proc/self/status", "VmHWM"):
        return int(peak.split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # macOS counts bytes
