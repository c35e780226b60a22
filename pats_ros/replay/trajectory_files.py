"""True trajectories in the text formats of TUM RGB-D, KITTI odometry and EuRoC."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from pats_ros.errors import InputError
from pats_ros.files import Row, read_table, read_text
from pats_ros.replay.trajectory import Trajectory, is_pose, pose_values

LAYOUTS = {
    "tum": "seconds x y z qx qy qz qw",
    "kitti": "a 3x4 pose, row by row",
    "euroc": "nanoseconds x y z qw qx qy qz ...",
}
_NANOSECONDS_FROM = 1e14  # Three million years in seconds, and a day in nanoseconds.
_FIRST_QUATERNION_COLUMN = re.compile(r"\b(?:q|q_\w+_|q[._]|quat\w*[._]|orientation[._])([wx])\b", re.IGNORECASE)


def read_trajectory(
    path: Path, layout: str | None, image_stamps: Callable[[], Sequence[int]], warn: Callable[[str], None]
) -> tuple[Trajectory, str]:
    """The trajectory and its layout, which is detected if None. KITTI's lines take the stamps of the images."""
    rows = read_table(path, header=True)
    layout = layout or _detect(rows[0], "\n".join(read_text(path).split("\n", rows[0].line - 1)[:-1]))
    for row in rows:
        row.expect({"tum": 8, "kitti": 12, "euroc": max(8, len(rows[0]))}[layout], LAYOUTS[layout])
    if layout == "kitti":
        poses, stamps = [_matrix_values(row) for row in rows], image_stamps()
        if len(stamps) != len(poses):
            warn(f"{path.name} has {len(poses)} poses for {len(stamps)} images; they were paired from the first on")
    else:
        poses = [_quaternion_values(row, w_first=layout == "euroc") for row in rows]
        in_nanoseconds = layout == "euroc" or rows[0].number(0) >= _NANOSECONDS_FROM
        stamps = [_stamp(row, 1 if in_nanoseconds else 10**9) for row in rows]
        if 2 * len(set(stamps)) < len(stamps):
            raise InputError(f"{path}: most lines repeat another's time; a spreadsheet may have rounded the column")
    trajectory = Trajectory()
    for stamp, values in zip(stamps, poses, strict=False):
        trajectory.add(stamp, values)
    return trajectory, layout


def _detect(first: Row, heading: str) -> str:
    if len(first) in (12, 17):
        return "kitti" if len(first) == 12 else "euroc"
    if len(first) != 8:
        raise first.error(f"expected 8 fields (TUM), 12 (KITTI) or 17 (EuRoC), found {len(first)}")
    # EuRoC's motion-capture files have 8 fields too, but nanoseconds and the quaternion's w first.
    column = _FIRST_QUATERNION_COLUMN.search(heading)
    nanoseconds = first.number(0) >= _NANOSECONDS_FROM or re.search(r"[(\[]ns[)\]]", heading)
    if column and column[1].lower() == "w":
        if not nanoseconds:
            raise first.error(f"the heading puts qw first, but a file in seconds must be `{LAYOUTS['tum']}`")
        return "euroc"
    if nanoseconds and not column:
        raise first.error("with 8 fields and nanoseconds, qw may be first or last; give --truth-format euroc or tum")
    return "tum"


def _stamp(row: Row, factor: int) -> int:
    if not 0 <= row.number(0) * factor < 9e18:
        raise row.error(f"{row.fields[0]} is not a time in {'nanoseconds' if factor == 1 else 'seconds'}")
    return round(Decimal(row.numeral(0)) * factor)


def _quaternion_values(row: Row, w_first: bool) -> list[float]:
    values = row.numbers(1, 8)[[0, 1, 2, 4, 5, 6, 3] if w_first else slice(None)]
    if not is_pose(values):
        raise row.error("the quaternion does not have unit length")
    return [float(value) for value in values]


def _matrix_values(row: Row) -> list[float]:
    pose = row.numbers().reshape(3, 4)
    rotation = pose[:, :3]
    if not (np.abs(rotation).max() < 2 and np.allclose(rotation @ rotation.T, np.eye(3), atol=0.005)):
        raise row.error("the first three columns of the 3x4 pose are not a rotation")
    if np.linalg.det(rotation) < 0:
        raise row.error("the first three columns of the 3x4 pose are a reflection")
    return pose_values(np.vstack([pose, [0, 0, 0, 1]]))
