"""Relative poses joined into one frame."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable

import numpy as np

from pats_ros.geometry.arrays import Floats


def chain_largest_part(motions: Iterable[tuple[str, str, Floats]]) -> dict[str, Floats]:
    """From (view 0, view 1, the pose of 1 in 0): the poses of the largest joined set of views, in its first one."""
    steps: dict[str, list[tuple[str, Floats]]] = defaultdict(list)
    for view0, view1, pose in motions:
        steps[view0].append((view1, pose))
        steps[view1].append((view0, np.asarray(np.linalg.inv(pose), float)))
    largest: dict[str, Floats] = {}
    visited: set[str] = set()
    for start in sorted(steps):
        if start in visited:
            continue
        poses: dict[str, Floats] = {start: np.eye(4)}
        waiting = deque([start])
        while waiting:
            here = waiting.popleft()
            for there, step in steps[here]:
                if there not in poses:
                    poses[there] = poses[here] @ step
                    waiting.append(there)
        visited.update(poses)
        largest = max(largest, poses, key=len)
    return dict(sorted(largest.items()))
