"""The README's picture: a replay's map in perspective, beside its trajectory and the ground truth.

scripts/exec python benchmarks/map_picture.py REPORT --out docs/images/map.jpg

REPORT is the output folder of `pats replay --loop-detection` on a run with ground truth.
"""

from __future__ import annotations

import argparse
from contextlib import closing
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pats_ros import Camera
from pats_ros.geometry.arrays import Floats
from pats_ros.mapping.cloud import view_of
from pats_ros.mapping.exchange import MapView
from pats_ros.mapping.storage.store import Store
from pats_ros.replay.scoring.trajectory import aligned
from pats_ros.tracking.solvers.projection import stepped

CAMERA = Camera.pinhole(430, 430, 379.5, 239.5, 760, 480)
BACK = np.array([0, -0.2, -0.7, -0.12, 0, 0])  # From the typical keyframe to the viewpoint.


def rendered(view: MapView) -> tuple[Floats, Floats]:
    """The cloud as an image, and the keyframes' pixels in it."""
    turns = view.poses[:, :3, :3]
    eye = stepped(view.poses[np.einsum("nij,ij->n", turns, turns.mean(0)).argmax()], BACK)
    points, path = ((each - eye[:3, 3]) @ eye[:3, :3] for each in (view.points, view.poses[:, :3, 3]))
    order = np.argsort(-points[:, 2])
    pixels, image = CAMERA.project(points[order]), np.full((CAMERA.height + 1, CAMERA.width + 1, 3), 0.2)
    shown = ((pixels >= 0) & (pixels < CAMERA.size)).all(1)
    columns, rows = pixels[shown].astype(int).T
    image[rows[:, None] + (0, 0, 1, 1), columns[:, None] + (0, 1, 0, 1)] = view.colours[order][shown, None] / 255
    return image, CAMERA.project(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("report", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    with closing(Store(args.report / "map.safetensors")) as store:
        image, path = rendered(view_of(store, list(store.map.keyframes.values()), 2_000_000))
    own, true = (np.loadtxt(args.report / name) for name in ("optimized.tum", "ground_truth.tum"))
    _, first, second = np.intersect1d(own[:, 0], true[:, 0], return_indices=True)
    true = 100 * true[second, 1:4]
    own, axes = aligned(100 * own[first, 1:4], true), np.sort(np.argsort(np.ptp(true, axis=0))[1:])

    figure = Figure(figsize=(11, 4.4), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.7, 1))
    left.imshow(image)
    left.plot(*path.T, color="#bf2f2f", linewidth=1)
    left.set(xlim=(0, CAMERA.width), ylim=(CAMERA.height, 0))
    left.axis("off")
    right.plot(*true[:, axes].T, color="#9aa0a6", linewidth=2, label="ground truth")
    right.plot(*own[:, axes].T, color="#bf2f2f", linewidth=0.8, label="pats_ros")
    right.set(xlabel=f"{'xyz'[axes[0]]} (cm)", ylabel=f"{'xyz'[axes[1]]} (cm)")
    right.set_aspect("equal", adjustable="datalim")
    right.legend(frameon=False)
    figure.savefig(args.out, pil_kwargs={"quality": 80})


if __name__ == "__main__":
    main()
