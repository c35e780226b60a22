"""Modules of earlier releases that now live elsewhere. Importing the old name gives the new module."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "frontend.calibration": "sensors.calibration",
    "frontend.compressed": "sensors.compressed",
    "frontend.decoding": "sensors.decoding",
    "frontend.encodings": "sensors.encodings",
    "frontend.fixed_parts": "masking.fixed_parts",
    "frontend.frame": "sensors.frame",
    "frontend.keyframe_messages": "sensors.keyframe_messages",
    "frontend.keyframes": "frontend.pairs.keyframe_cache",
    "frontend.loops.decision": "mapping.loops.decision",
    "frontend.loops.evidence": "mapping.loops.evidence",
    "frontend.loops.graph": "mapping.map",
    "frontend.mask_learning": "masking.learning",
    "frontend.masks": "masking.masks",
    "frontend.messages": "sensors.messages",
    "frontend.mirrors": "frontend.pairs.mirrors",
    "frontend.odometry.motion": "geometry.motion",
    "frontend.odometry.mounts": "sensors.extrinsics",
    "frontend.pairing": "sensors.pairing",
    "frontend.prepared": "frontend.pairs.prepared",
    "frontend.sequence": "frontend.pairs.sequence",
    "frontend.transports": "sensors.transports",
    "geometry.camera": "geometry.cameras.camera",
    "geometry.covariance": "geometry.two_view.covariance",
    "geometry.depth": "geometry.cameras.depth",
    "geometry.depth_checks": "geometry.checks.depth_checks",
    "geometry.estimation": "geometry.two_view.estimation",
    "geometry.gates": "geometry.two_view.gates",
    "geometry.lenses": "geometry.cameras.lenses",
    "geometry.metric": "geometry.two_view.metric",
    "geometry.monocular": "geometry.two_view.monocular",
    "geometry.motions": "geometry.checks.rival_motions",
    "geometry.pictures": "geometry.checks.pictures",
    "geometry.pose": "geometry.two_view.pose",
    "geometry.problem": "geometry.two_view.problem",
    "geometry.rays": "geometry.two_view.rays",
    "geometry.rectification": "geometry.cameras.rectification",
    "geometry.refinement": "geometry.two_view.refinement",
    "geometry.repetition": "geometry.checks.repetition",
    "geometry.residuals": "geometry.two_view.residuals",
    "geometry.rims": "geometry.checks.rims",
    "geometry.setups": "geometry.checks.setups",
    "geometry.solvers": "geometry.two_view.solvers",
    "geometry.stereo": "geometry.cameras.stereo",
    "geometry.triangulation": "geometry.two_view.triangulation",
    "replay.bag": "sources.bags.bag",
    "replay.biases": "replay.scoring.biases",
    "replay.calibration_files": "sources.calibration_files",
    "replay.calibration_files.camera": "sources.calibration_files.camera",
    "replay.calibration_files.section": "sources.calibration_files.section",
    "replay.calibration_files.text_formats": "sources.calibration_files.text_formats",
    "replay.calibration_files.yaml_formats": "sources.calibration_files.yaml_formats",
    "replay.gallery": "replay.report.gallery",
    "replay.indexed": "sources.bags.indexed",
    "replay.loops": "replay.scoring.loops",
    "replay.message_types": "sources.bags.message_types",
    "replay.navigation": "replay.estimation",
    "replay.odometry": "replay.scoring.trajectory",
    "replay.plots": "replay.report.plots",
    "replay.salvage": "sources.bags.salvage",
    "replay.summary": "replay.scoring.summary",
    "replay.topics": "sources.bags.topics",
    "replay.trajectory": "sources.ground_truth.trajectory",
    "replay.trajectory_files": "sources.ground_truth.trajectory_files",
    "replay.transforms": "sources.ground_truth.transforms",
    "replay.truth": "sources.ground_truth.truth",
    "replay.verdict": "replay.scoring.verdict",
    "ros.graph": "ros.inputs.topic_watch",
    "ros.local": "ros.node_process",
    "ros.odometry": "ros.publishing.odometry",
    "ros.ordering": "ros.inputs.send_order",
    "ros.outputs": "ros.publishing.results",
    "ros.requests": "ros.inputs.requests",
    "ros.streams": "ros.inputs.streams",
    "ros.subscriptions": "ros.inputs.subscriptions",
    "ros.synchronizer": "ros.inputs.synchronizer",
}
"""Below `pats_ros`."""


class Forwarder(MetaPathFinder, Loader):
    """An entry of `sys.meta_path`."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == "pats_ros" and name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"pats_ros.{MOVED[module.__name__.partition('.')[2]]}")
