"""Camera messages as drivers send them, built from rosbags' ROS 2 types."""

import gzip
import struct
from dataclasses import replace

import cv2
import numpy as np
from rosbags.typesys import Stores, get_typestore

TYPES = get_typestore(Stores.ROS2_JAZZY).types


def header(stamp=0, frame="camera"):
    """`stamp` is in nanoseconds."""
    return TYPES["std_msgs/msg/Header"](TYPES["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9)), frame)


def image(pixels, encoding, *, padding=0, big_endian=False, height=None, stamp=0, frame="camera"):
    ordered = pixels.astype(pixels.dtype.newbyteorder(">" if big_endian else "<"), order="C")
    rows = np.pad(ordered.view(np.uint8).reshape(len(pixels), -1), ((0, 0), (0, padding)), constant_values=255)
    return TYPES["sensor_msgs/msg/Image"](
        header(stamp, frame), height or len(pixels), pixels.shape[1], encoding, big_endian, rows.shape[1], rows.ravel()
    )


def encoded(pixels, suffix):
    return cv2.imencode(suffix, pixels)[1].tobytes()


def compressed(data, format, *, stamp=0, frame="camera"):
    return TYPES["sensor_msgs/msg/CompressedImage"](header(stamp, frame), format, np.frombuffer(data, np.uint8))


def zstd_transport(raw, pack=gzip.compress):
    """An Image as zstd_image_transport publishes it."""
    start = struct.pack("<IIBII", raw.height, raw.width, raw.is_bigendian, raw.step, len(raw.encoding))
    return replace(compressed(start + raw.encoding.encode() + pack(raw.data.tobytes()), "zstd"), header=raw.header)


def camera_info(
    size, k, d=(), model="plumb_bob", *, r=None, p=None, binning=(0, 0), roi=(0, 0, 0, 0), stamp=0, frame="camera"
):
    """`size` is width and height, and `roi` is x, y, width, height."""
    k = np.asarray(k, float).reshape(3, 3)
    r, p = np.eye(3) if r is None else r, np.c_[k, np.zeros(3)] if p is None else p
    region = TYPES["sensor_msgs/msg/RegionOfInterest"](roi[0], roi[1], roi[3], roi[2], False)
    arrays = [np.array(values, float).ravel() for values in (d, k, r, p)]
    return TYPES["sensor_msgs/msg/CameraInfo"](header(stamp, frame), size[1], size[0], model, *arrays, *binning, region)
