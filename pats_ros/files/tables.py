"""The one reader of users' text tables: pair lists, trajectories and calibration files."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_QUOTED = r'"(?:[^"]|"")*"'
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^#]|(?<=[^\s,;])#)*")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SPREADSHEET_ERROR = re.compile(r'[\s"]*(#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?))')
_UNDECODED = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True)
class Row:
    """The fields of one line. Its methods raise errors that name the file and the line."""

    path: Path
    line: int
    fields: tuple[str, ...]
    decimal_comma: bool = False
    """Set where semicolons separate the fields, as in spreadsheets that write 1,5 for one and a half."""

    def __len__(self) -> int:
        return len(self.fields)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {problem}")

    def expect(self, counts: int | Collection[int], layout: str) -> None:
        """Refuse a line with another number of fields; `layout` tells the user what they should be."""
        allowed = [counts] if isinstance(counts, int) else sorted(counts)
        if len(self) not in allowed:
            raise self.error(f"expected {' or '.join(map(str, allowed))} fields ({layout}), found {len(self)}")

    def is_number(self, index: int) -> bool:
        return _NUMBER.fullmatch(self.numeral(index)) is not None

    def numeral(self, index: int) -> str:
        """A field spelt as Python spells numbers, for exact conversions such as `Decimal`."""
        text = self.fields[index].replace("\N{MINUS SIGN}", "-")
        return text.replace(",", ".") if self.decimal_comma else text

    def number(self, index: int) -> float:
        """One field as a finite number."""
        if index >= len(self):
            raise self.error(f"expected at least {index + 1} fields, found {len(self)}")
        if not self.is_number(index) or not math.isfinite(value := float(self.numeral(index))):
            raise self.error(f"field {index % len(self) + 1} is {self.fields[index][:40]!r}, not a finite number")
        return value

    def numbers(self, start: int = 0, stop: int | None = None) -> NDArray[np.float64]:
        """The fields from `start` up to `stop` as finite numbers."""
        return np.array([self.number(index) for index in range(start, len(self) if stop is None else stop)])


def read_text(path: str | Path, limit: int | None = None) -> str:
    """A file's text with `\\n` line ends. It is UTF-8 unless a byte-order mark says otherwise.

    Bytes that are not UTF-8 become surrogates, so that a comment in a legacy code page does no harm. A file of more
    than `limit` bytes is refused.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(-1 if limit is None else limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if limit is not None and len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is marked as {encoding} but is damaged at byte {error.start}") from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file; if it is meant to be, save it as UTF-8")
    # Joining files leaves marks in the middle, and DOS editors end a file with Ctrl-Z.
    return re.sub(r"\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def read_table(path: str | Path, *, header: bool = False, comments: str = "#") -> list[Row]:
    """The lines that hold data, split at spaces, tabs, commas or semicolons. A file with none is refused.

    `#` starts a comment, and double quotes keep a field together. With `header`, a first line of column names is
    dropped: one with no number in it and at least as many fields as some line of data. A line that
    begins with any character of `comments` is one too.
    """
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if error := _SPREADSHEET_ERROR.match(line):  # It would pass for a comment.
            raise Row(Path(path), number, ()).error(f"field 1 is the spreadsheet error {error[1]}")
        row = _split(Path(path), number, "" if line.lstrip().startswith(tuple(comments)) else line)
        if row.fields and row.fields != ("sep=",) and not line.startswith("```"):
            rows.append(row)
    if header and len(rows) > 1 and _is_header(rows[0], rows[1:]):
        del rows[0]
    if not rows:
        raise InputError(f"{path} holds no data")
    return rows


def _is_header(first: Row, rest: list[Row]) -> bool:
    return not _has_number(first) and _has_number(rest[0]) and any(len(row) <= len(first) for row in rest)


def _has_number(row: Row) -> bool:
    return any(row.is_number(index) for index in range(len(row)))


def _split(path: Path, number: int, line: str) -> Row:
    blank = Row(path, number, ())
    data = _BEFORE_COMMENT.match(line)
    line = data.group() if data and not line.lstrip().startswith('"#') else ""
    if _UNDECODED.search(line):
        raise blank.error("this is not UTF-8 text; save the file as UTF-8")
    unquoted = re.sub(_QUOTED, "_", line)
    if '"' in unquoted:
        raise blank.error("a quotation mark is not closed")
    # A semicolon that only ends the line, as in a MATLAB matrix, separates nothing.
    line, unquoted = (text.rstrip().rstrip(",; \t") for text in (line, unquoted))
    separator = ";" if ";" in unquoted else ","
    if re.search(rf"(^|{separator})\s*{separator}", unquoted):
        raise blank.error("a field is empty")
    fields = re.findall(rf'{_QUOTED}|[^\s"{separator}]+', line)
    fields = [field[1:-1].replace('""', '"').strip() if field.startswith('"') else field for field in fields]
    return Row(path, number, tuple(fields) if any(fields) else (), decimal_comma=separator == ";")
