"""Every parameter of the pipeline, with its description and its check. The node and bag replay share them."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any

from pats_ros.errors import InputError
from pats_ros.geometry import Gates
from pats_ros.matching.presets import PRESETS
from pats_ros.sensors.extrinsics import frame_name, parse_mount

Value = bool | int | float | str


@dataclass(frozen=True)
class Parameter:
    """One setting. Its type is that of its default."""

    name: str
    default: Value
    description: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None
    """Lowest and highest, both allowed."""
    live: bool = True
    """Whether it can be changed while the pipeline runs."""

    def check(self, value: object) -> Value:
        """The value in this parameter's type: 1 will do for 1.0, and 1.0 for 1."""
        kind = type(self.default)
        if kind in (bool, str):
            if not isinstance(value, bool | str) or not isinstance(value, kind):
                raise InputError(f"{self.name} must be {'true or false' if kind is bool else 'text'}, not {value!r}")
            if self.choices and value not in self.choices:
                raise InputError(f"{self.name} must be one of {', '.join(self.choices)}, not {value!r}")
            return value
        low, high = self.limits or (-1e308, 1e308)
        number: Any = value if isinstance(value, Real) and not isinstance(value, bool) else float("nan")
        if not low <= number <= high or (kind is int and number != int(number)):
            wanted = "a whole number" if kind is int else "a number"
            raise InputError(f"{self.name} must be {wanted} from {low:.10g} to {high:.10g}, not {value!r}")
        return kind(number)


def _setting(default: Value, description: str, **rules: Any) -> Any:
    return field(default=default, metadata={"description": description, **rules})


