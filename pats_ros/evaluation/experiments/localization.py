"""Visual localization: a map is triangulated from posed images, and query images are placed in it."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pats_ros.errors import InputError
from pats_ros.evaluation import metrics
from pats_ros.evaluation.experiments.scoring import Score, median_of
from pats_ros.evaluation.matchers import PairMatcher
from pats_ros.evaluation.metrics import Array
from pats_ros.evaluation.scenes import pairs_by_pose
from pats_ros.evaluation.tables import Column
from pats_ros.export.colmap import camera_of, load_pycolmap, write_database
from pats_ros.export.keypoints import KeypointGraph, merge_keypoints
from pats_ros.export.pair_matching import match_pairs
from pats_ros.export.retrieval import pairs_by_appearance
from pats_ros.export.scene import COLMAP_SHIFT, Pair, Scene

THRESHOLDS = {"aachen": ((0.25, 2), (0.5, 5), (1, 10)), "inloc": ((0.25, 10), (0.5, 10), (1, 10))}
"""Metres and degrees within which a query counts as localized, on the paper's two benchmarks."""
_REPROJECTION_LIMIT = 4.0  # px, the same as COLMAP allows the map's own points


@dataclass(frozen=True)
class Itinerary:
    """The split and the pairs to match, which are the same for every matcher."""

    map_names: Sequence[str]
    queries: Sequence[str]
    map_pairs: Sequence[Pair]
    query_pairs: Sequence[Pair]
    """(map image, query)."""


def columns(benchmark: str) -> list[Column]:
    return [
        Column("queries", "Queries", 0),
        *(Column(_recall_key(*limit), f"{limit[0]} m, {limit[1]} deg") for limit in THRESHOLDS[benchmark]),
        Column("position_error", "Position (m)", 3),
        Column("rotation_error", "Rotation (deg)", 2),
        Column("map_points", "Map points", 0),
    ]


def make_plan(
    scene: Scene, queries: Sequence[str], neighbours: int, retrieved: Sequence[Pair] | None = None
) -> Itinerary:
    """The queries' true poses play no part: they are paired by appearance, unless `retrieved` names the pairs."""
    map_names = sorted(set(scene.names) - set(queries))
    if len(map_names) < 2 or not queries:
        raise InputError(f"localization needs 2 map images and a query; found {len(map_names)} and {len(queries)}")
    map_pairs = pairs_by_pose({name: scene.world_to_camera[name] for name in map_names}, neighbours)
    if retrieved is None:
        retrieved = pairs_by_appearance(scene, map_names, queries, neighbours)
    elif not any(known not in queries and query in queries for known, query in retrieved):
        raise InputError("no line of the retrieval list is a query followed by a map image")
    return Itinerary(map_names, queries, map_pairs, retrieved)


def score_queries(
    matcher: PairMatcher, scene: Scene, plan: Itinerary, cell: float, max_matches: int | None
) -> list[Score]:
    graph = merge_keypoints(plan.map_names, match_pairs(matcher.match, scene, plan.map_pairs, max_matches), cell)
    model = _triangulate(scene, graph)
    landmarks = {image.name: _landmarks(model, image) for image in model.images.values()}
    scores = []
    for query in plan.queries:
        pixels, points = [np.zeros((0, 2))], [np.zeros((0, 3))]
        pairs = [pair for pair in plan.query_pairs if pair[1] == query and pair[0] in landmarks]
        for (name, _), matches in match_pairs(matcher.match, scene, pairs, max_matches).items():
            keypoints, positions = landmarks[name]
            distance, nearest = keypoints.query(matches.points0)
            near = distance <= cell / 2
            pixels.append(matches.points1[near])
            points.append(positions[nearest[near]])
        errors = _localize(scene, query, np.concatenate(pixels), np.concatenate(points))
        scores.append({"query": query, "map_points": model.num_points3D(), **errors})
    return scores


def summarize(scores: Sequence[Score]) -> Score:
    position, rotation = (np.array([score[key] for score in scores]) for key in ("position_error", "rotation_error"))
    recalls = {
        _recall_key(metres, degrees): metrics.percent((position <= metres) & (rotation <= degrees))
        for limits in THRESHOLDS.values()
        for metres, degrees in limits
    }
    medians = {key: median_of(scores, key) for key in ("position_error", "rotation_error", "map_points")}
    return {"queries": len(scores), **recalls, **medians}


def _recall_key(metres: float, degrees: float) -> str:
    return f"recall_{metres}m_{degrees}deg"


def _triangulate(scene: Scene, graph: KeypointGraph) -> Any:
    """A `pycolmap.Reconstruction` of the graph's images, held at their true poses."""
    pycolmap = load_pycolmap()
    options = pycolmap.IncrementalPipelineOptions(extract_colors=False, random_seed=0)
    options.triangulation.ignore_two_view_tracks = False  # with known poses, two views do fix a point
    with tempfile.TemporaryDirectory(prefix="pats-map-") as folder:
        database = Path(folder) / "database.db"
        if not write_database(database, scene, graph):
            return pycolmap.Reconstruction()
        posed = _posed_model(database, scene.world_to_camera)
        return pycolmap.triangulate_points(posed, database, scene.root, folder, options=options)


def _posed_model(path: Path, world_to_camera: Mapping[str, Array]) -> Any:
    pycolmap = load_pycolmap()
    model = pycolmap.Reconstruction()
    with pycolmap.Database.open(path) as database:
        for camera in database.read_all_cameras():
            model.add_camera_with_trivial_rig(camera)
        for entry in database.read_all_images():
            image = pycolmap.Image(name=entry.name, camera_id=entry.camera_id, image_id=entry.image_id)
            model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(world_to_camera[entry.name][:3]))
    return model


def _landmarks(model: Any, image: Any) -> tuple[KDTree, Array]:
    """A map image's triangulated keypoints, and their (N, 3) places in the world."""
    seen = [point for point in image.points2D if point.has_point3D()]
    pixels = np.reshape([point.xy for point in seen], (-1, 2)) - COLMAP_SHIFT
    return KDTree(pixels), np.reshape([model.points3D[point.point3D_id].xyz for point in seen], (-1, 3))


def _localize(scene: Scene, query: str, pixels: Array, points: Array) -> Score:
    options = {"ransac": {"max_error": _REPROJECTION_LIMIT, "random_seed": 0}}
    estimate = load_pycolmap().estimate_and_refine_absolute_pose
    found = estimate(pixels + COLMAP_SHIFT, points, camera_of(scene, query), options) if len(pixels) >= 4 else None
    if found is None:
        return {"inliers": 0, "position_error": np.inf, "rotation_error": np.inf}
    estimated, truth = found["cam_from_world"].inverse().matrix(), np.linalg.inv(scene.world_to_camera[query])
    return {
        "inliers": int(found["num_inliers"]),
        "position_error": float(np.linalg.norm(estimated[:, 3] - truth[:3, 3])),
        "rotation_error": metrics.rotation_error(estimated[:, :3], truth[:3, :3]),
    }
