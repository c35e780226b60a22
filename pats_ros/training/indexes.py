"""Reads LoFTR's index files, which hold pickled NumPy objects, without running any code from them."""

from __future__ import annotations

import pickle
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from pats_ros.errors import InputError

_ARRAY = np.zeros(1).__reduce__()[0]
_ALLOWED = {
    "_reconstruct": _ARRAY,
    "ndarray": np.ndarray,
    "dtype": np.dtype,
    "scalar": np.float64(0).__reduce__()[0],
    "_frombuffer": np.zeros(1).__reduce_ex__(5)[0],
}


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _ALLOWED:
            return _ALLOWED[name]
        raise pickle.UnpicklingError(f"it refers to {module}.{name}, which is not array data")


def _member(file: IO[bytes]) -> Any:
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    if read_header(file)[2].hasobject:
        return _ArraysOnly(file).load()
    file.seek(0)
    return formats.read_array(file)


def read_index(path: Path, *required: str) -> dict[str, Any]:
    """The arrays of an .npz archive, or of a pickled dictionary that is named like one."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                index = {name.removesuffix(".npy"): _member(archive.open(name)) for name in archive.namelist()}
        else:
            with path.open("rb") as file:
                index = dict(_ArraysOnly(file).load())
    except (OSError, EOFError, ValueError, TypeError, pickle.UnpicklingError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a readable index: {error}") from error
    if missing := [name for name in required if name not in index]:
        raise InputError(f"{path} lacks {', '.join(missing)}")
    return index
