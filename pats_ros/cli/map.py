"""`pats map`: what a map file holds, and its cloud and poses for other programs."""

from __future__ import annotations

import argparse
import json
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from pats_ros.cli import options
from pats_ros.errors import InputError
from pats_ros.export import maps
from pats_ros.files import check_writable
from pats_ros.mapping.cloud import view_of, write_ply
from pats_ros.mapping.map import Origin
from pats_ros.mapping.storage.store import Store


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP", help="a map file. It is only read, and may be in use")
    parser.add_argument("--ply", type=Path, metavar="FILE", help="write the coloured point cloud")
    parser.add_argument("--tum", type=Path, metavar="FILE", help="write the keyframes' poses as a TUM trajectory")
    parser.add_argument("--g2o", type=Path, metavar="FILE", help="write the pose graph")
    parser.add_argument("--reader", choices=["gtsam", "g2o"], default="gtsam", help="who reads it (default: gtsam)")
    meaning = "the most points in the cloud (default: 2000000)"
    parser.add_argument("--points", type=options.count, default=2_000_000, metavar="N", help=meaning)
    parser.add_argument("--json", action="store_true", help="print the description as JSON")


def run(args: argparse.Namespace) -> int:
    outputs = [path for path in (args.ply, args.tum, args.g2o) if path]
    for path in outputs:
        check_writable(path)
        maps.refuse_map(path)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("--ply, --tum and --g2o need different files")
    with closing(Store(args.map.expanduser())) as store:
        facts, keyframes = describe(store), maps.placed(store.map) if outputs else []
        if args.ply:
            write_ply(args.ply, view_of(store, keyframes, args.points))
        if args.tum:
            maps.write_poses(args.tum, keyframes)
        if args.g2o:
            maps.write_graph(args.g2o, store.map, keyframes, args.reader)
    print(json.dumps(facts, indent=2) if args.json else _text(args.map, facts, outputs))
    return 0


def describe(store: Store) -> dict[str, Any]:
    """It reads every keyframe, so that a damaged one raises InputError."""
    keyframes, cameras, landmarks = list(store.map.keyframes.values()), Counter[str](), 0
    last: tuple[Any, set[int]] = None, set()
    for keyframe in keyframes:
        content = store.content(keyframe)
        cameras[f"{content.place.camera.width}x{content.place.camera.height}"] += 1
        seen = last[1] if last[0] is keyframe.session else set()  # Ids last for one session.
        ids = set(content.observations["landmark"].tolist()) - seen
        seen |= ids
        last, landmarks = (keyframe.session, seen), landmarks + len(ids)
    anchored = np.array([each.pose[:3, 3] for each in keyframes if each.part.anchored]).reshape(-1, 3)
    return {
        "format_version": store.version,
        "bytes": store.path.stat().st_size if store.path else 0,
        "keyframes": len(keyframes),
        "localizable_keyframes": len(anchored),
        "sessions": len({each.session for each in keyframes}),
        "parts": len({each.part for each in keyframes if each.origin != Origin.NONE}),
        "landmarks": landmarks,
        "edges": dict(Counter(edge.kind.value for edge in store.map.edges())),
        "extent_m": np.ptp(anchored, axis=0).round(3).tolist() if len(anchored) else None,
        "image_sizes": dict(cameras),
    }


def _text(path: Path, facts: dict[str, Any], outputs: list[Path]) -> str:
    extent = facts["extent_m"]
    rows = {
        "keyframes": f"{facts['keyframes']}, of which {facts['localizable_keyframes']} serve for localization",
        "sessions": facts["sessions"],
        "parts": f"{facts['parts']}" + (", which no loop joins" if facts["parts"] > 1 else ""),
        "landmarks": facts["landmarks"],
        "edges": ", ".join(f"{number} {kind}" for kind, number in facts["edges"].items()) or "none",
        "extent": " x ".join(f"{each:.1f}" for each in extent) + " m" if extent else "unknown",
        "images": ", ".join(facts["image_sizes"]) or "none",
    }
    head = f"{path}: format {facts['format_version']}, {facts['bytes'] / 2**20:.1f} MiB, all checksums right"
    lines = [f"  {name:<10} {value}" for name, value in rows.items()]
    return "\n".join([head, *lines, *(f"wrote {each}" for each in outputs)])
