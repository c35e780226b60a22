"""Image files. Pillow reads them, because it gives the size before decoding and refuses truncated files."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from pats_ros.errors import InputError
from pats_ros.files.atomic import atomic_file

IMAGE_SUFFIXES = frozenset({".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"})
MAX_PIXELS = 128_000_000  # above the 108 megapixels of phone cameras
_JPEG = (".jpg", ".jpeg")


def read_image(path: str | Path, *, upright: bool = False) -> NDArray[np.uint8]:
    """An image as (H, W) grey or (H, W, 3) RGB. Deeper images are scaled by the bits that they use.

    `upright` applies the EXIF orientation, as viewers do. Calibrations and COLMAP refer to the pixels as stored.
    """
    with _opened(path) as image:
        deep_colour = image.mode in ("RGB", "RGBA") and any(
            ";16" in str(tile[3]) for tile in getattr(image, "tile", ())
        )
        image.load()
        if deep_colour:  # Pillow keeps only the high bytes, which are nearly black for a 12-bit camera.
            flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR | (0 if upright else cv2.IMREAD_IGNORE_ORIENTATION)
            if (pixels := cv2.imdecode(np.fromfile(path, np.uint8), flags)) is not None:
                return _to_bytes(pixels[..., ::-1])
        turned = (ImageOps.exif_transpose(image) or image) if upright else image
        if turned.mode.startswith(("I", "F")):
            return _to_bytes(np.asarray(turned))
        return np.array(turned.convert("L" if turned.mode in ("1", "L", "LA") else "RGB"))


def image_size(path: str | Path) -> tuple[int, int]:
    """Width and height as stored, from the file's header alone."""
    with _opened(path) as image:
        return image.size


def write_image(path: str | Path, image: NDArray[np.uint8]) -> None:
    """Write a grey or RGB image atomically, in the format that the name's suffix says."""
    check_image_name(path)
    with atomic_file(path) as draft:
        Image.fromarray(image).save(draft, None, **({"quality": 92} if draft.suffix.lower() in _JPEG else {}))


def check_image_name(path: str | Path) -> None:
    """Refuse a name that `write_image` could not choose a format for."""
    if Path(path).suffix.lower() not in IMAGE_SUFFIXES:
        raise InputError(f"cannot write {path}: its name must end in one of {', '.join(sorted(IMAGE_SUFFIXES))}")


@contextmanager
def _opened(path: str | Path) -> Iterator[Image.Image]:
    too_large = f"{path} is larger than the limit of {MAX_PIXELS // 10**6} megapixels"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")  # damaged metadata, and a size limit below ours
            with Image.open(path) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise InputError(too_large)
                yield image
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except UnidentifiedImageError as error:
        raise InputError(f"{path} is not an image in a known format, such as PNG, JPEG or TIFF") from error
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        raise InputError(f"cannot read image {path}: {getattr(error, 'strerror', None) or error}") from error


def _to_bytes(pixels: NDArray[np.generic]) -> NDArray[np.uint8]:
    values = np.nan_to_num(pixels.astype(np.float32), posinf=0.0).clip(min=0)
    peak = float(values.max())
    white = 1 if pixels.dtype.kind == "f" and peak <= 1 else 2 ** max(8, int(peak).bit_length()) - 1
    return np.rint(values * (255 / white)).astype(np.uint8)
