import numpy as np
import pytest

from pats_ros.geometry import inverse
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.content import Content
from pats_ros.mapping.loops.closer import Closer
from pats_ros.mapping.map import Edge, Keyframe, Kind, Map, Origin, Session
from pats_ros.mapping.optimization.pose_graph import PoseGraph
from pats_ros.mapping.storage.store import Store
from pats_ros.sensors.extrinsics import FORWARD
from pats_ros.sensors.frame import View
from support.estimates import NOISE, Robot, in_map, metres_off
from support.room import LAP, errors, on_lap, pose

DRIFT = pose(x=0.008, y=0.006, yaw=0.25)


def test_the_first_frame_is_at_the_origin_before_the_mapper_has_said_anything():
    robot = Robot()
    _, first = robot.follower.follow(robot.tracker.at(3), FORWARD)
    np.testing.assert_allclose(first.pose, FORWARD, atol=1e-12)


def test_a_loop_takes_the_drift_out_of_the_pose_and_of_the_whole_lap():
    robot = Robot(drift=DRIFT)
    before = robot.visit(*range(LAP - 3))
    after = robot.visit(*range(LAP - 3, LAP + 1))
    assert metres_off(before, LAP - 4) > 0.06 and metres_off(after, LAP) < 0.015
    assert np.trace(after.covariance) < np.trace(before.covariance) / 3
    assert errors(robot.map[LAP // 2 + 1].pose, in_map(LAP // 2))[0] < 0.5 and robot.loops
    np.testing.assert_array_equal(robot.map[1].pose, FORWARD)


def test_after_a_loss_there_is_no_pose_until_a_loop_makes_the_segments_one():
    robot = Robot()
    robot.visit(0, 1, 2, 3)
    robot.tracker.lose()
    assert robot.visit(7, 6) is None and len(robot.map.parts()) == 2
    assert metres_off(robot.visit(5, 4, 3.3), 3.3) < 0.03 and len(robot.map.parts()) == 1
    assert metres_off(robot.map[5].pose, 7) < 0.05 and robot.loops[0].joins


def test_a_start_of_one_keyframe_does_not_keep_the_robot_from_having_a_pose():
    robot = Robot()
    robot.visit(0)
    robot.tracker.lose()
    assert metres_off(robot.visit(6, 7), 7, origin=6) < 1e-6


def test_without_a_scale_there_are_loops_and_no_pose():
    robot = Robot(metric=False)
    assert robot.visit(*range(LAP + 3)) is None and robot.loops


@pytest.mark.parametrize("stop", [0.4, 5.5, LAP + 9])
def test_a_robot_that_stands_finds_itself_from_one_keyframe(room, stop):
    assert metres_off(Robot(room, update=False).visit(stop), stop) < 0.03


def test_localization_corrects_the_drift_and_moves_no_keyframe_of_the_map(room):
    robot = Robot(room, DRIFT, update=False)
    saved = {key: each.pose for key, each in robot.map.keyframes.items()}
    assert max(metres_off(robot.visit(stop), stop) for stop in range(LAP + 2, 2 * LAP)) < 0.03
    assert all(robot.map[key].pose is each for key, each in saved.items())
    assert len(robot.map) <= LAP + 6


def test_a_robot_that_is_carried_away_is_found_again(room):
    robot = Robot(room, update=False)
    robot.visit(1.2, 2.2)
    robot.tracker.lose()
    assert metres_off(robot.visit(8.3), 8.3) < 0.03
    # Now the lens is covered, and the wheels say that the robot stands.
    assert metres_off(robot.visit(3.3, believed=8.3), 3.3) < 0.03 and robot.mapper.counts["relocalized"] == 1


def test_a_wrong_pose_that_nothing_warned_of_is_given_up_once_the_map_fails_to_appear(room):
    robot = Robot(room, update=False)
    robot.visit(1.2)
    robot.tracker.last = 8.2, robot.tracker.last[1]
    assert metres_off(robot.visit(9.2), 9.2) > 0.3
    assert metres_off(robot.visit(10.2), 10.2) < 0.03


def twin_rooms(path):
    """A map with a copy of the room ten metres to its left."""
    store = Store(path, writable=True)
    map, shift, twins = store.map, pose(y=10), {}
    originals, edges = list(map.keyframes.values()), map.edges()
    session = type(originals[0].session)("twin")
    for each in originals:
        content = Content(store.content(each).place)
        twin = Keyframe(100 + each.key, each.view, session, Origin.METRIC, shift @ each.pose, content)
        twin.vector, twins[each] = store.vectors[each.key], map.add(twin)
    for edge in edges:
        map.connect(Edge(twins[edge.start], twins[edge.end], edge.motion, edge.kind), move=False)
    first = originals[0]
    map.connect(Edge(first, twins[first], Motion(inverse(first.pose) @ twins[first].pose, NOISE), Kind.ODOMETRY))
    store.flush()
    store.close()
    return shift


def test_of_two_rooms_that_look_the_same_a_hint_chooses_and_a_later_one_corrects(room):
    shift, robot = twin_rooms(room), Robot(room, update=False)
    assert robot.visit(4.2) is None and robot.mapper.counts["ambiguous"] == 1
    for place in (shift, np.eye(4)):
        robot.mapper.hint(Motion(place @ in_map(4.2) @ pose(x=0.4, yaw=15), np.diag([0.25, 0.25, 0, 0, 0, 0.07])))
        assert metres_off(inverse(place) @ robot.settle().pose, 4.2) < 0.03


def test_a_wrong_hint_does_no_harm(room):
    robot = Robot(room, update=False)
    robot.mapper.hint(Motion(in_map(11), NOISE))
    assert metres_off(robot.visit(4.2), 4.2) < 0.03


def test_a_second_visit_merges_into_the_map_and_adds_only_what_is_new(tmp_path):
    path, first = tmp_path / "room.map", Robot(tmp_path / "room.map")
    first.visit(*range(4))
    first.mapper.close()
    sizes = []
    for _ in range(2):
        robot = Robot(path, DRIFT)
        assert metres_off(robot.visit(*range(LAP + 1, LAP + 6)), LAP + 5) < 0.06
        robot.mapper.close()
        map = Store(path).map
        sizes.append(len(map))
        assert len(map.parts()) == 1 and set(range(1, 5)) <= set(map.keyframes)
    assert sizes == [4 + 2] * 2


def test_going_to_and_fro_does_not_grow_the_map():
    robot, there_and_back = Robot(drift=DRIFT, gap=2), (1, 2, 3, 2, 1, 0)
    robot.visit(0, *there_and_back * 2)
    keyframes, edges = len(robot.map), len(robot.map.edges())
    assert metres_off(robot.visit(*there_and_back), 0) < 0.02
    assert len(robot.map) <= keyframes <= 5 + 6 and len(robot.map.edges()) <= edges + 2


@pytest.mark.parametrize("wrong", [pose(x=1.5), pose(yaw=40)])
def test_a_false_loop_is_refused_and_one_that_got_in_bends_nothing(room, wrong):
    store = Store(room)
    map, closer = store.map, Closer(store, False, lambda: np.errstate())
    loop = Edge(map[3], map[10], Motion(inverse(on_lap(2)) @ on_lap(9) @ wrong, NOISE / 10), Kind.LOOP)
    assert not closer.close(loop) and map.edge(3, 10) is None
    map.connect(loop)
    graph = PoseGraph(map, list(map.keyframes.values()))
    graph.solve()
    graph.apply()
    assert max(metres_off(map[stop + 1].pose, stop) for stop in range(LAP)) < 0.02


def test_without_a_file_the_cap_drops_keyframes_and_the_rest_stay_connected():
    robot = Robot(memory_mb=0.7)
    assert metres_off(robot.visit(*range(12)), 11) < 0.02
    state = robot.mapper.state()
    assert state.nbytes <= 0.7 * 2**20 and state.keyframes < 12 and "map_memory_mb" in state.warnings[0]
    keys = list(robot.map.keyframes)
    assert errors(robot.map.motion(keys[0], keys[-1]).pose, inverse(on_lap(keys[0] - 1)) @ on_lap(11))[2] < 0.02


def test_a_keyframe_that_never_came_does_not_cut_the_map_in_two():
    robot = Robot()
    robot.visit(0, 1, 2)
    robot.follower.follow(robot.tracker.at(3), FORWARD)
    assert metres_off(robot.visit(4), 4) < 1e-3 and len(robot.map.parts()) == 1


def test_rounding_errors_do_not_grow_along_a_chain():
    map, session, step = Map(), Session(""), Motion(pose(0.1, 0, 0.5, 7, 3, 1))
    last = map.add(Keyframe(0, View(), session, Origin.METRIC, np.eye(4)))
    for key in range(1, 200):
        new = map.add(Keyframe(key, View(), session, Origin.METRIC, last.pose @ step.pose))
        map.connect(Edge(last, last := new, step, Kind.ODOMETRY))
    np.testing.assert_allclose(last.pose, np.linalg.matrix_power(step.pose, 199), atol=1e-9)


def test_gravity_levels_a_young_map_whose_first_guess_was_tilted():
    robot = Robot()
    for stop in range(4):
        up = on_lap(stop)[:3, :3].T @ (0, -1, 0)  # The camera looks 8 degrees down.
        robot.estimate = robot.tracker.at(stop)
        robot.mapper.add(robot.follower.follow(robot.estimate, FORWARD, up if stop else None)[0])
        placed = robot.settle()
    assert placed.pose[:3, :3] @ up == pytest.approx((0, 0, 1), abs=1e-3)
    assert np.abs([each.pose[2, 3] for each in robot.map.keyframes.values()]).max() < 0.01


def test_a_loop_whose_matches_contradict_proven_depth_is_not_published(room, monkeypatch):
    monkeypatch.setattr("pats_ros.geometry.two_view.metric.solve", lambda *_: "the depth does not agree")
    robot = Robot(room, update=False)
    assert robot.visit(3.3, 4.3, 5.3) is None and not robot.loops and robot.mapper.counts["no scale"]
