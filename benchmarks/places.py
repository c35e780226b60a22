"""The figures of docs/loops.md: the detector's time and memory, and the loops that it finds in a data set."""

from __future__ import annotations

import argparse
import time
import tracemalloc
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pats_ros import Camera, LoopDetector
from pats_ros.evaluation.sample_pair import sample_pair
from pats_ros.files import read_image, read_table
from pats_ros.places import ranking
from pats_ros.places.cells import TURNS
from pats_ros.places.fitting import drawings


def guessed_camera(image: NDArray[Any]) -> Camera:
    """Centred, and 65 degrees wide."""
    height, width = image.shape[:2]
    return Camera.pinhole(0.78 * width, 0.78 * width, (width - 1) / 2, (height - 1) / 2, width, height)


def milliseconds(task: Callable[[], object]) -> float:
    """Of CPU time, over all threads."""
    start = time.process_time()
    task()
    return 1000 * (time.process_time() - start)


def scale(keyframes: int) -> None:
    """Time and memory in a large map. Its keyframes are copies of a few dozen drawn scenes, and one photograph."""
    detector, (known, again), images = LoopDetector(), sample_pair()[1:], list(drawings(45))
    new, drawn = images[:5], images[5:]
    for id, image in enumerate(drawn):
        detector.add(id, image, guessed_camera(image))
    store, rng = detector._store, np.random.default_rng(0)
    originals = [(store.places[id], store.index[id].copy()) for id in detector]
    for id in list(detector):
        detector.remove(id)
    tracemalloc.start()
    for id in range(keyframes):
        place, vector = originals[id % len(originals)]
        store.add(id, deepcopy(place), vector + rng.normal(0, 0.01, len(vector)))
        if id + 1 in (keyframes // 10, keyframes):
            print(f"{id + 1} keyframes: {tracemalloc.get_traced_memory()[0] / 1e6:.2f} MB")
    tracemalloc.stop()
    print(f"add: {milliseconds(partial(detector.add, 'known', known, guessed_camera(known))):.0f} ms")
    vector = store.index["known"]
    print(f"index: {store.places['known'].codes.nbytes + vector.nbytes + vector.size // 8} bytes a keyframe")

    for name, image in (("known", again), ("new", new[0])):
        times = []
        for _ in range(7):
            looks = detector.sighting(image, guessed_camera(image)).looks
            for turn in range(TURNS):
                looks.at(turn)
            # The first glance also sums the view's cells up, at each turn that it needs. The second only searches.
            times.append([milliseconds(partial(ranking.glance, store, looks, 5, True)) for _ in range(2)])
        (first, second), whole = np.median(times, 0), milliseconds(partial(detector.candidates, image))
        print(f"candidates at a {name} place: search {second:.1f} ms, with VLAD {first:.1f}, with all {whole:.0f}")
    queries = [milliseconds(partial(detector.query, image, guessed_camera(image))) for image in new]
    pair = min(milliseconds(partial(detector.matcher.match, known, again)) for _ in range(2))
    print(f"query at a new place: median {np.median(queries):.0f} ms, most {max(queries):.0f}; one pair: {pair:.0f} ms")


def loops(folders: list[Path], every: int) -> None:
    """Store a folder's reference/ and ask about its query/. A line of truth.txt names a query, then its references."""
    for folder in folders:
        detector, names = LoopDetector(), sorted(path.name for path in (folder / "reference").iterdir())
        for id, name in enumerate(names):
            image = read_image(folder / "reference" / name)
            detector.add(id, image, guessed_camera(image))
        first, found, false = [], [], 0
        for row in list(read_table(folder / "truth.txt"))[::every]:
            name, *same = row.fields
            image, true = read_image(folder / "query" / name), [names.index(each) for each in same]
            answers = detector.query(image, guessed_camera(image))
            misses = [min((abs(loop.id - id) for id in true), default=np.inf) for loop in answers]
            false += sum(miss > 12 for miss in misses)
            if true:
                first.append(detector.candidates(image)[0].id in true)
                found.append(any(miss <= 2 for miss in misses))
        print(
            f"{folder.name}: of {len(found)}, {sum(first)} ranked first and {sum(found)} found; {false} false",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("scale", help=scale.__doc__)
    command.add_argument("--keyframes", type=int, default=10_000)
    command.set_defaults(run=scale)
    command = commands.add_parser("loops", help=loops.__doc__)
    command.add_argument("folders", type=Path, nargs="+")
    command.add_argument("--every", type=int, default=1, help="ask about every Nth query")
    command.set_defaults(run=loops)
    arguments = vars(parser.parse_args())
    arguments.pop("run")(**arguments)


if __name__ == "__main__":
    main()
