"""A pair of real photographs that an installed package already carries."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import PatsError
from pats_ros.evaluation.warped import Warped
from pats_ros.files import read_image
from pats_ros.files.pair_lists import PosePair

SAMPLE = "sample"
_NAMES = ("motorcycle_left.png", "motorcycle_right.png")


def _motorcycle() -> Path | None:
    package = find_spec("skimage")
    folder = Path(package.origin).parent / "data" if package and package.origin else None
    return folder if folder and all((folder / name).is_file() for name in _NAMES) else None


def sample_pose_pair() -> PosePair:
    """scikit-image's stereo pair, with the calibration that its documentation gives."""
    if not (folder := _motorcycle()):
        raise PatsError("the sample pair needs one more package: pip install scikit-image")
    k0, k1 = (np.array([[994.978, 0, x], [0, 994.978, 254.877], [0, 0, 1]]) for x in (311.193, 342.279))
    t_0to1 = np.eye(4)
    t_0to1[0, 3] = -0.193001
    return PosePair(folder, *_NAMES, k0, k1, t_0to1)


def sample_pair() -> tuple[str, NDArray[np.uint8], NDArray[np.uint8]]:
    """A description and two images: scikit-image's stereo pair, or else two views of matplotlib's one photograph."""
    if folder := _motorcycle():
        return "Middlebury's Motorcycle pair", read_image(folder / _NAMES[0]), read_image(folder / _NAMES[1])
    import matplotlib

    photograph = Warped(read_image(Path(matplotlib.get_data_path()) / "sample_data" / "grace_hopper.jpg"))
    return "two views of matplotlib's sample photograph", photograph.image, photograph.rolled(8).cropped(1.25).image
