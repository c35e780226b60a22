import cv2
import pytest
from skimage import data


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for name in ("camera", "brick", "gravel", "coins"):
        cv2.imwrite(str(folder / f"{name}.png"), getattr(data, name)())
    return folder
