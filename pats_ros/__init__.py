"""PATS image matching, visual odometry and loop closure, as a library and as a ROS 2 node."""

import sys
from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

from pats_ros.moved import Forwarder

sys.meta_path.insert(0, Forwarder())

# colcon generates `pats_ros.msg` and `pats_ros.srv` into a second folder of this package's name.
__path__ = extend_path(__path__, __name__)
__version__ = "0.1.0"
__all__ = [
    "Camera",
    "InputError",
    "LoopDetector",
    "Matcher",
    "Matches",
    "OnnxMatcher",
    "PatsError",
    "ViewPrior",
    "VisualOdometry",
    "WeightsError",
    "estimate_pose",
]

if TYPE_CHECKING:
    from pats_ros.errors import InputError, PatsError, WeightsError
    from pats_ros.frontend.visual_odometry import VisualOdometry
    from pats_ros.geometry import Camera, estimate_pose
    from pats_ros.matching.engines.onnx_engine import OnnxMatcher
    from pats_ros.matching.matcher import Matcher
    from pats_ros.matching.matches import Matches
    from pats_ros.matching.prior import ViewPrior
    from pats_ros.places.detector import LoopDetector

# Loaded on first use, so that a subscriber that imports `pats_ros.msg` needs no torch.
_HOMES = {
    "Camera": "geometry",
    "estimate_pose": "geometry",
    "LoopDetector": "places.detector",
    "Matcher": "matching.matcher",
    "Matches": "matching.matches",
    "OnnxMatcher": "matching.engines.onnx_engine",
    "ViewPrior": "matching.prior",
    "VisualOdometry": "frontend.visual_odometry",
    "InputError": "errors",
    "PatsError": "errors",
    "WeightsError": "errors",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
