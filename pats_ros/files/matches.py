"""Saved matches: a NumPy archive or a CSV file, each with a format version."""

from __future__ import annotations

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError
from pats_ros.files.atomic import atomic_file
from pats_ros.matching.matches import Matches

FORMAT_VERSION = 1
_FIELDS = ("points0", "points1", "confidence", "scale")


def check_matches_name(path: str | Path) -> None:
    """Refuse a name that `write_matches` could not choose a format for."""
    if Path(path).suffix.lower() not in (".npz", ".csv"):
        raise InputError(f"cannot write {path}: its name must end in .npz or .csv")


def write_matches(path: str | Path, matches: Matches, inliers: NDArray[np.bool_] | None = None) -> None:
    """Write matches atomically, in the format that the name's suffix says."""
    check_matches_name(path)
    arrays: dict[str, Any] = {name: getattr(matches, name) for name in _FIELDS}
    if inliers is not None:
        arrays["inliers"] = inliers
    with atomic_file(path) as draft, draft.open("wb") as file:
        if draft.suffix.lower() == ".npz":
            np.savez(file, format_version=FORMAT_VERSION, ambiguous=matches.ambiguous, **arrays)
            return
        # The version is a column, because not every CSV reader skips comments.
        header = f"x0,y0,x1,y1,confidence,scale,{'inlier,' if inliers is not None else ''}format_version"
        table = np.column_stack([*arrays.values(), np.full(len(matches), FORMAT_VERSION)])
        np.savetxt(file, table, fmt="%.9g", delimiter=",", header=header, comments="")


def read_matches(path: str | Path) -> Matches:
    """Read an `.npz` file that `write_matches` or `pats match` wrote."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if version <= FORMAT_VERSION:
                arrays = {name: archive[name] for name in _FIELDS}
                return Matches(**arrays, ambiguous=bool(archive.get("ambiguous", False)))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read matches from {path}: {error}") from error
    raise InputError(f"{path} has format version {version}; this release reads up to {FORMAT_VERSION}")
