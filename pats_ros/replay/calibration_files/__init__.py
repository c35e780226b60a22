"""For bags without CameraInfo: ROS's YAML, Kalibr's camchain, EuRoC's sensor.yaml and KITTI's calib.txt."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from pats_ros.errors import InputError
from pats_ros.files import read_table, read_text, read_yaml
from pats_ros.geometry import inverse
from pats_ros.geometry.arrays import Floats

_MODELS = {"radtan": "plumb_bob", "radial-tangential": "plumb_bob", "none": "plumb_bob", "equi": "equidistant"}


@dataclass(frozen=True, eq=False)
class FileCamera:
    """One camera, with the fields of a CameraInfo. A size of zero fits any image."""

    width: int
    height: int
    k: Floats
    p: Floats
    d: Floats = field(default_factory=lambda: np.zeros(0))
    r: Floats = field(default_factory=lambda: np.eye(3))
    distortion_model: str = "plumb_bob"
    in_imu: Floats | None = None
    """The camera's pose in the rig's frame, where the file gives it."""


def read_calibrations(paths: Sequence[Path]) -> list[FileCamera]:
    """The first one or two cameras of the files, in their order."""
    cameras = [camera for path in paths for camera in _read(path)][:2]
    if len(cameras) == 2 and cameras[0].in_imu is not None and cameras[1].in_imu is not None:
        return _as_stereo(cameras[0], cameras[1], inverse(cameras[1].in_imu) @ cameras[0].in_imu)
    return cameras


def _parse(text: str) -> Any:
    # YAML forbids OpenCV's directive, and tabs.
    text = re.sub(r"^%YAML.*", "", text, flags=re.MULTILINE).expandtabs(2).replace("\N{NO-BREAK SPACE}", " ")
    return yaml.load(text, yaml.BaseLoader)  # Gives strings only, and ignores tags such as !!opencv-matrix.


def _read(path: Path) -> list[FileCamera]:
    text = read_text(path)
    if re.search(r'^[\s"]*P[0-3]:', text, re.MULTILINE):
        return _kitti(path)
    content = read_yaml(path, _parse)
    keys = content if isinstance(content, dict) else {}
    if "camera_matrix" in keys:
        return [_ros(_Section(path, text, content))]
    if "intrinsics" in keys:
        return [_kalibr(_Section(path, text, content))]
    if "cam0" in keys:
        sections = [_Section(path, text, content[name], name) for name in ("cam0", "cam1") if name in keys]
        cameras = [_kalibr(section) for section in sections]
        if len(cameras) == 2 and "T_cn_cnm1" in sections[1].content:
            return _as_stereo(cameras[0], cameras[1], sections[1].pose("T_cn_cnm1"))
        return cameras
    raise InputError(f"{path} is not a ROS, Kalibr, EuRoC or KITTI camera calibration")


class _Section:
    """A YAML mapping, whose errors name the file and the line."""

    def __init__(self, path: Path, text: str, content: Any, name: str = "") -> None:
        self.content: dict[str, Any] = content if isinstance(content, dict) else {}
        self._path, self._text, self._start = path, text, max(0, text.find(f"{name}:")) if name else 0

    def error(self, key: str, problem: str) -> InputError:
        position = self._text.find(key, self._start)
        where = f", line {self._text.count(chr(10), 0, position) + 1}" if position >= 0 else ""
        return InputError(f"{self._path}{where}: {key} {problem}")

    def numbers(self, key: str, count: int | None = None) -> Floats:
        if key not in self.content:
            raise InputError(f"{self._path}: {key} is missing")
        entry = self.content[key]
        try:
            values = np.array(entry["data"] if isinstance(entry, dict) else entry, float).ravel()
        except (KeyError, TypeError, ValueError):
            values = np.array([np.nan])
        if not np.isfinite(values).all() or count not in (None, len(values)):
            raise self.error(key, "must be a number" if count == 1 else f"must hold {count or 'only'} numbers")
        return values

    def pose(self, key: str) -> Floats:
        pose = self.numbers(key, 16).reshape(4, 4)
        if not np.allclose(pose[:3, :3] @ pose[:3, :3].T, np.eye(3), atol=0.01) or (pose[3] != (0, 0, 0, 1)).any():
            raise self.error(key, "is not a rigid 4x4 transform")
        return pose


def _ros(section: _Section) -> FileCamera:
    k, given = section.numbers("camera_matrix", 9).reshape(3, 3), section.content
    return FileCamera(
        int(section.numbers("image_width", 1)[0]),
        int(section.numbers("image_height", 1)[0]),
        k,
        section.numbers("projection_matrix", 12) if "projection_matrix" in given else np.c_[k, np.zeros(3)],
        section.numbers("distortion_coefficients"),
        section.numbers("rectification_matrix", 9) if "rectification_matrix" in given else np.eye(3),
        str(given.get("distortion_model", "plumb_bob")),
    )


def _kalibr(section: _Section) -> FileCamera:
    given = section.content
    if given.get("camera_model", "pinhole") != "pinhole":
        raise section.error("camera_model", f"is {given['camera_model']!r}; only pinhole is supported")
    (fx, fy, cx, cy), (width, height) = section.numbers("intrinsics", 4), section.numbers("resolution", 2)
    k, model = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), str(given.get("distortion_model", "none"))
    d = section.numbers("distortion_coeffs" if "distortion_coeffs" in given else "distortion_coefficients")
    in_imu = section.pose("T_BS") if "T_BS" in given else None
    if "T_cam_imu" in given:
        in_imu = inverse(section.pose("T_cam_imu"))
    p = np.c_[k, np.zeros(3)]
    return FileCamera(int(width), int(height), k, p, d, distortion_model=_MODELS.get(model, model), in_imu=in_imu)


def _kitti(path: Path) -> list[FileCamera]:
    rows = [row for row in read_table(path) if re.fullmatch("P[0-3]:", row.fields[0])]
    for row in rows:
        row.expect(13, "a name and a 3x4 projection")
    matrices = [row.numbers(1).reshape(3, 4) for row in rows]
    return [FileCamera(0, 0, p[:, :3], p) for p in matrices]


def _as_stereo(left: FileCamera, right: FileCamera, left_to_right: Floats) -> list[FileCamera]:
    """Put the extrinsics where CameraInfo keeps them: R turns each camera along the baseline, P holds its length."""
    centre = inverse(left_to_right)[:3, 3]
    if not (baseline := float(np.linalg.norm(centre))):
        return [left, right]
    x = centre / baseline
    y = np.cross(np.eye(3)[2 if abs(x[2]) < 0.9 else 1], x)
    y /= np.linalg.norm(y)
    turn = np.array([x, y, np.cross(x, y)])
    p = np.c_[right.k, [-right.k[0, 0] * baseline, 0, 0]]
    return [replace(left, r=turn), replace(right, r=turn @ left_to_right[:3, :3].T, p=p)]
