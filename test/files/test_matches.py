from dataclasses import replace

import numpy as np
import pytest

from pats_ros.errors import InputError
from pats_ros.files import read_matches, write_matches
from pats_ros.matching.matches import Matches

MATCHES = Matches(*map(np.float32, ([[1, 2], [3.25, 4]], [[5, 6], [7, 8.1]], [0.5, 1], [2, 0.25])))


@pytest.mark.parametrize("matches", [MATCHES, replace(MATCHES, ambiguous=True), Matches.empty()])
def test_an_archive_reads_back_exactly(tmp_path, matches):
    write_matches(tmp_path / "m.npz", matches)
    for name, array in vars(read_matches(tmp_path / "m.npz")).items():
        np.testing.assert_array_equal(array, getattr(matches, name), strict=True)


def test_csv_has_a_row_a_match(tmp_path):
    write_matches(tmp_path / "m.csv", MATCHES, np.array([True, False]))
    lines = (tmp_path / "m.csv").read_text().splitlines()
    assert lines[:2] == ["x0,y0,x1,y1,confidence,scale,inlier,format_version", "1,2,5,6,0.5,2,1,1"]


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "m.npz", format_version=2)
    with pytest.raises(InputError, match="format version 2"):
        read_matches(tmp_path / "m.npz")
