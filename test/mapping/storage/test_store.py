import os
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pytest

from pats_ros import InputError, LoopDetector, Matcher
from pats_ros.mapping.storage.store import Store
from pats_ros.places import fitting
from pats_ros.places.database import Database
from pats_ros.places.map_file import read_map
from pats_ros.sensors.extrinsics import FORWARD
from support.estimates import Robot, mapper, metres_off, tracks
from support.released import RELEASES
from support.room import CAMERA, LAP
from support.tour import frame, matcher, view

FORMAT_1 = RELEASES["cd16814"] / "replay/map.safetensors"


def ids(path):
    return [id for id, *_ in read_map(path).keyframes]


def names(folder):
    return sorted(each.name for each in folder.iterdir())


def test_the_file_has_each_keyframe_at_once_and_in_the_end_all_that_memory_has(tmp_path):
    robot = Robot(path := tmp_path / "new" / "a #1?.map")
    robot.mapper.add(robot.follower.follow(robot.tracker.at(0), FORWARD)[0])
    assert ids(path) == [1] and LoopDetector.load(path, matcher()).candidates(view(0.2)[0])[0].score > 40
    robot.visit(*range(1, LAP + 1))
    store = Store(path)
    for key, keyframe in robot.map.keyframes.items():
        assert store.map[key].view == keyframe.view and keyframe.content is None
        np.testing.assert_array_equal(store.map[key].pose, keyframe.pose)
    assert len(store.map.edges()) == len(robot.map.edges()) > LAP
    for edge in robot.map.edges():
        saved = store.map.edge(edge.start.key, edge.end.key)
        assert saved.kind == edge.kind and saved.start.key == edge.start.key
        np.testing.assert_array_equal(saved.motion.covariance, edge.motion.covariance)
    np.testing.assert_allclose(store.content(store.map[3]).observations["point"], tracks(2).landmarks, atol=1e-5)
    robot.mapper.close()
    assert names(path.parent) == [path.name]


def test_a_keyframe_that_was_stored_but_not_yet_described_is_found(tmp_path):
    first = Robot(tmp_path / "map")
    first.mapper.add(first.follower.follow(first.tracker.at(0), FORWARD)[0])
    assert metres_off(Robot(tmp_path / "map", update=False).visit(0.3), 0.3) < 0.03


def test_other_weights_describe_the_map_again(room, monkeypatch):
    other = Matcher("fast", device="cpu", precision="fp32")
    last = other.network.encoder.fuse[-1]
    last.weight.copy_(last.weight.flip(0))
    last.bias.copy_(last.bias.flip(0))
    monkeypatch.setattr(fitting, "_DRAWINGS", 4)
    monkeypatch.setattr("support.estimates.matcher", lambda: other)
    changed = mapper(room)
    while changed.pending:
        changed.step()
    changed.close()
    assert read_map(room).vocabulary.suits(changed.detector.vocabulary.fingerprint)
    assert LoopDetector.load(room, other).candidates(view(LAP + 2)[0])[0].id == 3


def test_a_second_writer_is_refused_by_name_and_a_reader_is_not(room):
    first = mapper(room)
    (link := room.with_name("link.map")).symlink_to(room)
    with pytest.raises(InputError, match=f"link.map is being written by process {os.getpid()}"):
        mapper(link)
    assert mapper(room, update=False).state().keyframes == LAP
    first.close()
    mapper(link).close()


def test_a_map_that_is_not_updated_keeps_its_bytes_whatever_is_asked(room, tmp_path):
    before, robot = room.read_bytes(), Robot(room, update=False)
    robot.visit(2.4, 3.4)
    assert robot.mapper.save(tmp_path / "both.map").startswith(f"saved {LAP + 2} keyframes")
    robot.mapper.load(tmp_path / "both.map")
    for path in (None, room):
        with pytest.raises(InputError, match="map_update is false"):
            robot.mapper.save(path)
    assert robot.mapper.close() == "" and room.read_bytes() == before and names(tmp_path) == ["both.map", "room.map"]
    room.chmod(0o444)
    with pytest.raises(InputError, match="read-only"):
        mapper(room)


