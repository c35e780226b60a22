import pytest
from skimage import data

from pats_ros import Matcher


@pytest.fixture(scope="session")
def fast():
    return Matcher("fast", device="cpu")


@pytest.fixture(scope="session")
def motorcycle():
    return data.stereo_motorcycle()
