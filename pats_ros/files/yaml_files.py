"""YAML as users save it."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from pats_ros.errors import InputError
from pats_ros.files.tables import read_text

UNDECODED = "\N{REPLACEMENT CHARACTER}"
"""Stands for each byte that is not UTF-8, which is harmless in a comment."""


def read_yaml(path: str | Path, parse: Callable[[str], Any] = yaml.safe_load) -> Any:
    """What `parse` makes of the file's text. A syntax error is an InputError that names the line."""
    try:
        return parse(re.sub("[\udc80-\udcff]", UNDECODED, read_text(path)))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{path}{f', line {mark.line + 1}' if mark else ''}: not valid YAML: {problem}") from error
