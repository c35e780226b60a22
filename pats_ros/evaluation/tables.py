"""Figures as Markdown tables, which also read well in a terminal."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Column:
    key: str
    title: str
    decimals: int | None = 1
    """None for a column of text."""

    def cell(self, value: Any) -> str:
        if self.decimals is None:
            return "".join(letter if letter.isprintable() else " " for letter in str(value)).replace("|", "\\|")
        return "-" if value is None or math.isnan(value) else f"{value:.{self.decimals}f}"


def format_table(columns: Sequence[Column], rows: Sequence[Mapping[str, Any]]) -> str:
    """Text is aligned left and numbers right. A figure that does not apply is a dash."""
    padded = []
    for column in columns:
        cells = [column.title, *(column.cell(row.get(column.key)) for row in rows)]
        width = max(3, *map(len, cells))
        is_text = column.decimals is None
        cells.insert(1, "-" * (width - 1) + ("-" if is_text else ":"))
        padded.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*padded, strict=True))
