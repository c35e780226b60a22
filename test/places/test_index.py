import numpy as np

from pats_ros.places.appearance import CODE_BYTES, MOST_CODES, VECTOR_WIDTH
from pats_ros.places.index import VectorIndex


def test_the_index_agrees_with_a_plain_search_while_vectors_come_and_go():
    rng, index = np.random.default_rng(0), VectorIndex()
    vectors = dict(enumerate(rng.standard_normal((200, VECTOR_WIDTH), np.float32)))
    queries = rng.standard_normal((3, VECTOR_WIDTH), np.float32)
    for id, vector in vectors.items():
        index.add(id, vector)
    for id in rng.permutation(200).tolist():
        ranked = sorted(vectors, key=lambda each: -(queries @ vectors[each]).max())
        expected = [(each, (queries @ vectors[each]).argmax()) for each in ranked[1:6]]
        assert index.nearest(queries, 5, without=[ranked[0], "unknown"]) == expected
        index.remove(id)
        del vectors[id]
    assert index.nearest(queries, 5) == []


def test_a_keyframe_takes_under_16_kb_of_index():
    assert 4 * VECTOR_WIDTH + VECTOR_WIDTH // 8 + MOST_CODES * CODE_BYTES < 16_000


def test_a_rough_search_of_a_large_map_finds_what_is_alike_after_removals():
    rng, index = np.random.default_rng(0), VectorIndex()
    vectors = rng.standard_normal((2000, VECTOR_WIDTH), np.float32)
    for id, vector in enumerate(vectors):
        index.add(id, vector)
    for id in range(0, 2000, 2):
        index.remove(id)
    wanted = [1999, 1001, 3, 1501]
    queries = vectors[wanted] + 3 * rng.standard_normal((4, VECTOR_WIDTH), np.float32)
    assert index.roughly_nearest(queries, 4) == index.nearest(queries, 4)
    assert sorted(index.roughly_nearest(queries, 4)) == sorted(zip(wanted, range(4), strict=True))
