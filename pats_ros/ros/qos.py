"""The quality of service of keyframes, requests and results, for the node and for its clients."""

from rclpy.qos import QoSProfile

LOSSLESS = QoSProfile(depth=2000)
"""Reliable, and deep enough for a burst: past its depth even a reliable topic overwrites what has not been read."""
