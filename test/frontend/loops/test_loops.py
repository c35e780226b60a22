from dataclasses import replace

import cv2
import numpy as np
import pytest
from skimage import data

from pats_ros import InputError, LoopDetector
from pats_ros.frontend.loops.search import LoopSearch
from pats_ros.frontend.navigation import Navigator
from pats_ros.frontend.settings import Settings
from pats_ros.geometry import Gates, PoseKind, inverse
from pats_ros.mapping.builder import BACKLOG
from support.room import errors, pose
from support.tour import LAP, frame, matcher, tracked, view, where

TOUR = tuple(range(LAP + 3))


def searcher(gap=4, **options):
    return LoopSearch(LoopDetector(matcher(), any_roll=False, **options), gap)


def drain(search):
    closures = []
    while search.pending:
        before = len(matcher().pairs)
        closures += search.step()
        assert len(matcher().pairs) <= before + 1
    return closures


def follow(search, results):
    return [closure for result in results for closure in (search.track(result), drain(search))[1]]


def send(search, stops, first_id=0):
    for number, stop in enumerate(stops, first_id):
        search.send(frame(number, stop))
    return drain(search)


def pairs(closures):
    return [(each.result.view0.id, each.result.view1.id) for each in closures]


def test_a_lap_is_closed_by_true_loops_and_recent_keyframes_are_none():
    closures = follow(searcher(gap=0), tracked(TOUR))
    assert {(0, LAP), (1, LAP + 1), (2, LAP + 2)} <= set(pairs(closures))
    for closure, (old, new) in zip(closures, pairs(closures), strict=True):
        degrees, _, metres = errors(closure.result.pose.pose_1_in_0, inverse(where(old)) @ where(new))
        assert new - old >= LAP - 3 and degrees < 2 and metres < 0.1
        assert closure.result.view0 == frame(old, old).view and not (closure.sent or closure.earlier or closure.joins)


def test_a_copy_of_the_room_five_metres_on_is_no_loop():
    results, search = list(tracked(TOUR)), searcher()
    results[6] = replace(results[6], pose=replace(results[6].pose, pose_1_in_0=results[6].pose.pose_1_in_0 @ pose(5)))
    assert follow(search, results) == [] and search.counts["against the odometry"] >= 3


def test_without_odometry_a_loop_waits_for_a_neighbour():
    search = searcher()
    assert send(search, (0, 1, 2, 5, 6, 7, 8, LAP + 1)) == []
    closures = send(search, [LAP + 2], 8)
    assert pairs(closures) == [(1, 7), (2, 8)] and all(each.sent for each in closures)


def test_a_lone_look_alike_is_no_loop_however_often_it_is_sent():
    search = searcher()
    assert send(search, (0, 1, 2, 5, 6, 7, 8, LAP + 1, LAP + 1, 10)) == [] and search.counts["unsupported"] == 2


def test_one_poster_on_two_walls_is_no_loop():
    # This poster only shifts, so the check of a single pair would already refuse it.
    search = searcher(gap=2, gates=Gates(min_agreement=0))
    poster = cv2.resize(data.stereo_motorcycle()[0], (240, 200), interpolation=cv2.INTER_AREA)
    for number, (stop, left) in enumerate([(0, 60), (1, 150), (4, None), (5, None), (7, 90), (8, 180)]):
        image, depth = (each.copy() for each in view(stop))
        if left:
            image[80:280, left : left + 240], depth[80:280, left : left + 240] = poster, 1.0
        search.send(replace(frame(number, stop), image=image, depth=depth))
    assert drain(search) == [] and search.counts["unsupported"] == 2


def test_two_distant_places_that_fit_equally_are_refused():
    detector = LoopDetector(matcher(), any_roll=False)
    for number, stop in enumerate((1, 2, 5, 6, 7, 8, 1, 2)):
        detector.add(number, view(stop)[0], frame(0, 0).camera, view(stop)[1])
    search = LoopSearch(detector)
    assert send(search, (LAP + 1, LAP + 2), 20) == [] and search.counts["ambiguous"] == 2


def test_two_visits_that_a_loop_has_joined_are_one_place():
    search = searcher(gap=3)
    assert len(send(search, (1, 2, 5, 6, 7, 1, 2, 9, 10, 11))) == 2
    assert [new for _, new in pairs(send(search, (LAP + 1, LAP + 2), 20))] == [20, 21]


def test_a_lost_track_is_found_again():
    joined = follow(searcher(gap=8), tracked((0, 1, 2, 3, 4, 5, 6, None, LAP + 1, LAP + 2), tracking=False))
    assert pairs(joined) == [(1, 8)] and joined[0].joins


def test_the_navigator_of_earlier_releases_still_gives_odometry_and_loops():
    settings = Settings(mode="sequence", loop_detection=True, loop_preset="fast", loop_any_roll=False)
    navigator, closures = Navigator(matcher(), settings), []
    for result in tracked(TOUR):
        assert navigator.follow(result)
        navigator.loops.track(result)
        while navigator.loops.pending:
            closures += navigator.step()
    assert (1, LAP + 1) in pairs(closures)


def test_a_saved_map_is_recognized_although_ids_start_again(tmp_path):
    yesterday, today = searcher(), searcher()
    follow(yesterday, tracked(TOUR)[:4])
    yesterday.save(tmp_path / "map")
    today.load(tmp_path / "map")
    assert today.last_id == 4
    closures = follow(today, tracked((LAP + 1, LAP + 2)))
    assert pairs(closures) == [(1, 0), (2, 1)] and all(each.earlier for each in closures)
    assert closures[0].result.view0 == frame(1, 1).view and closures[0].result.pose.kind == PoseKind.METRIC
    today.save(tmp_path / "map")
    (tmp_path / "cut").write_bytes((tmp_path / "map").read_bytes()[:-1])
    with pytest.raises(InputError, match="cut is truncated"):
        today.load(tmp_path / "cut")
    assert len(today.detector) == len(LoopDetector.load(tmp_path / "map", matcher())) == 7


def test_sent_keyframes_and_a_sequence_do_not_meet():
    search = searcher()
    follow(search, tracked(TOUR)[:3])
    assert send(search, (LAP + 1, LAP + 2), 1) == [] and len(search.detector) == 6


def test_a_loop_that_agrees_with_the_odometry_waits_for_no_neighbour_even_in_a_full_map():
    search = searcher(memory_mb=1.1)
    closures = follow(search, tracked(TOUR)[: LAP - 1])
    assert search.counts["dropped"] >= 2 and search.detector.nbytes <= 1.1 * 2**20
    assert pairs(closures)[-1] == (0, LAP - 1) and not search.counts["unsupported"] and not closures[0].joins


def test_a_search_that_falls_behind_skips_old_keyframes_and_still_remembers_them():
    search = searcher()
    for result in tracked(TOUR):
        search.track(result)
    assert (2, LAP + 2) in pairs(drain(search))
    assert search.counts["searched"] <= BACKLOG + 1 and len(search.detector) == len(TOUR)


def test_keyframes_that_cannot_be_used_are_counted_or_named_and_the_next_one_works():
    search = searcher()
    with pytest.raises(InputError, match="all black"):
        search.send(frame(1, 0), np.zeros((3, 4), bool))
    search.send(replace(frame(2, 0), camera=None))
    search.send(frame(3, 0))
    assert drain(search) == [] and list(search.detector) == [3]
    assert search.counts["not remembered: uncalibrated"] == 1
