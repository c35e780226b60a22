"""The matcher node, which joins the inputs, the worker and the outputs."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from pats_ros.frontend import engines
from pats_ros.frontend.pipeline import Pipeline
from pats_ros.frontend.settings import Settings
from pats_ros.ros.graph import TopicWatch
from pats_ros.ros.health import ERROR, WARN, Health
from pats_ros.ros.outputs import Outputs
from pats_ros.ros.parameters import Parameters
from pats_ros.ros.requests import Requests
from pats_ros.ros.streams import Streams
from pats_ros.ros.worker import Worker

POLL_PERIOD = 0.2


def load_matcher(settings: Settings, threads: int) -> Any:
    """A warmed-up Matcher. torch is imported only here, so that a bad parameter is reported without that wait."""
    import torch

    if threads:
        torch.set_num_threads(threads)
    return engines.load_matcher(settings)


class MatcherNode(Node):
    """Spin it with a single-threaded executor, and call `close` before destroying it.

    It subscribes only once the matcher is ready, so a publisher that sees the subscription will be answered.
    Bad parameters and weights raise a PatsError.
    """

    def __init__(self, load: Callable[[Settings, int], Any] = load_matcher, **options: Any) -> None:
        super().__init__("matcher", **{"namespace": "pats", **options})
        try:
            self._start(load, [*sys.argv, *(options.get("cli_args") or ())])
        except Exception:
            self.destroy_node()  # Or DDS leaves its shared memory behind at each failed start.
            raise

    def _start(self, load: Callable[[Settings, int], Any], arguments: list[str]) -> None:
        self._config = config = Parameters(self, arguments)
        self.health = Health(self.get_logger().warning)
        self._outputs = outputs = Outputs(self, self.health)
        self._worker = Worker(config["request_queue_size"], outputs.answer, outputs.illustrate, self.health.crashed)

        def prepare() -> None:  # In the worker, because torch keeps its thread pools and handles by thread.
            matcher = load(config.settings, config["threads"])
            self._device, self._pipeline = str(matcher.device), Pipeline(matcher, config.settings)

        self._worker.start(prepare)
        config.on_change = self._configure
        parts = (self, config, self._pipeline, self._worker, self.health)
        self._requests = Requests(*parts)
        self._streams = Streams(*parts) if config["shard_index"] == 0 else None
        self._topics = TopicWatch(self)
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # Simulated time stands still just when these are needed.
        self.create_timer(1.0, self._diagnose, clock=steady)
        if self._streams is not None:
            self.create_timer(POLL_PERIOD, self._streams.poll, clock=steady)
        self.get_logger().info(f"ready: mode {config['mode']}, preset {config['preset']}, device {self._device}")

    def close(self) -> None:
        """Answer the waiting requests with SHUTTING_DOWN. A match that is under way is abandoned."""
        self._worker.stop()
        self._outputs.flush(0.4)

    def _configure(self, settings: Settings) -> None:
        self._pipeline.configure(settings)
        self._worker.queue_size = self._config["request_queue_size"]

    def _problems(self) -> list[str]:
        """What is amiss for as long as it lasts. Single events go to `health`."""
        streams = self._streams
        # A node that serves only requests has no streams to miss.
        found = streams.problems() if streams and (streams.heard or not self._requests.heard) else []
        return found + self._topics.problems()

    def _diagnose(self) -> None:
        level, message = self.health.state()
        streams, store, problems = self._streams, self._pipeline.keyframes, self._problems()
        for problem in problems:
            self.health.warn(re.sub(r"[\d.]+ ms", "", problem), problem)  # A new cause is told at once.
        if problems and level < ERROR:
            level, message = WARN, "; ".join([*problems, message] if level else problems)
        figures = {
            "device": self._device,
            "mode": self._config["mode"],
            "preset": self._config["preset"],
            **self.health.figures(),
            "dropped pairs": self._worker.dropped,
            "queue depth": self._worker.queued,
            "stored keyframes": len(store),
            "keyframe store (MiB)": store.nbytes / 2**20,
            "evicted keyframes": store.evicted,
            **(streams.figures() if streams else {}),
        }
        self._outputs.diagnose(level, message, figures)
