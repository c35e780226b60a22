"""The matcher node, which joins the inputs, the worker and the outputs."""

from __future__ import annotations

import os
import re
import secrets
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from pats_ros.errors import PatsError
from pats_ros.frontend.engines import load_matcher
from pats_ros.frontend.loops.client import MapClient, open_mapper
from pats_ros.frontend.loops.search import Closure
from pats_ros.frontend.odometry.state_estimator import StateEstimator
from pats_ros.frontend.outgoing import Source
from pats_ros.frontend.pipeline import Pipeline
from pats_ros.frontend.result import Result
from pats_ros.frontend.settings import Settings
from pats_ros.frontend.streams import StreamProcessor
from pats_ros.mapping.exchange import FoundLoop
from pats_ros.mapping.process import MapProcess
from pats_ros.masking.masks import Masks
from pats_ros.ros.files import FileServices, check_map_file
from pats_ros.ros.health import ERROR, WARN, Health
from pats_ros.ros.inputs.motion import MotionInputs
from pats_ros.ros.inputs.requests import Requests
from pats_ros.ros.inputs.streams import Streams
from pats_ros.ros.inputs.topic_watch import TopicWatch
from pats_ros.ros.parameters import Parameters
from pats_ros.ros.publishing.map import MapOutputs
from pats_ros.ros.publishing.odometry import OdometryOutputs, check_tf
from pats_ros.ros.publishing.results import Outputs
from pats_ros.ros.worker import Job, Worker
from pats_ros.sensors.frame import Frame

POLL_PERIOD = 0.2

_NICE = 10


