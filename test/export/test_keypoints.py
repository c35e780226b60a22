import numpy as np

from pats_ros.export.keypoints import merge_keypoints
from pats_ros.matching.matches import Matches


def matches(points0, points1, confidence):
    return Matches(*map(np.float32, (points0, points1, confidence, confidence)))


def test_pairs_share_a_keypoint_at_the_weighted_mean():
    found = {
        ("a", "b"): matches([[1, 1]], [[20, 20]], [0.75]),
        ("b", "c"): matches([[50, 50], [22, 20]], [[9, 9], [30, 30]], [1, 0.25]),
        ("c", "d"): Matches.empty(),
    }
    graph = merge_keypoints("abcde", found, cell=4)
    shared = graph.links["a", "b"].indices[0, 1]
    np.testing.assert_allclose(graph.keypoints["b"][shared], [20.5, 20], atol=1e-4)
    np.testing.assert_allclose(graph.keypoints["c"][dict(graph.links["b", "c"].indices)[shared]], [30, 30])
    assert graph.keypoints["d"].shape == graph.keypoints["e"].shape == graph.links["c", "d"].indices.shape == (0, 2)


def test_of_matches_that_meet_in_a_keypoint_the_most_confident_stays():
    found = matches([[1, 1], [9, 1], [17, 1]], [[1, 1], [2, 1], [9, 9]], [0.5, 0.9, 0.1])
    graph = merge_keypoints("ab", {("a", "b"): found}, cell=4)
    np.testing.assert_allclose(graph.keypoints["a"][graph.links["a", "b"].indices[:, 0]], [[9, 1], [17, 1]])
