"""A TIFF's first directory. Pillow and OpenCV both turn a TIFF by its orientation tag, unasked and not always right."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from io import BytesIO
from typing import BinaryIO

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
"""Classic TIFF and BigTIFF, in both byte orders."""

_WIDTH, _HEIGHT, _BITS, _PHOTOMETRIC, _ORIENTATION, _CHANNELS, _PLANAR = 256, 257, 258, 262, 274, 277, 284
_INTEGERS = {1: "B", 3: "H", 4: "I", 8: "h", 9: "i", 16: "Q"}


@dataclass(frozen=True)
class TiffHeader:
    size: tuple[int, int]
    """Width and height as stored."""
    bits: int
    orientation: int
    white_is_zero: bool
    planar: bool
    """Whether there are several channels, each stored apart."""
    orientation_field: tuple[int, str] | None
    """Where the orientation is stored, and its `struct` format."""

    @property
    def unsupported(self) -> str | None:
        """Why the decoders would scramble it, if they would."""
        problem = f"its {self.bits}-bit channels are stored as separate planes; save them interleaved"
        return problem if self.planar and self.bits > 8 else None


def read_header(file: BinaryIO) -> TiffHeader:
    """Raises ValueError if it is cut short or damaged."""
    try:
        fields = _integer_fields(file)
        values = {_BITS: 1, _PHOTOMETRIC: 1, _ORIENTATION: 1, _CHANNELS: 1, _PLANAR: 1}
        for tag in fields.keys() & {_WIDTH, _HEIGHT, *values}:
            file.seek(fields[tag][0])
            values[tag] = _unpack(file, fields[tag][1])[0]
        size, planar = (values[_WIDTH], values[_HEIGHT]), values[_PLANAR] == 2 and values[_CHANNELS] > 1
    except (struct.error, KeyError, OverflowError, OSError) as error:
        raise ValueError("the TIFF header is cut short or damaged") from error
    inverted = values[_PHOTOMETRIC] == 0
    return TiffHeader(size, values[_BITS], values[_ORIENTATION], inverted, planar, fields.get(_ORIENTATION))


def without_orientation(data: bytes) -> bytes:
    """The same TIFF, tagged so that every decoder gives its pixels as stored."""
    header = read_header(BytesIO(data))
    if header.orientation == 1 or header.orientation_field is None:
        return data
    offset, layout = header.orientation_field
    return data[:offset] + struct.pack(layout, 1) + data[offset + struct.calcsize(layout) :]


def _integer_fields(file: BinaryIO) -> dict[int, tuple[int, str]]:
    """For each tag that holds integers, the offset and format of the first."""
    file.seek(0)
    signature = file.read(4)
    order = "<" if signature.startswith(b"II") else ">"
    start, count, pointer = ("4xQ", "Q", "Q") if b"+" in signature else ("I", "H", "I")
    width = struct.calcsize(order + pointer)
    file.seek(_unpack(file, order + start)[0])
    fields = {}
    for _ in range(min(_unpack(file, order + count)[0], 2**16)):
        tag, kind, length, elsewhere = _unpack(file, f"{order}HH{pointer}{pointer}")
        if kind in _INTEGERS:
            layout = order + _INTEGERS[kind]
            fields[tag] = file.tell() - width if length * struct.calcsize(layout) <= width else elsewhere, layout
    return fields


def _unpack(file: BinaryIO, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, file.read(struct.calcsize(layout)))
