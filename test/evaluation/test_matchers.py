import numpy as np
import pytest

from pats_ros.evaluation import metrics
from pats_ros.evaluation.matchers import CachedMatcher, MatcherSpec, installed_peers
from support.posed_views import K, motion, render


@pytest.mark.parametrize("name", installed_peers())
def test_a_peer_finds_true_matches_and_none_in_blank_or_tiny_images(name):
    matcher = MatcherSpec(name).build()
    matches = matcher.match(render(0), np.dstack([render(1)] * 3))
    distance = metrics.epipolar_distance(matches.points0, matches.points1, K, K, motion(0, 1))
    assert len(matches) > 100 and np.median(distance) < 1.5
    assert len(matcher.match(render(0), np.zeros((240, 320), np.uint8))) < 10
    assert len(matcher.match(render(0)[:1], render(1))) == 0


def test_the_cache_tells_pairs_apart_and_heals_a_damaged_entry(tmp_path, monkeypatch):
    first = CachedMatcher(MatcherSpec("orb"), tmp_path).match(render(0), render(1))
    next(tmp_path.iterdir()).write_bytes(b"PK")
    assert len(CachedMatcher(MatcherSpec("orb"), tmp_path).match(render(0), render(1))) == len(first)
    CachedMatcher(MatcherSpec("orb"), tmp_path).match(render(1), render(0))
    CachedMatcher(MatcherSpec("sift"), tmp_path).match(render(0), render(1))
    assert len(list(tmp_path.iterdir())) == 3

    monkeypatch.delattr(MatcherSpec, "build")
    again = CachedMatcher(MatcherSpec("orb"), tmp_path).match(render(0), render(1))
    np.testing.assert_array_equal(again.points1, first.points1)