class MatcherNode(Node):
    """Spin it with a single-threaded executor, and call `close` before destroying it.

    It subscribes only once the matcher is ready, so a publisher that sees the subscription will be answered.
    Bad parameters, masks, maps and weights raise a PatsError.
    """

    def __init__(self, load: Callable[[Settings, int], Any] = load_matcher, **options: Any) -> None:
        super().__init__("matcher", **{"namespace": "pats", **options})
        self._mapper: MapProcess | None = None
        try:
            self._start(load, [*sys.argv, *(options.get("cli_args") or ())])
        except Exception:
            if self._mapper:
                self._mapper.kill()
            self.destroy_node()  # Or DDS leaves its shared memory behind at each failed start.
            raise

    def _start(self, load: Callable[[Settings, int], Any], arguments: list[str]) -> None:
        self._config = config = Parameters(self, arguments)
        check_tf(config)
        check_map_file(config)
        masks, leads = Masks(config.settings, warn=False), config["shard_index"] == 0
        self.health = Health(self.get_logger().warning)
        for doubt in masks.doubts:
            self.get_logger().warning(doubt)
        self._outputs = Outputs(self, self.health)
        self._odometry: OdometryOutputs | None = None
        if leads and config["loop_detection"]:  # It loads its matcher while this process loads its own.
            make = partial(open_mapper, config.settings, update=config["map_update"], session=secrets.token_hex(8))
            self._mapper = MapProcess(make, self._close_loop, partial(self.health.fail, "map"))
        self._start_workers(load, masks)
        if self._mapper:
            self._mapper.wait()
        self._processor = StreamProcessor(self._pipeline)
        self._estimator = estimator = StateEstimator(config.settings, MapClient(self._mapper) if self._mapper else None)
        self._number_frames()
        config.on_change = self._configure
        is_sequence = leads and config["mode"] == "sequence"
        self._odometry = OdometryOutputs(self, config, estimator, self.health) if is_sequence else None
        self._map = MapOutputs(self, config, estimator, self._mapper) if is_sequence and self._mapper else None
        self._motion = MotionInputs(self, config, estimator) if is_sequence else None
        self._files = FileServices(self, self._request_worker, masks, self._mapper, self._loaded) if leads else None
        self._requests = Requests(self, config, self._pipeline, self._request_worker, self.health, self._remember)
        self._streams = Streams(self, config, self._processor, self._worker, self.health) if leads else None
        if self._streams and self._motion:
            self._streams.before = self._motion.expect
            self._pipeline.motion_prior = estimator.prior = self._motion.prior
        self._topics = TopicWatch(self)
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # Simulated time stands still just when these are needed.
        self.create_timer(1.0, self._diagnose, clock=steady)
        for part in (self._streams, self._motion, self._odometry, self._map):
            if part is not None:
                self.create_timer(POLL_PERIOD, part.poll, clock=steady)
        self.get_logger().info(f"ready: mode {config['mode']}, preset {config['preset']}, device {self._device}")

    def _start_workers(self, load: Callable[[Settings, int], Any], masks: Masks) -> None:
        """On a CPU a request takes as long as dozens of frames, so a sequence does not share its thread with them."""
        config = self._config
        worker = partial(
            Worker, config["request_queue_size"], self._outputs.answer, self._follow_up, self.health.crashed
        )

        def prepare() -> None:  # In the worker, because torch keeps its thread pools and handles by thread.
            matcher = load(config.settings, config["threads"])
            self._device, self._pipeline = str(matcher.device), Pipeline(matcher, config.settings, masks)

        self._worker = self._request_worker = worker()
        self._worker.start(prepare)
        if config["mode"] == "sequence" and self._device == "cpu":
            self._request_worker = worker()
            self._request_worker.start(_lower_priority)

    def close(self) -> None:
        """Answer the waiting requests with SHUTTING_DOWN, and close the map. A match that is under way is abandoned.

        If the map cannot be stored, `health.fatal` says why.
        """
        self._worker.stop()
        self._request_worker.stop()
        self._outputs.flush(0.4)
        try:
            if self._mapper and (message := self._mapper.close()):
                self.get_logger().info(message)
        except PatsError as error:
            self.health.fatal = error

    def _configure(self, settings: Settings) -> None:
        self._pipeline.configure(settings)
        self._request_worker.queue_size = self._config["request_queue_size"]
        if self._mapper:
            self._mapper.configure(settings.gates)

    def _follow_up(self, job: Job, result: Result) -> None:
        if job.source == Source.STREAM and self._odometry:
            readings = self._odometry.publish(result)
            if self._map:
                self._map.publish(result, readings)
        if self._mapper:
            self._mapper.pace(self._config["loop_share"])
        self._outputs.illustrate(result)

    def _remember(self, frame: Frame) -> None:
        if self._mapper:
            self._mapper.send(frame, self._pipeline.masks.of(frame))

    def _close_loop(self, found: FoundLoop) -> None:
        self._outputs.close_loop(closure := Closure.of(found))
        if self._odometry:
            self._odometry.draw(closure)

    def _number_frames(self) -> None:
        if self._mapper:
            self._processor.number_after(self._mapper.state().last_id)

    def _loaded(self) -> None:
        self._number_frames()
        if self._estimator.map:
            self._estimator.map.forget()

    def _problems(self) -> list[str]:
        """What is amiss for as long as it lasts. Single events go to `health`."""
        streams = self._streams
        # A node that serves only requests has no streams to miss.
        found = streams.problems() if streams and (streams.heard or not self._requests.heard) else []
        if streams and streams.heard and self._mapper and not (self._odometry or self._requests.heard):
            found.append("loop_detection finds nothing in a pair of streams: it needs mode sequence, or keyframes")
        found += self._mapper.state().warnings if self._mapper else ()
        parts = self._motion, self._topics, self._odometry, self._map
        return found + [problem for part in parts if part for problem in part.problems()]

    def _diagnose(self) -> None:
        map_state = self._mapper and self._mapper.state()
        for error in map_state.errors if map_state else ():
            self.health.fail("map error", error, ERROR)
        level, message = self.health.state()
        store, problems = self._pipeline.keyframes, self._problems()
        for problem in problems:
            self.health.warn(re.sub(r"[\d.]+ ms", "", problem), problem)  # A new cause is told at once.
        if problems and level < ERROR:
            level, message = WARN, "; ".join(dict.fromkeys([*problems, message] if level else problems))
        figures = {
            "device": self._device,
            "mode": self._config["mode"],
            "preset": self._config["preset"],
            **self.health.figures(),
            "dropped pairs": self._worker.dropped,
            "queue depth": self._request_worker.queued,
            "stored keyframes": len(store),
            "keyframe store (MiB)": store.nbytes / 2**20,
            "evicted keyframes": store.evicted,
        }
        for part in (self._streams, self._pipeline.masks, self._motion, self._odometry, self._map, map_state):
            figures |= part.figures() if part else {}
        self._outputs.diagnose(level, message, figures)


def _lower_priority() -> None:
    with suppress(OSError):  # On Linux a priority belongs to one thread.
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), os.getpriority(os.PRIO_PROCESS, 0) + _NICE)
