"""Writing bags in every storage format."""

from dataclasses import fields, is_dataclass

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from support.camera_messages import TYPES, header

ROS2, ROS1 = get_typestore(Stores.ROS2_JAZZY), get_typestore(Stores.ROS1_NOETIC)
ROS1.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))
FORMATS = [
    "mcap",
    "mcap-storage",
    "mcap-file",
    "sqlite3",
    "sqlite3-file",
    "sqlite3-message",
    "ros1",
    "ros1-bz2",
    "ros1-lz4",
]


def write_bag(path, messages, format="mcap", store=ROS2):
    """Write (topic, message) or (topic, message, nanoseconds) entries, by default a millisecond apart."""
    storage, _, compression = format.partition("-")
    if storage == "ros1":
        path, store = path.with_suffix(".bag"), ROS1
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 1 << 16
        if compression:
            writer.set_compression(writer.CompressionFormat[compression.upper()])
    else:
        writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression.upper()], rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for index, (topic, message, *time) in enumerate(messages):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            data = store.serialize_ros1(_ros1(message), kind) if store is ROS1 else store.serialize_cdr(message, kind)
            writer.write(connections[topic], time[0] if time else 10**9 + index * 10**6, data)
    return path


def _ros1(value):
    if isinstance(value, list):
        return [_ros1(item) for item in value]
    if not is_dataclass(value):
        return value
    kind = ROS1.types[value.__msgtype__]
    names = [field.name for field in fields(kind) if field.name.islower() or len(field.name) == 1]
    return kind(**{name: _ros1(getattr(value, name.lower(), 0)) for name in names if name != "__msgtype__"})


def pose(position=(0, 0, 0), degrees=(0, 0, 0)):
    """A 4x4 pose from a position and a rotation vector."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix(), position
    return matrix


def _geometry(name, *arguments):
    return TYPES[f"geometry_msgs/msg/{name}"](*arguments)


def _parts(matrix, vector):
    return _geometry(vector, *matrix[:3, 3]), _geometry("Quaternion", *Rotation.from_matrix(matrix[:3, :3]).as_quat())


def pose_stamped(stamp, matrix):
    return _geometry("PoseStamped", header(stamp, "world"), _geometry("Pose", *_parts(matrix, "Point")))


def odometry(stamp, matrix, child):
    zero = _geometry("Vector3", 0, 0, 0)
    twist = _geometry("TwistWithCovariance", _geometry("Twist", zero, zero), np.zeros(36))
    placed = _geometry("PoseWithCovariance", pose_stamped(stamp, matrix).pose, np.zeros(36))
    return TYPES["nav_msgs/msg/Odometry"](header(stamp, "world"), child, placed, twist)


def transform(stamp, matrix, parent, child):
    return _geometry(
        "TransformStamped", header(stamp, parent), child, _geometry("Transform", *_parts(matrix, "Vector3"))
    )


def tf(stamp, matrix, parent, child):
    return TYPES["tf2_msgs/msg/TFMessage"]([transform(stamp, matrix, parent, child)])
