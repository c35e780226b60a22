"""Array types, and the check that callers' numbers pass on their way in."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pats_ros.errors import InputError

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


def as_floats(values: ArrayLike, name: str) -> Floats:
    """A float64 copy."""
    try:
        return np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers") from error


def finite_matrix(values: ArrayLike, size: int, name: str) -> Floats:
    """A square matrix, given as one or row by row as in ROS messages."""
    matrix = as_floats(values, name)
    if matrix.shape not in ((size, size), (size * size,)):
        raise InputError(f"{name} must be {size}x{size}, not of shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity")
    return matrix.reshape(size, size)


def homogeneous(points: NDArray[np.floating]) -> Floats:
    """(N, 2) to (N, 3), with a last column of ones."""
    return np.column_stack([points, np.ones(len(points))])


def lengths(vectors: Floats) -> Floats:
    """(N,) lengths of (N, D) vectors."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
