"""What is learned about an encoder's descriptors: a whitening, and the words that sum a picture up."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pats_ros.places.archive import read_archive, refusing, write_archive
from pats_ros.places.cells import Singles

SHIPPED = Path(__file__).parent / "vocabulary.safetensors"
FORMAT, VERSION = "pats_ros vocabulary", 1

WORDS, WORD_WIDTH, CODE_WIDTH = 64, 32, 64
"""How many words there are, and how many of the steadiest directions choose a word and describe a cell."""

_SAME_ENCODER, _RELATED_ENCODER = 0.995, 0.5
"""The likeness of two fingerprints. Fine-tuning leaves about 0.8 of it, and unrelated encoders have none."""


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """It belongs to the encoder whose `fingerprint` it has."""

    mean: Singles
    """(C,)"""
    whitening: Singles
    """(C, CODE_WIDTH) the directions that tell places apart best, for how much light and viewpoint move them, first."""
    words: Singles
    """(WORDS, WORD_WIDTH)"""
    fingerprint: Singles

    def __post_init__(self) -> None:
        shapes = self.whitening.shape, self.words.shape, self.fingerprint.shape[1:]
        if shapes != ((*self.mean.shape, CODE_WIDTH), (WORDS, WORD_WIDTH), self.mean.shape):
            raise ValueError("its vocabulary has the wrong shape")

    def suits(self, fingerprint: Singles) -> bool:
        """Whether it was made for the encoder with this fingerprint."""
        return self._likeness(fingerprint) > _SAME_ENCODER

    def carried_over(self, fingerprint: Singles) -> Vocabulary | None:
        """The same words for an encoder that is this one's, or was fine-tuned from it. None for any other."""
        return replace(self, fingerprint=fingerprint) if self._likeness(fingerprint) > _RELATED_ENCODER else None

    def _likeness(self, fingerprint: Singles) -> float:
        if fingerprint.shape != self.fingerprint.shape:
            return 0.0
        return float((unit(fingerprint - self.mean) * unit(self.fingerprint - self.mean)).sum(1).mean())

    def arrays(self) -> dict[str, Singles]:
        """As a file holds it."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]]) -> Vocabulary:
        """From a file's arrays, among which there may be others."""
        return cls(*(arrays[field.name] for field in fields(cls)))

    def save(self, path: Path) -> None:
        """Write it atomically."""
        write_archive(path, FORMAT, VERSION, self.arrays())

    @classmethod
    def load(cls, path: Path) -> Vocabulary:
        """Read what `save` wrote."""
        with refusing(path, FORMAT):
            return cls.from_arrays(read_archive(path, FORMAT, VERSION))


def unit(vectors: Singles) -> Singles:
    """Each along the last axis with length 1. Zero stays zero."""
    return np.asarray(vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors)[..., None] + np.float32(1e-12)))


def nearest_words(points: Singles, words: Singles) -> NDArray[np.intp]:
    """(N,) the index of the word that is closest to each point."""
    return np.asarray((points @ words.T - (words**2).sum(1) / 2).argmax(1))
