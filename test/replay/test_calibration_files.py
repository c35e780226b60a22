import numpy as np
import pytest

from pats_ros.errors import InputError
from pats_ros.frontend.calibration import camera_from_info, stereo_transform
from pats_ros.geometry import Camera
from pats_ros.replay.calibration_files import read_calibrations
from support.bags import pose

SIZE, D = (640, 480), [-0.28, 0.07, 0.0002, -0.0001]
K = [450.0, 0, 320, 0, 455, 240, 0, 0, 1]
LEFT_IN_IMU, LEFT_TO_RIGHT = pose((0.1, 0.2, 0), (0, 5, 90)), pose((-0.11, 0.002, 0.001), (1, -2, 0.5))

ROS = f"""image_width: 640
image_height: 480
camera_matrix:
  rows: 3
  cols: 3
  data: {K}
distortion_model: plumb_bob
distortion_coefficients:
  data: [-0.28, 0.07, 2e-4, -1e-4, 0]
"""
LENS = "camera_model: pinhole\nintrinsics: [450, 455, 320, 240]\nresolution: [640, 480]\n"
KALIBR_LENS = "  " + f"{LENS}distortion_model: radtan\ndistortion_coeffs: {D}".replace("\n", "\n  ")
KALIBR = f"""cam0:
{KALIBR_LENS}
  T_cam_imu: {np.linalg.inv(LEFT_IN_IMU).tolist()}
cam1:
{KALIBR_LENS}
  T_cn_cnm1: {LEFT_TO_RIGHT.tolist()}
"""
KITTI = "P0: 450 0 320 0 0 455 240 0 0 0 1 0\nP1: 450 0 320 -225 0 455 240 0 0 0 1 0\nTr: 1 2 3\n"


def euroc(in_imu):
    lens = f"{LENS}distortion_model: radial-tangential\ndistortion_coefficients: {D}\n"
    return f"%YAML:1.0\n{lens}T_BS:\n  cols: 4\n  data: {in_imu.ravel().tolist()}\n"


@pytest.fixture
def read(tmp_path):
    def run(*contents):
        paths = [tmp_path / f"camera{index}.txt" for index in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_calibrations(paths)

    return run


@pytest.mark.parametrize("text, d", [(ROS, D), (KALIBR, D), (euroc(LEFT_IN_IMU), D), (KITTI, ())])
def test_every_format_gives_the_same_camera_however_it_is_spelt(read, text, d):
    windows = text.replace("\n", "\r\n").encode("utf-8-sig")
    commented = text.replace("\n", " # f\xfcr mich\n\n").encode("latin-1")
    tabs = text.replace("  ", "\t").replace(": ", ":\t").encode("utf-16")
    for content in (text, windows, commented, tabs):
        assert camera_from_info(read(content)[0], SIZE) == Camera(K, *SIZE, d)


@pytest.mark.parametrize("texts", [[KALIBR], [euroc(LEFT_IN_IMU), euroc(LEFT_IN_IMU @ np.linalg.inv(LEFT_TO_RIGHT))]])
def test_a_rigs_extrinsics_are_kept(read, texts):
    left, right = read(*texts)
    np.testing.assert_allclose(stereo_transform(left, right), LEFT_TO_RIGHT, atol=1e-9)
    np.testing.assert_allclose(left.in_imu, LEFT_IN_IMU, atol=1e-9)


def test_kittis_baseline_is_read_with_spaces_or_commas(read):
    for text in (KITTI, KITTI.replace(" ", ",")):
        np.testing.assert_allclose(stereo_transform(*read(text)), pose((-0.5, 0, 0)))


@pytest.mark.parametrize(
    "text, cause",
    [
        (ROS.replace("455", "x"), "line 3: camera_matrix must hold 9 numbers"),
        (ROS.replace("cols: 3", "cols: 3: 4"), "line 5: not valid YAML"),
        (ROS.replace("image_width", "width"), "image_width is missing"),
        (KALIBR.replace("pinhole", "omni"), "line 2: camera_model is 'omni'"),
        (KITTI.replace("-225 ", ""), "line 2: expected 13 fields"),
        ("hello", "not a ROS, Kalibr, EuRoC or KITTI"),
    ],
)
def test_a_bad_line_is_named_by_file_and_number(read, text, cause):
    with pytest.raises(InputError, match=f"camera0.txt.*{cause}"):
        read(text)


def test_mangled_files_are_read_or_refused_cleanly(read):
    rng, refused = np.random.default_rng(0), 0
    for trial in range(200):
        characters = list((ROS, KALIBR, euroc(LEFT_IN_IMU), KITTI)[trial % 4])
        characters[rng.integers(len(characters))] = rng.choice(["", "e999", "nan", " ", "\n", ",", "[", "#", ":", "*"])
        try:
            assert camera_from_info(read("".join(characters))[0], SIZE).size == SIZE
        except InputError:
            refused += 1
    assert 40 < refused < 190
