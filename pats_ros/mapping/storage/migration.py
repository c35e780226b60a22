"""Maps of format 1 as a `Map`. They hold the motions between their keyframes, but no poses and no landmarks."""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np

from pats_ros.geometry.conventions import checked_pose
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.content import Content
from pats_ros.mapping.map import Edge, Keyframe, Kind, Map, Origin, Session
from pats_ros.mapping.optimization.pose_graph import PoseGraph
from pats_ros.places.map_file import MapContents, id_from_json
from pats_ros.sensors.extrinsics import FORWARD
from pats_ros.sensors.frame import View

_GRAPH = "keyframe_graph"  # Among the notes. Its links name keyframes by their position in its routes.


def migrated(contents: MapContents) -> Map:
    """Every keyframe, with the poses that the motions and loops give. A `LoopDetector`'s own have no poses.

    The format does not say where the camera sat on the base. So the origin is the first camera, with a base's axes.
    """
    map, graph = Map(), contents.notes.get(_GRAPH) or {"routes": [], "links": []}
    map.notes = {name: value for name, value in contents.notes.items() if name != _GRAPH}
    sessions = [Session(f"format 1, route {number}", earlier=True) for number in range(len(graph["routes"]) + 1)]
    listed = {
        id_from_json(key): (View(*view), session)
        for route, session in zip(graph["routes"], sessions, strict=False)
        for key, *view in route
    }
    noted = list(listed)
    links = [(noted[start], noted[end], loop, _motion(motion)) for start, end, loop, motion in graph["links"] if motion]
    tracked = {key for *ends, loop, motion in links if motion.metric and not loop for key in ends}
    for number, (key, place, vector) in enumerate(contents.keyframes):
        view, session = listed.get(key) or (_view(key, number), sessions[-1])
        origin = Origin.METRIC if key in tracked else Origin.NONE
        map.add(Keyframe(key, view, session, origin, FORWARD, Content(place), vector))
    edges = [
        Edge(map[start], map[end], motion, Kind.LOOP if loop else Kind.ODOMETRY)
        for start, end, loop, motion in links
        if start in map and end in map
    ]
    steps = {edge.end: edge for edge in edges if edge.kind == Kind.ODOMETRY}
    for session in sessions:
        for before, key in zip(session.keys, session.keys[1:], strict=False):
            map[key].pose = map[before].pose  # The guess after a lost track.
            if step := steps.pop(map[key], None):
                map.connect(step)
    for edge in edges:
        if map.edge(edge.start.key, edge.end.key) is None:
            map.connect(edge)
    for part in map.parts():
        graph = PoseGraph(map, [map[key] for key in part.keys])
        graph.solve()
        graph.apply()
    return map


def _view(key: Hashable, number: int) -> View:
    return View(int(key) if isinstance(key, Integral) and 0 <= int(key) < 2**64 else number)


def _motion(saved: list[Any]) -> Motion:
    return Motion(checked_pose(saved[0]), np.reshape(saved[1], (6, 6)), bool(saved[2]))
