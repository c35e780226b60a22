import struct
import zlib

import cv2
import numpy as np
import pytest
from PIL import Image

from pats_ros.errors import InputError
from pats_ros.files import read_image, write_image

RGB = np.random.default_rng(0).integers(0, 256, (40, 60, 3), np.uint8)


@pytest.mark.parametrize("suffix", [".png", ".TIF", ".bmp", ".ppm"])
def test_colours_survive_writing_and_reading(tmp_path, suffix):
    write_image(tmp_path / f"größe 1{suffix}", RGB)
    np.testing.assert_array_equal(read_image(tmp_path / f"größe 1{suffix}"), RGB)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("bits", [10, 12, 16])
@pytest.mark.parametrize("clean", [RGB, RGB[..., 0]], ids=["colour", "grey"])
def test_deep_images_are_scaled_by_the_bits_in_use(tmp_path, clean, bits, suffix):
    deep = np.rint(clean * ((2**bits - 1) / 255)).astype(np.uint16)
    cv2.imwrite(str(tmp_path / f"a{suffix}"), deep[..., ::-1] if deep.ndim == 3 else deep)
    np.testing.assert_array_equal(read_image(tmp_path / f"a{suffix}"), clean)


def test_alpha_is_dropped(tmp_path):
    Image.fromarray(RGB).convert("RGBA").save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_image(tmp_path / "a.png"), RGB)


def test_exif_orientation_is_applied_only_on_request(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif)
    stored = read_image(tmp_path / "a.jpg")
    assert stored.shape == RGB.shape
    np.testing.assert_array_equal(read_image(tmp_path / "a.jpg", upright=True), np.rot90(stored, -1))


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".ppm"])
@pytest.mark.parametrize("share", [0, 0.003, 0.6])
def test_a_cut_file_is_refused_by_name(tmp_path, suffix, share):
    path = tmp_path / f"cut{suffix}"
    write_image(path, RGB)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=path.name):
        read_image(path)


@pytest.mark.parametrize("side", [12_000, 100_000])
def test_a_small_file_that_claims_a_huge_size_is_refused(tmp_path, side):
    png = bytearray(cv2.imencode(".png", RGB)[1])
    png[16:24] = struct.pack(">II", side, side)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    with pytest.raises(InputError, match="megapixels"):
        read_image(tmp_path / "a.png")