@dataclass(frozen=True)
class Settings:
    """The pipeline's parameters. An instance is always valid."""

    mode: str = _setting(
        "pair",
        "pair: image0 against the synchronized image1. sequence: each image0 against the last keyframe.",
        choices=("pair", "sequence"),
        live=False,
    )
    metric_source: str = _setting(
        "auto",
        "What gives streams a scale: depth (depth0), stereo (image1 is the right camera, in sequence mode), none, "
        "or auto for whichever is published.",
        choices=("auto", "depth", "stereo", "none"),
        live=False,
    )
    rectified: bool = _setting(
        False, "Whether images are rectified, so that CameraInfo's P describes them and not K and D.", live=False
    )
    sync_slop: float = _setting(
        0.02, "Seconds by which the stamps of messages that belong together may differ.", limits=(0, 60)
    )

    preset: str = _setting("accurate", "The matcher's budget.", choices=tuple(PRESETS))
    weights: str = _setting("", "A weights file from `pats train`. Empty for the shipped one.", live=False)
    device: str = _setting("auto", "auto (CUDA where there is one), cpu, cuda or cuda:N.", live=False)
    engine: str = _setting(
        "torch", "What runs the matcher; onnx is ONNX Runtime, on the CPU.", choices=("torch", "onnx"), live=False
    )
    precision: str = _setting(
        "auto", "The networks' number format.", choices=("auto", "fp32", "bf16", "fp16"), live=False
    )
    size: int = _setting(
        0,
        "Working size: images are resized to the area of a 4:3 image with this long side, 128 or more. "
        "0 for the preset's.",
        limits=(0, 2048),
        live=False,
    )

    inlier_threshold: float = _setting(
        Gates.inlier_threshold,
        "An inlier's largest distance from its epipolar line, in pixels of the image resized to VGA's area.",
        limits=(0.1, 20),
    )
    min_support: int = _setting(
        Gates.min_support, "Gate: the fewest cells of 8 px with an inlier.", limits=(0, 100_000)
    )
    min_inlier_ratio: float = _setting(
        Gates.min_inlier_ratio, "Gate: the smallest fraction of the matches that are inliers.", limits=(0, 1)
    )
    min_spread: float = _setting(
        Gates.min_spread, "Gate: the smallest fraction of one image's area that has inliers.", limits=(0, 1)
    )
    min_confidence: float = _setting(
        Gates.min_confidence, "Gate: the lowest mean confidence of the inliers.", limits=(0, 1)
    )
    max_uncertainty: float = _setting(
        Gates.max_uncertainty,
        "Gate: the largest standard deviation of the rotation or the direction, in degrees.",
        limits=(0, 180),
    )

    keyframe_overlap: float = _setting(
        0.6, "Sequence mode: a frame that keeps less of the keyframe's tracks becomes a keyframe.", limits=(0, 1)
    )
    keyframe_parallax: float = _setting(
        3.0,
        "Sequence mode: a frame with this many degrees of parallax becomes a keyframe; with depth, twice as many.",
        limits=(0, 180),
    )
    keyframe_patience: int = _setting(
        1,
        "Sequence mode: how many frames in a row may fail before the next to fail starts a new segment.",
        limits=(0, 10_000),
    )
    keyframe_store_mb: int = _setting(
        512, "MiB for keyframes that are sent by id, their features included.", limits=(1, 1_048_576)
    )

    tracking: bool = _setting(
        True,
        "Whether a sequence is tracked against a local map, and a pair of streams starts from the last pair's matches. "
        "Otherwise every pair is searched.",
    )
    rolling_shutter: bool = _setting(
        True, "Whether the tracker estimates the shutter's readout time. Otherwise it assumes a global shutter."
    )

    odom_frame: str = _setting("odom", "The fixed frame of `odometry` and `path`.", live=False)
    base_frame: str = _setting("base_link", "The robot's frame, whose motion they give.", live=False)
    map_frame: str = _setting("map", "The fixed frame of `pose`, `map_points` and `map_path`.", live=False)
    camera_mount: str = _setting(
        "",
        "Camera 0 on the base: 'x y z roll pitch yaw' of a camera that looks ahead, or 'x y z qx qy qz qw' of its "
        "optical frame. Empty for what TF says, or else level and looking ahead from the base's origin.",
        live=False,
    )
    camera_axes: str = _setting(
        "auto",
        "The axes of the TF frame that images are stamped with: optical (z along the view), body (x along the view), "
        "or auto to judge by its name and orientation.",
        choices=("auto", "optical", "body"),
        live=False,
    )

    loop_detection: bool = _setting(
        False, "Whether to find loops among a sequence's keyframes, and among those sent by id.", live=False
    )
    loop_preset: str = _setting(
        "accurate", "The matcher's budget for verifying a loop.", choices=tuple(PRESETS), live=False
    )
    loop_gap: int = _setting(
        8, "How many of the latest keyframes are never loop candidates.", limits=(0, 1_000_000), live=False
    )
    loop_any_roll: bool = _setting(
        True, "Whether to look for rolled views too. A camera that stays upright searches faster without.", live=False
    )
    map_file: str = _setting("", "The map to localize in and to add to. Empty for none.", live=False)
    map_memory_mb: int = _setting(
        2048, "MiB of memory for the map. Its file keeps all keyframes even so.", limits=(1, 1_048_576), live=False
    )

    mask0: str = _setting(
        "", "An image file that is black where image0 and keyframes show no scene. Empty for none.", live=False
    )
    mask1: str = _setting("", "The same for image1 in pair mode.", live=False)
    auto_mask: bool = _setting(True, "Whether to learn and mask what stays in place while a camera moves.")

    min_agreement: float = _setting(
        Gates.min_agreement,
        "Gate: for matches that moved as one piece, the least fraction of the view that agrees. 0 for no check.",
        limits=(0, 1),
    )
    min_dominance: float = _setting(
        Gates.min_dominance,
        "Gate: how many times the area of a second motion the accepted one must cover. 0 for no check.",
        limits=(0, 100),
    )
    max_depth: float = _setting(
        Gates.max_depth,
        "Metres: a depth image with a larger median is taken to be in another unit. 0 for no check.",
        limits=(0, 1e6),
    )
    max_baseline: float = _setting(
        Gates.max_baseline,
        "Metres: a longer stereo baseline is taken to be in another unit. 0 for no check.",
        limits=(0, 1e6),
    )
    check_repetition: bool = _setting(
        Gates.check_repetition, "Whether to refuse a flat scene that repeats itself, such as a tiled floor."
    )
    check_intrinsics: bool = _setting(
        Gates.check_intrinsics, "Whether to refuse a K that seems to be that of another resolution."
    )
    check_mirror: bool = _setting(Gates.check_mirror, "Whether to look for a mirrored image.")
    check_depth: bool = _setting(
        Gates.check_depth, "Whether to ignore depth that is not registered, or that differs between the views."
    )
    check_stereo: bool = _setting(
        Gates.check_stereo,
        "Whether to ignore a stereo pair whose baseline has the wrong sign or whose images are swapped.",
    )

    def __post_init__(self) -> None:
        for name, parameter in PARAMETERS.items():
            value = parameter.check(getattr(self, name))
            is_frame = name.endswith("_frame") and isinstance(value, str)
            object.__setattr__(self, name, frame_name(str(value)) if is_frame else value)
        if 0 < self.size < 128:
            raise InputError(f"size must be 0 or from 128 to 2048, not {self.size}")
        if not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", self.device):
            raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {self.device!r}")
        if self.engine == "onnx" and (self.device not in ("auto", "cpu") or self.precision not in ("auto", "fp32")):
            raise InputError("engine onnx runs on the CPU in fp32: leave device and precision at auto")
        if self.metric_source == "stereo" and self.mode != "sequence":
            raise InputError("metric_source stereo needs mode sequence: in pair mode image1 is the second view")
        if self.map_file and not self.loop_detection:
            raise InputError("map_file needs loop_detection")
        if not self.odom_frame or not self.base_frame or self.odom_frame == self.base_frame:
            raise InputError("odom_frame and base_frame must be two different names")
        if not self.map_frame:
            raise InputError("map_frame must have a name")
        parse_mount(self.camera_mount)

    @cached_property
    def gates(self) -> Gates:
        """The thresholds, as `estimate_pose` takes them."""
        return Gates(**{gate.name: getattr(self, gate.name) for gate in fields(Gates)})

    def updated(self, **changes: object) -> Settings:
        """A copy with these values."""
        if unknown := sorted(changes.keys() - PARAMETERS.keys()):
            raise InputError(f"unknown setting {unknown[0]!r}; choose from {', '.join(PARAMETERS)}")
        return replace(self, **{name: PARAMETERS[name].check(value) for name, value in changes.items()})  # type: ignore[arg-type]


PARAMETERS = {each.name: Parameter(each.name, each.default, **each.metadata) for each in fields(Settings)}  # type: ignore[arg-type]
"""Every field of `Settings`, in order."""
