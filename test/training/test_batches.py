from dataclasses import replace

import numpy as np
import pytest

from pats_ros import InputError
from pats_ros.training.batches import Draws, Pairs
from pats_ros.training.recipe import Schedule
from pats_ros.training.sources import open_sources


def test_workers_make_the_pairs_that_the_process_itself_would(photos):
    pairs = Pairs(open_sources([photos], [], [], [])[0], (96, 96), 2.0, (1,))
    for own, made in zip(pairs.load([3, 0, 7], 0), pairs.load([3, 0, 7], 1), strict=True):
        np.testing.assert_array_equal(own.image1, made.image1)


def test_a_bad_file_that_a_worker_meets_is_named_in_one_line(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.png").write_text("no image")
    with pytest.raises(InputError, match=r"^\S+a.png is not a readable image$"):
        next(Pairs(open_sources([tmp_path], [], [], [])[0], (96, 96), 2.0, (1,)).load([0], 1))


@pytest.mark.parametrize("reuse", [1, 4])
def test_each_pair_is_loaded_once_and_a_resumed_run_draws_the_same(reuse):
    draws = Draws(Schedule(steps=200, pairs=3, reuse=reuse, pool=20), 0, (0,))
    drawn = [index for step in range(200) for index in draws.at(step)]
    assert list(draws) == list(dict.fromkeys(drawn))
    assert len(drawn) / len(set(drawn)) == pytest.approx(reuse, rel=0.1)
    assert list(replace(draws, first=150)) == list(dict.fromkeys(drawn[450:]))
