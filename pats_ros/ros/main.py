"""The node as a process: start-up errors in one line, and a prompt exit on SIGINT and SIGTERM."""

from __future__ import annotations

import gc
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Any, NoReturn

from pats_ros.errors import PatsError
from pats_ros.frontend.threads import limit_blas_threads, opencv_threads


def main(**options: Any) -> NoReturn:
    """Run the node until a signal comes or the GPU fails for good. `options` are those of `MatcherNode`."""
    _on_signal(lambda: _exit(0))  # While starting there is nothing to tidy up. So the slow imports come after this.
    limit_blas_threads()

    import rclpy
    from rclpy.signals import SignalHandlerOptions

    from pats_ros.ros.executor import NodeExecutor
    from pats_ros.ros.kernel_caches import limit_kernel_caches
    from pats_ros.ros.node import MatcherNode

    limit_kernel_caches()
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:  # Such as a parameter file that is missing or is no YAML.
        _fail(error)
    try:
        node = MatcherNode(**options)
    except (PatsError, MemoryError) as error:
        rclpy.shutdown()
        _fail(error)

    signals: list[None] = []
    _on_signal(lambda: signals.append(None))
    executor = NodeExecutor()
    executor.add_node(node)

    def spin(until: Callable[[], object]) -> None:
        while not until():
            try:
                executor.spin_once(timeout_sec=0.1)
            except Exception as error:
                node.health.crashed(error)

    gc.freeze()  # Or each full collection would hold up a few frames to look through torch.
    with opencv_threads(1 if node.get_parameter("mode").value == "sequence" else None):
        spin(lambda: signals or node.health.fatal)
    node.close()
    end = time.monotonic() + 0.15
    spin(lambda: time.monotonic() > end)  # Sends the replies to service calls.
    node.destroy_node()
    rclpy.shutdown()
    if node.health.fatal:
        _fail(node.health.fatal)
    _exit(0)


def _on_signal(act: Callable[[], object]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: act())


def _fail(error: Exception) -> NoReturn:
    print("matcher_node:", " ".join(str(error).split()) or "out of memory", file=sys.stderr, flush=True)
    _exit(1)


def _exit(code: int) -> NoReturn:
    """Skips Python's own shutdown, which aborts the process if a thread is inside torch. All output is unbuffered."""
    os._exit(code)
