"""ONNX Runtime's sessions, made without holding anyone up: tracing a graph takes many seconds of Python."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import platform
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any, NamedTuple

from pats_ros.files import atomic_file

_KEPT = 4
"""Pairs of image sizes whose sessions stay in memory."""
_log = logging.getLogger("pats_ros")


class Order(NamedTuple):
    """All that decides a graph."""

    weights: str
    preset: str
    size: int | None
    size0: tuple[int, int]
    size1: tuple[int, int]

    def path(self) -> Path:
        """Its place in the cache. The name covers the code, the weights and the runtime, so it cannot go stale."""
        import onnxruntime

        digest = hashlib.sha256(repr((self[1:], onnxruntime.__version__, platform.node())).encode())
        for path in (Path(self.weights), *sorted(Path(__file__).parents[1].rglob("*.py"))):
            digest.update(path.read_bytes())
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return Path(os.environ.get("PATS_CACHE") or cache / "pats_ros") / "graphs" / f"{digest.hexdigest()[:32]}.onnx"


class Sessions:
    """Makes one at a time, in a thread that waits for another process."""

    def __init__(self, threads: int | None) -> None:
        self._threads = threads or 0
        self._ready: dict[Order, Any] = {}
        self._maker: threading.Thread | None = None
        self._failed = False

    def get(self, order: Order) -> Any:
        """The session, or None while it is not ready. After a failure, which is logged, no more are made."""
        session = self._ready.get(order)
        if session is None and not self._failed and not (self._maker and self._maker.is_alive()):
            self._maker = threading.Thread(target=self._make, args=(order,), daemon=True)
            self._maker.start()
        return session

    def wait(self) -> None:
        """Until the one that is being made is ready."""
        if self._maker:
            self._maker.join()

    def _make(self, order: Order) -> None:
        try:
            path = order.path()
            try:
                session = self._open(path)
            except Exception:  # absent or damaged; the runtime's errors share no class
                command = [sys.executable, "-m", __name__, json.dumps(order), str(path)]
                environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
                made = subprocess.run(command, env=environment, capture_output=True, text=True)
                if made.returncode:
                    raise RuntimeError(made.stderr.strip().rpartition("\n")[2]) from None
                session = self._open(path)
            self._ready = dict([*self._ready.items(), (order, session)][-_KEPT:])
        except Exception as error:
            self._failed = True
            _log.warning("no ONNX graph could be made, so torch goes on matching: %s", error)

    def _open(self, path: Path) -> Any:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = self._threads
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # Others need the cores too.
        return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def write_graph(order: Order, path: Path) -> None:
    """Trace the graph, and optimize it for this machine."""
    import onnxruntime

    from pats_ros.matching.engines.onnx_export import trace_graph
    from pats_ros.matching.matcher import Matcher

    matcher = Matcher(order.preset, order.weights, "cpu", precision="fp32", size=order.size)
    graph = trace_graph(matcher, order.size0, order.size1, with_figures=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(path) as draft:
        options = onnxruntime.SessionOptions()
        options.optimized_model_filepath = str(draft)
        onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


if __name__ == "__main__":
    os.nice(10)
    weights, preset, size, size0, size1 = json.loads(sys.argv[1])
    write_graph(Order(weights, preset, size, tuple(size0), tuple(size1)), Path(sys.argv[2]))