def test_a_cap_on_memory_never_thins_the_file(room):
    robot = Robot(room, memory_mb=0.06)
    robot.mapper.send(frame(500, 3.5))
    robot.visit(2.5)
    state = robot.mapper.state()
    assert state.nbytes < 0.06 * 2**20 and "map_memory_mb" in state.warnings[0]
    robot.mapper.close()
    assert {*range(1, LAP + 1), 500} <= set(ids(room))


def test_only_a_file_that_this_run_has_read_or_written_is_replaced(room, tmp_path):
    fresh, before = mapper(), room.read_bytes()
    fresh.send(frame(500, 0))
    with pytest.raises(InputError, match=r"room.map: this run has not read"):
        fresh.save(room)
    for _ in range(2):
        fresh.save(tmp_path / "copy.map")
    assert room.read_bytes() == before and ids(tmp_path / "copy.map") == [500]
    with pytest.raises(InputError, match="save under another name"):
        LoopDetector(matcher()).save(room)


@pytest.mark.parametrize("how", ["appears", "is overwritten", "is replaced"])
def test_a_file_that_another_program_puts_there_stays_and_the_map_is_rescued(room, tmp_path, how):
    late, before = mapper(path := tmp_path / "late.map"), room.read_bytes()
    if how != "appears":
        late.send(frame(500, 0))
    os.replace(room, path) if how == "is replaced" else shutil.copyfile(room, path)
    late.send(frame(501, 1))
    assert "not being stored" in late.state().errors[0]
    with pytest.raises(InputError, match=r"cannot write .*late.map"):
        late.close()
    assert path.read_bytes() == before
    assert how == "is overwritten" or 501 in ids(tmp_path / "unsaved-1-late.map")


def test_a_full_disk_is_told_and_costs_nothing_once_there_is_room_again(room):
    writer = mapper(room)
    connection = writer.store._database._connection
    connection.execute("PRAGMA max_page_count = 1")
    writer.send(frame(500, 0))
    assert "full" in writer.state().errors[0] and len(ids(room)) == LAP
    with pytest.raises(InputError, match="full"):
        writer.save()
    connection.execute("PRAGMA max_page_count = 1000000")
    writer.send(frame(501, 1))
    assert not writer.state().errors and ids(room)[-2:] == [500, 501]
    writer.close()


def test_loading_another_map_loses_nothing_of_either(room, tmp_path):
    own, before = mapper(path := tmp_path / "own.map"), room.read_bytes()
    own.send(frame(500, 0))
    own.load(room)
    own.send(frame(501, 1))
    assert ids(path) == [500] and "not stored" in own.state().warnings[0]
    assert "kept as" in own.save()
    own.send(frame(502, 2))
    own.close()
    assert ids(path)[-3:] == [LAP, 501, 502] and ids(tmp_path / "own.map.replaced") == [500]
    assert room.read_bytes() == before


def test_after_loading_a_robot_that_stands_is_found_in_the_new_map(room):
    robot = Robot()
    robot.visit(5.3)
    assert "1 keyframes of this run" in robot.mapper.load(room)
    robot.follower.forget()
    assert metres_off(robot.settle(), 5.3) < 0.03


def test_a_keyframe_that_is_sent_again_replaces_the_first(tmp_path):
    writer = mapper(tmp_path / "map")
    for stop in (0, 5):
        writer.send(frame(7, stop))
    writer.close()
    detector = LoopDetector.load(tmp_path / "map", matcher())
    assert list(detector) == [7] and detector.query(view(5.2)[0], CAMERA)


KILLED_IN_A_COMMIT = """
import os, sqlite3, sys
connection = sqlite3.connect(sys.argv[1], isolation_level=None)
connection.executescript("PRAGMA cache_size = 1; BEGIN; DELETE FROM keyframes; UPDATE places SET jpeg = zeroblob(9999)")
os._exit(0)
"""


@pytest.mark.parametrize("writable", [False, True])
def test_a_commit_that_was_cut_short_is_undone(room, writable):
    subprocess.run([sys.executable, "-c", KILLED_IN_A_COMMIT, room], check=True)
    torn = room.read_bytes()
    assert room.with_name("room.map-journal").exists()
    store = Store(room, writable)
    assert [store.content(each).place.camera for each in store.map.keyframes.values()] == [CAMERA] * LAP
    store.close()
    assert writable or room.read_bytes() == torn


