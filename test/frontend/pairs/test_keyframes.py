from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from pats_ros import InputError
from pats_ros.frontend.pairs import keyframe_cache as keyframes
from pats_ros.frontend.pairs.keyframe_cache import KeyframeStore
from pats_ros.frontend.pairs.prepared import Prepared
from pats_ros.geometry import Status
from pats_ros.sensors.frame import Frame

ENCODER = SimpleNamespace(preset="fast", encode=lambda image: SimpleNamespace(nbytes=300_000))


def frame(number, size=100_000):
    return Frame(np.zeros((size // 100, 100), np.uint8), id=number)


def use(store, number):
    found = store.get(number)
    if isinstance(found, Prepared):
        found.features(ENCODER)
        store.account(found)
    return found


def test_the_longest_unused_goes_first_and_is_remembered():
    store = KeyframeStore(350_000)
    for number in (0, 1, 2):
        store.add(frame(number))
    store.get(0)
    store.add(frame(3))
    assert [number in store for number in range(4)] == [True, False, True, True] and store.evicted == 1
    assert store.knows(1) and not store.knows(9)
    status, reason = store.get(1)
    assert status == Status.UNKNOWN_KEYFRAME and "evicted" in reason


def test_features_go_before_images():
    store = KeyframeStore(1_000_000)
    for number in range(3):
        store.add(frame(number))
    used = [use(store, number) for number in range(3)]
    assert len(store) == 3 and [each.computed_bytes for each in used] == [0, 300_000, 300_000]
    store.resize(250_000)
    assert len(store) == 2 and 200_000 < store.nbytes <= 250_000


def test_an_id_sent_again_replaces_the_image_and_its_features():
    store = KeyframeStore(1_000_000)
    store.add(frame(1))
    before, old = store.nbytes, use(store, 1)
    store.add(newer := frame(1))
    store.account(old)
    assert store.get(1).frame is newer and store.nbytes == before


def test_a_keyframe_larger_than_the_store_is_refused_and_evicts_nothing():
    store = KeyframeStore(250_000)
    store.add(frame(1))
    with pytest.raises(InputError, match="keyframe_store_mb"):
        store.add(frame(2, 300_000))
    assert 1 in store and store.get(2)[0] == Status.BAD_INPUT


def test_the_memory_of_lost_ids_is_bounded():
    store = KeyframeStore(1000)
    for number in range(keyframes.REMEMBERED + 1):
        store.refuse(number, "broken")
    assert not store.knows(0) and store.knows(1)


def test_the_bound_holds_under_random_use_from_several_threads():
    store = KeyframeStore(2_000_000)

    def work(seed):
        for action, number, size in np.random.default_rng(seed).integers(1, (5, 30, 4), (500, 3)).tolist():
            if action == 1:
                store.refuse(number, "broken")
            elif action == 2:
                use(store, number)
            else:
                store.add(frame(number, 100_000 * size))
            assert 0 <= store.nbytes <= 2_000_000

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    store.resize(0)
    assert (len(store), store.nbytes) == (0, 0)


def test_a_request_waits_for_an_id_that_is_unknown_or_evicted_until_it_comes():
    store = KeyframeStore(150_000)
    store.add(frame(1))
    store.add(frame(2))
    evicted, stored, unknown = (store.watch(number) for number in (1, 2, 3))
    assert (evicted(), stored(), unknown()) == (False, True, False)
    store.add(frame(1))
    store.refuse(3, "broken")
    assert (evicted(), stored(), unknown()) == (True, False, True)


def test_a_refusal_is_given_at_once_and_later_requests_wait_for_another_try():
    store = KeyframeStore(150_000)
    store.refuse(1, "broken")
    early = store.watch(1)
    store.get(1)
    late = store.watch(1)
    assert early() and not late()
    store.refuse(1, "broken again")
    assert late()


def test_revisions_count_each_sending_of_an_id_across_evictions_and_refusals():
    store = KeyframeStore(150_000)
    store.add(frame(1), sent=5)
    store.add(frame(2), sent=6)
    with pytest.raises(InputError):
        store.add(frame(1, 200_000), sent=7)
    assert (store.arrival(1).revision, store.arrival(1).sent) == (2, 7)
    store.add(frame(1), sent=8)
    assert [(store.arrival(number).revision, store.arrival(number).sent) for number in (1, 2)] == [(3, 8), (1, 6)]


def test_releasing_frees_every_feature_and_keeps_every_image():
    store = KeyframeStore(2_000_000)
    for number in range(2):
        store.add(frame(number))
    images, used = store.nbytes, [use(store, number) for number in range(2)]
    store.release()
    assert store.nbytes == images and len(store) == 2 and not any(each.computed_bytes for each in used)


def test_a_long_frame_id_counts_towards_the_bound():
    store = KeyframeStore(350_000)
    for number in range(3):
        store.add(Frame(np.zeros((2, 2), np.uint8), id=number, frame_id="x" * 150_000))
    assert len(store) == 2


def test_an_id_that_has_come_back_is_not_forgotten_with_the_lost_ones(monkeypatch):
    monkeypatch.setattr(keyframes, "REMEMBERED", 2)
    store = KeyframeStore(350_000)
    store.refuse(0, "broken")
    store.add(frame(0))
    for number in (1, 2, 3):
        store.refuse(number, "broken")
    assert store.arrival(0).revision == 2 and not store.knows(1)
