"""A frame with what has been computed from it, so that nothing is computed twice."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry import StereoDepth
from pats_ros.geometry.arrays import Mask
from pats_ros.matching.matches import Matches
from pats_ros.matching.prior import ViewPrior
from pats_ros.sensors.frame import Frame


class ImageMatcher(Protocol):
    """What the pipeline needs of `Matcher`."""

    @property
    def preset(self) -> str: ...

    def with_preset(self, preset: str) -> ImageMatcher: ...

    def encode(self, image: NDArray[Any], mask: NDArray[Any] | None = None) -> Any: ...

    def match(self, image0: Any, image1: Any) -> Matches: ...


@runtime_checkable
class Tracker(Protocol):
    """What a matcher may offer besides, for streams."""

    def prepare(self, image: NDArray[Any], mask: NDArray[Any] | None = None) -> Any: ...

    def track(self, image0: Any, image1: Any, prior: Matches) -> Matches | None: ...

    def match(self, image0: Any, image1: Any, *, prior: ViewPrior | None = None) -> Matches: ...


class Prepared:
    """Features and stereo depth are made on first use. Another thread may `release` them at any time."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._features: tuple[str, Any, Mask | None] | None = None
        self._stereo: StereoDepth | None = None

    @property
    def computed_bytes(self) -> int:
        """Memory that `release` frees."""
        features, stereo = self._features, self._stereo
        return (features[1].nbytes if features else 0) + (stereo.nbytes if stereo else 0)

    def features(self, matcher: ImageMatcher, mask: Mask | None = None) -> Any:
        """The image, made ready for this matcher's preset and this very mask."""
        features, image = self._features, self.frame.image
        if features is None or features[0] != matcher.preset or features[2] is not mask:
            encode = matcher.prepare if isinstance(matcher, Tracker) else matcher.encode
            encoded = encode(image) if mask is None else encode(image, mask)
            features = self._features = (matcher.preset, encoded, mask)
        return features[1]

    def depth(self) -> NDArray[np.float32] | StereoDepth | None:
        """The frame's depth, as `estimate_pose` takes it."""
        frame, right, stereo = self.frame, self.frame.right, self._stereo
        if frame.depth is not None or frame.camera is None or right is None:
            return frame.depth
        if stereo is None:
            stereo = StereoDepth(frame.image, right.image, frame.camera, right.camera, right.left_to_right)
            self._stereo = stereo
        return stereo

    def release(self) -> None:
        """Keep only the frame."""
        self._features = self._stereo = None
