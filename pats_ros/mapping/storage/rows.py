"""A `Map` to the rows of its database, and back."""

from __future__ import annotations

import json
from collections.abc import Hashable

import numpy as np

from pats_ros.geometry.motion import Motion
from pats_ros.mapping.content import OBSERVATION, Content
from pats_ros.mapping.map import Edge, Keyframe, Kind, Map, Origin, Session
from pats_ros.places.cells import Singles
from pats_ros.places.database import Database
from pats_ros.places.map_file import id_from_json, id_to_json
from pats_ros.sensors.frame import View


def read_graph(database: Database) -> tuple[Map, dict[Hashable, Singles]]:
    """The keyframes without their content, and the vectors of those that are described."""
    map, sessions, numbered = Map(), dict[str, Session](), dict[int, Keyframe]()
    with database.reading():
        map.notes = json.loads(database.fact("notes"))
        for number, key, view, name, origin, pose in database.rows("keyframes"):
            session = sessions.setdefault(name, Session(name, earlier=True))
            identity = id_from_json(json.loads(key)), View(*json.loads(view))
            pose = np.frombuffer(pose, "<f8").reshape(4, 4)
            numbered[number] = map.add(Keyframe(*identity, session, Origin(origin), pose, number=number))
        edges = []
        for ends, kind, metric, motion in database.rows("edges"):
            (start, end), values = (numbered[int(each)] for each in ends.split()), np.frombuffer(motion, "<f8")
            motion = Motion(values[:16].reshape(4, 4), values[16:].reshape(6, 6), bool(metric))
            edges.append(Edge(start, end, motion, Kind(kind)))
        # In this order a keyframe joins the older ones, and no large part is ever added to a small one.
        for edge in sorted(edges, key=lambda each: max(each.start.number, each.end.number)):
            map.connect(edge, move=False)
        rows = database.rows("vectors")
        return map, {numbered[number].key: np.frombuffer(vector, "<f4") for number, vector in rows}


def read_content(database: Database, number: int) -> Content:
    """One keyframe's."""
    _, observations, colours = database.get("landmarks", number) or (number, b"", b"")
    return Content(database.place(number), np.frombuffer(observations, OBSERVATION), colours)


def write_keyframe(database: Database, keyframe: Keyframe) -> None:
    """Its identity and its pose."""
    view = keyframe.view
    identity = id_to_json(keyframe.key), [int(view.id), int(view.stamp), view.frame_id, view.width, view.height]
    names, pose = (keyframe.session.name, keyframe.origin.value), np.asarray(keyframe.pose, "<f8").tobytes()
    database.put("keyframes", keyframe.number, *map(json.dumps, identity), *names, pose)


def write_content(database: Database, number: int, content: Content) -> None:
    """All but its description."""
    database.put_place(number, content.place)
    database.put("landmarks", number, content.observations.tobytes(), content.colours)


def write_description(database: Database, number: int, content: Content, vector: Singles) -> None:
    """What place recognition compares."""
    database.put("codes", number, content.place.codes.tobytes())
    database.put("vectors", number, vector.astype("<f4").tobytes())


def delete_keyframe(database: Database, number: int) -> None:
    """Its edges are deleted one by one."""
    for table in ("keyframes", "places", "landmarks", "codes", "vectors"):
        database.delete(table, number)


def write_edge(database: Database, edge: Edge) -> None:
    """Under the numbers of its start and its end."""
    motion = np.concatenate([edge.motion.pose.ravel(), edge.motion.covariance.ravel()]).astype("<f8").tobytes()
    database.put("edges", f"{edge.start.number} {edge.end.number}", edge.kind.value, int(edge.motion.metric), motion)


def delete_edge(database: Database, first: int, second: int) -> None:
    """In either direction."""
    database.delete("edges", f"{first} {second}")
    database.delete("edges", f"{second} {first}")


def read_vector(database: Database, number: int) -> Singles | None:
    """None if the keyframe is not described."""
    row = database.get("vectors", number)
    return None if row is None else np.frombuffer(row[1], "<f4")
