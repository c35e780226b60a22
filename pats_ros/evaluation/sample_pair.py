"""A pair of real photographs that an installed package already carries."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pats_ros.evaluation.warped import Warped
from pats_ros.files import read_image


def sample_pair() -> tuple[str, NDArray[np.uint8], NDArray[np.uint8]]:
    """A description and two images: scikit-image's stereo pair, or else two views of matplotlib's one photograph."""
    package = find_spec("skimage")
    if package and package.origin:
        left, right = (Path(package.origin).parent / "data" / f"motorcycle_{side}.png" for side in ("left", "right"))
        if left.is_file() and right.is_file():
            return "Middlebury's Motorcycle pair", read_image(left), read_image(right)
    import matplotlib

    photograph = Warped(read_image(Path(matplotlib.get_data_path()) / "sample_data" / "grace_hopper.jpg"))
    return "two views of matplotlib's sample photograph", photograph.image, photograph.rolled(8).cropped(1.25).image
