"""Odometry, poses in the map and tracks as the fields of messages. The node and bag replay fill theirs from these."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pats_ros.frontend.loops.client import MapPose
from pats_ros.frontend.odometry.odometer import OdometryReading
from pats_ros.frontend.outgoing import Fields
from pats_ros.geometry import to_quaternion
from pats_ros.geometry.arrays import Floats
from pats_ros.tracking.estimate import Estimate


def odometry_fields(reading: OdometryReading, odom_frame: str, base_frame: str) -> Fields:
    """The fields of a nav_msgs/Odometry."""
    twist = {"linear": _named(reading.twist[:3]), "angular": _named(reading.twist[3:])}
    return {
        "header": _stamped(reading.stamp, odom_frame),
        "child_frame_id": base_frame,
        "pose": {"pose": _pose(reading.pose), "covariance": reading.pose_covariance.ravel()},
        "twist": {"twist": twist, "covariance": reading.twist_covariance.ravel()},
    }


def transform_fields(reading: OdometryReading, odom_frame: str, base_frame: str) -> Fields:
    """The fields of a geometry_msgs/TransformStamped, for TF."""
    return link_fields(reading.pose, reading.stamp, odom_frame, base_frame)


def link_fields(pose: Floats, stamp: int, parent: str, child: str) -> Fields:
    """The fields of a geometry_msgs/TransformStamped with the pose of `child` in `parent`."""
    transform = _pose(pose, ("translation", "rotation"))
    return {"header": _stamped(stamp, parent), "child_frame_id": child, "transform": transform}


def map_pose_fields(placed: MapPose, map_frame: str) -> Fields:
    """The fields of a geometry_msgs/PoseWithCovarianceStamped."""
    pose = {"pose": _pose(placed.pose), "covariance": placed.covariance.ravel()}
    return {"header": _stamped(placed.stamp, map_frame), "pose": pose}


def tracks_fields(estimate: Estimate) -> Fields:
    """The fields of a Tracks message."""
    frame, tracks = estimate.frame, estimate.tracks
    columns = {
        "pixels": tracks.pixels,
        "pixel_sigmas": tracks.sigmas,
        "rays": tracks.rays,
        "depths": tracks.depths,
        "depth_sigmas": tracks.depth_sigmas,
        "landmarks": tracks.landmarks,
    }
    return {
        "header": _stamped(frame.stamp, frame.frame_id),
        "id": int(frame.id),
        "state": int(estimate.state),
        "segment": int(estimate.segment),
        "metric": bool(estimate.metric),
        "is_keyframe": bool(estimate.is_keyframe),
        "pose": _pose(np.eye(4) if estimate.pose is None else estimate.pose),
        "focal_length": float(frame.camera.focal) if frame.camera else 0.0,
        "ids": tracks.ids.astype(np.ulonglong),
        **{name: np.where(np.isfinite(each), each, 0).astype(np.float32).ravel() for name, each in columns.items()},
    }


def path_fields(path: Sequence[tuple[int, Floats]], odom_frame: str) -> Fields:
    """The fields of a nav_msgs/Path. `poses` is a list with the fields of each PoseStamped."""
    poses = [{"header": _stamped(stamp, odom_frame), "pose": _pose(pose)} for stamp, pose in path]
    return {"header": _stamped(path[-1][0] if path else 0, odom_frame), "poses": poses}


def _stamped(stamp: int, frame_id: str) -> Fields:
    return {"stamp": dict(zip(("sec", "nanosec"), divmod(int(stamp), 10**9), strict=True)), "frame_id": frame_id}


def _pose(pose: Floats, names: tuple[str, str] = ("position", "orientation")) -> Fields:
    return {name: _named(values) for name, values in zip(names, to_quaternion(pose), strict=True)}


def _named(values: Floats) -> Fields:
    return dict(zip("xyzw", values.tolist(), strict=False))
