"""A COLMAP database with cameras, keypoints and verified matches, ready for the mapper."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from pats_ros.errors import InputError, PatsError
from pats_ros.export.keypoints import KeypointGraph
from pats_ros.export.scene import COLMAP_SHIFT, ColmapCamera, Scene
from pats_ros.extras import require
from pats_ros.files import atomic_file
from pats_ros.progress import progress

_OLDEST_PYCOLMAP = (4, 0)


def load_pycolmap() -> Any:
    """pycolmap, with its log held to errors."""
    pycolmap = require("pycolmap", "working with COLMAP")
    if tuple(int(part) for part in pycolmap.__version__.split(".")[:2]) < _OLDEST_PYCOLMAP:
        raise PatsError(f"pycolmap {pycolmap.__version__} is too old: run `pip install --upgrade pycolmap`")
    pycolmap.logging.minloglevel = 2
    return pycolmap


def camera_of(scene: Scene, name: str) -> Any:
    """An image's `pycolmap.Camera`: its calibration, or else COLMAP's guess from EXIF and size."""
    pycolmap = load_pycolmap()
    known = scene.colmap_camera(name)
    if known is None:
        return pycolmap.infer_camera_from_image(scene.root / name)
    camera = pycolmap.Camera(model=known.model, width=known.width, height=known.height, params=list(known.params))
    camera.has_prior_focal_length = True
    return camera


def check_not_open(path: Path) -> None:
    """SQLite would apply the journal of an open or crashed database to the file that replaces it."""
    journal = Path(f"{path}-wal")
    if journal.exists() and journal.stat().st_size:
        raise InputError(f"{path} is open or was not closed: close COLMAP, delete {journal}, or choose another --out")


def write_database(path: Path, scene: Scene, graph: KeypointGraph) -> int:
    """Write the images that `graph` holds, and return how many pairs passed COLMAP's geometric verification."""
    pycolmap = load_pycolmap()
    options = pycolmap.TwoViewGeometryOptions()
    options.ransac.random_seed = 0
    points = {name: keypoints.astype(float) + COLMAP_SHIFT for name, keypoints in graph.keypoints.items()}
    verified = 0
    with atomic_file(path) as draft, pycolmap.Database.open(draft) as database:
        cameras = _write_cameras(database, scene, list(points))
        ids = {name: _write_image(database, name, camera) for name, camera in cameras.items()}
        for name, image_id in ids.items():
            database.write_keypoints(image_id, points[name].astype(np.float32))
        for name0, name1 in progress(list(graph.links), "verify"):
            indices = graph.links[name0, name1].indices.astype(np.uint32)
            geometry = pycolmap.estimate_two_view_geometry(
                cameras[name0], points[name0], cameras[name1], points[name1], indices, options
            )
            database.write_matches(ids[name0], ids[name1], indices)
            database.write_two_view_geometry(ids[name0], ids[name1], geometry)
            verified += len(geometry.inlier_matches) >= options.min_num_inliers
    return verified


def _write_cameras(database: Any, scene: Scene, names: list[str]) -> dict[str, Any]:
    """Images of one calibration share a camera. Each camera gets the one-sensor rig that COLMAP requires."""
    written: dict[ColmapCamera | str, Any] = {}
    cameras = {}
    for name in names:
        key = scene.colmap_camera(name) or name
        if key not in written:
            camera = written[key] = camera_of(scene, name)
            camera.camera_id = database.write_camera(camera)
            rig = load_pycolmap().Rig(rig_id=camera.camera_id)
            rig.add_ref_sensor(camera.sensor_id)
            database.write_rig(rig, use_rig_id=True)
        cameras[name] = written[key]
    return cameras


def _write_image(database: Any, name: str, camera: Any) -> int:
    pycolmap = load_pycolmap()
    image = pycolmap.Image(name=name, camera_id=camera.camera_id)
    image.image_id = database.write_image(image)
    frame = pycolmap.Frame(frame_id=image.image_id, rig_id=camera.camera_id)
    frame.add_data_id(image.data_id)
    database.write_frame(frame, use_frame_id=True)
    return int(image.image_id)