def test_the_journal_of_a_deleted_map_does_not_spoil_a_new_one_of_its_name(room, tmp_path):
    old = shutil.copy(room, tmp_path / "old.map")
    subprocess.run([sys.executable, "-c", KILLED_IN_A_COMMIT, old], check=True)
    old.unlink()
    source = Store(room)
    source.write_copy(old, [source.map[2]], [])
    assert list(Store(old, writable=True).map.keyframes) == [2]


def foreign(path):
    path.unlink()
    sqlite3.connect(path, isolation_level=None).execute("CREATE TABLE keyframes (x)")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "is truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40960]), "is truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:50]), "is truncated"),
        (lambda path: path.write_text("my notes"), "not a pats_ros map"),
        (foreign, "another program's database"),
        (lambda path: sqlite3.connect(path).execute("PRAGMA user_version = 3"), "newer format version 3"),
        (lambda path: sqlite3.connect(path).executescript("UPDATE keyframes SET id = '77'"), "checksum"),
    ],
)
def test_a_file_that_is_no_sound_map_is_refused_by_name_and_left_as_it_is(room, spoil, words):
    spoil(room)
    before = room.read_bytes()
    for use in (mapper, lambda path: mapper(path, update=False), read_map):
        with pytest.raises(InputError, match=f"room.map .*{words}"):
            use(room)
    assert room.read_bytes() == before and names(room.parent) == ["room.map"]


def test_a_damaged_image_is_named_when_it_is_read(room):
    data, jpeg = bytearray(room.read_bytes()), Database(room).place(3).jpeg.tobytes()
    data[data.index(jpeg[-2000:-1990])] ^= 1
    room.write_bytes(data)
    with pytest.raises(InputError, match="checksum of row 3"):
        read_map(room)
    robot = Robot(room, update=False)
    assert metres_off(robot.visit(4.2, 3.2, 2.2), 2.2) < 0.03 and "row 3" in robot.mapper.state().warnings[0]


@pytest.mark.parametrize("update", [False, True])
def test_a_map_of_format_1_serves_for_localization_and_its_original_is_kept(tmp_path, update):
    robot = Robot(path := shutil.copyfile(FORMAT_1, tmp_path / "old.map"), update=update)
    assert metres_off(robot.visit(2.3), 2.3) < 0.05 and metres_off(robot.visit(3.3), 3.3) < 0.05
    robot.mapper.close()
    assert names(tmp_path) == ["old.map", "old.map.format1"][: 1 + update]
    assert (tmp_path / names(tmp_path)[-1]).read_bytes() == FORMAT_1.read_bytes()
    assert Store(path).version == 1 + update


@pytest.mark.parametrize("name", ["library.map", "replay/map.safetensors"])
def test_a_migration_keeps_every_id_image_mask_depth_description_motion_and_note(tmp_path, name):
    path = shutil.copyfile(RELEASES["cd16814"] / name, tmp_path / "old.map")
    old = read_map(path)
    mapper(path).close()
    new, map = read_map(path), Store(path).map
    for (id, place, vector), (new_id, new_place, new_vector) in zip(old.keyframes, new.keyframes, strict=True):
        assert (id, place.camera, place.depth_fault) == (new_id, new_place.camera, new_place.depth_fault)
        for part in ("jpeg", "mask", "depth", "codes"):
            np.testing.assert_array_equal(getattr(place, part), getattr(new_place, part))
        np.testing.assert_array_equal(vector, new_vector)
    graph = old.notes.pop("keyframe_graph", {"routes": [], "links": []})
    keyframes = [map[key] for route in graph["routes"] for key, *_ in route]
    assert new.notes == old.notes and [each.view.stamp for each in keyframes] == [
        view[2] for route in graph["routes"] for view in route
    ]
    for start, end, _, motion in graph["links"]:
        edge = map.edge(keyframes[start].key, keyframes[end].key)
        assert motion is None or edge.motion.pose.ravel().tolist() == motion[0]
