"""A nav_msgs/Path, serialized with NumPy. rclpy would hold the GIL for seconds to build 10,000 poses."""

from __future__ import annotations

import struct
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from pats_ros.geometry.arrays import Floats

_LITTLE_ENDIAN_CDR = b"\x00\x01\x00\x00"


def serialized_path(stamps: Sequence[int], poses: Floats, frame: str) -> bytes:
    """What a publisher takes in place of the message. The path has the stamp of the last of its (N, 4, 4) poses."""
    name = frame.encode() + b"\0"

    def header(stamp: int) -> bytes:
        return struct.pack("<iII", *divmod(int(stamp), 10**9), len(name)) + name

    start = _padded(header(stamps[-1] if len(stamps) else 0), 4) + struct.pack("<I", len(stamps))
    if not len(stamps):
        return _LITTLE_ENDIAN_CDR + start
    values = np.column_stack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()]).astype("<f8")
    headers = [_padded(start + header(stamps[0]), 8), *(_padded(header(stamp), 8) for stamp in stamps[1:])]
    return _LITTLE_ENDIAN_CDR + b"".join(each + row.tobytes() for each, row in zip(headers, values, strict=True))


def _padded(data: bytes, alignment: int) -> bytes:
    return data + bytes(-len(data) % alignment)
