"""The camera topics: from their messages to jobs for the worker."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node

from pats_ros.frontend.outgoing import Source
from pats_ros.frontend.result import Result
from pats_ros.frontend.streams import StreamProcessor, stream_inputs
from pats_ros.ros.health import WINDOW, Health
from pats_ros.ros.inputs.bridging import bridged
from pats_ros.ros.inputs.subscriptions import CalibrationInput, ImageInput
from pats_ros.ros.inputs.synchronizer import best_synchronizer
from pats_ros.ros.parameters import Parameters
from pats_ros.ros.worker import Job, Worker
from pats_ros.sensors.messages import stamp_ns, view_from_message
from pats_ros.sensors.pairing import PATIENCE, StreamPairer

_AGAINST_LOSS = (
    "start the publisher with pats_ros's config/fastdds.xml in FASTRTPS_DEFAULT_PROFILES_FILE, "
    "or have it publish reliably or compressed"
)


class Streams:
    """Pairs the images and hands the newest pair to the worker. Decoding is left to the worker, so drops cost nothing.

    With `metric_source` auto, depth0 or a sequence's image1 takes part while it has a publisher, unless it has been
    silent for `PATIENCE` seconds of image0.
    """

    def __init__(
        self, node: Node, parameters: Parameters, processor: StreamProcessor, worker: Worker, health: Health
    ) -> None:
        self._parameters, self._processor, self._worker, self._health = parameters, processor, worker, health
        names = {name for scale in ("depth0", "image1") for name in stream_inputs(parameters.settings, [scale])}
        qos = parameters["reliability"], parameters["sync_queue_size"]
        topics, transport = parameters.topics, parameters["transport"]
        # These come first, so that the executor serves them before images that arrived with them.
        self._calibrations = {
            name: CalibrationInput(node, topics(_info_name(name)), worker.wake, *qos)
            for name in names
            if name != "depth0"
        }
        self._images = {
            name: ImageInput(node, topics(name), _suffix(name), partial(self._receive, name), transport, *qos)
            for name in sorted(names)
        }
        self.before: Callable[[Any], None] = lambda image: None
        """The worker calls it with each image0 that it is about to process."""
        self.heard = False
        """Whether any image has come."""
        self._unused: dict[str, Any] = {}  # Each topic's latest message, unless it is in a pair.
        self._missed_since: dict[str, float] = {}  # When a topic first let image0 go alone.
        self._lost = dict.fromkeys(self._images, (0, -math.inf))  # How many of each topic, and when that last rose.
        self._unregistered = ""  # Why the latest depth image seems not to be registered.
        self._first_epoch = 0  # Of the present pairer.
        self._names = self._choose()
        self._pairer = self._new_pairer()

    def poll(self) -> None:
        """Follow the publishers. Call it several times a second."""
        self._adapt()
        self._regroup()
        self._pairer.rename([self._images[name].topic for name in self._names])
        for name, image in self._images.items():
            if image.lost > self._lost[name][0]:
                self._lost[name] = image.lost, time.monotonic()

    def problems(self) -> list[str]:
        """Which topics have lately lost images, why no pair is forming, and whether the pairs are unfit for depth."""
        now, found = time.monotonic(), []
        if lossy := [self._images[name].topic for name, (_, when) in self._lost.items() if now - when < WINDOW]:
            found.append(f"images on {' and '.join(lossy)} are lost in transport: {_AGAINST_LOSS}")
        if problem := self._pairer.diagnose():
            found.append(f"no pairs: {self._starvation(now - PATIENCE) or problem}")
        is_stereo = self._parameters["mode"] == "sequence" and "image1" in self._names
        if is_stereo and (warning := self._pairer.stereo_warning()):
            found.append(warning)
        if self._unregistered:
            found.append(self._unregistered)
        driver = self._parameters.driver
        if driver and (self._unregistered or (problem and not all(self._images[n].published for n in self._names))):
            found.append(f"camera {self._parameters['camera']} expects a driver started like this: {driver.command}")
        return found

    def figures(self) -> dict[str, object]:
        """For diagnostics."""
        topics = ", ".join(self._images[name].topic for name in self._names)
        return {
            "streams": topics,
            "unpaired images": self._pairer.unpaired,
            "time jumps": self._pairer.jumps,
            "lost images": sum(each.lost for each in self._images.values()),
        }

    def _starvation(self, since: float) -> str | None:
        """DDS counts a loss only once a later image arrives whole. If none does, only the CameraInfo shows them."""
        starved = [
            self._images[name].topic
            for name in self._names
            if self._images[name].starved(since)
            and self._calibrations.get(name, self._calibrations["image0"]).streaming(since)
        ]
        seen = f"no messages on {' and '.join(starved)}, although CameraInfo comes"
        return f"{seen}, so best-effort images are probably lost in transport: {_AGAINST_LOSS}" if starved else None

    def _receive(self, name: str, message: Any) -> None:
        self._health.count(name)
        # A camera's first messages can be here before the next poll has seen its publishers.
        if not self.heard or not self._images[name].published:
            self._adapt()
        self.heard = True
        if name == "image0":
            for other in self._images:
                self._missed_since.setdefault(other, time.monotonic())
        self._missed_since.pop(name, None)
        self._regroup()
        self._pair(name, message)

    def _adapt(self) -> None:
        for image in self._images.values():
            image.adapt()
        for calibration in self._calibrations.values():
            calibration.adapt()

    def _choose(self) -> tuple[str, ...]:
        now, missed = time.monotonic(), self._missed_since
        live = [
            name for name, each in self._images.items() if each.published and now - missed.get(name, now) < PATIENCE
        ]
        return stream_inputs(self._parameters.settings, live)

    def _regroup(self) -> None:
        names = self._choose()
        if names == self._names:
            return
        if len(names) < len(self._names) and self._images["image0"].published:
            lost = self._images[self._names[-1]].topic
            self._health.warn(f"scale {lost}", f"no messages on {lost}: going on without a metric scale")
        self._names = names
        self._first_epoch += self._pairer.jumps + 1
        self._pairer = self._new_pairer()
        for name, message in list(self._unused.items()):
            self._pair(name, message)

    def _new_pairer(self) -> StreamPairer:
        topics = [self._images[name].topic for name in self._names]
        slop, queue_size = self._parameters["sync_slop"], self._parameters["sync_queue_size"]
        return StreamPairer(
            topics, slop, queue_size, best_synchronizer(), sequence=self._parameters["mode"] == "sequence"
        )

    def _pair(self, name: str, message: Any) -> None:
        self._unused[name] = message
        if name not in self._names:
            return
        self._pairer.slop = self._parameters["sync_slop"]
        for group in self._pairer.add(self._names.index(name), stamp_ns(message.header), message):
            messages = dict(zip(self._names, group.messages, strict=True))
            for used, each in messages.items():
                self._missed_since.pop(used, None)
                if self._unused.get(used) is each:
                    del self._unused[used]
            self._submit(messages, self._first_epoch + group.epoch)

    def _submit(self, messages: dict[str, Any], epoch: int) -> None:
        if self._parameters.driver and "depth0" in messages:
            self._unregistered = _registration_warning(messages["image0"], messages["depth0"])
        calibrations = {name: self._calibrations[name] for name in messages if name in self._calibrations}
        expected = [each.expect(messages[name]) for name, each in calibrations.items()]
        deadline = max((until for arrived, until in expected if not arrived()), default=0.0)

        def ready() -> bool:
            return all(arrived() or time.monotonic() >= until for arrived, until in expected)

        def run() -> Result | None:
            infos = {_info_name(name): each.info_for(messages[name]) for name, each in calibrations.items()}
            self.before(messages["image0"])
            return self._processor.process({name: bridged(each) for name, each in messages.items()} | infos, epoch)

        second = "image1" if self._parameters["mode"] == "pair" else "image0"
        views = view_from_message(messages["image0"]), view_from_message(messages[second])
        self._health.count("pairs")
        self._worker.submit(Job(Source.STREAM, run, views, ready=ready, deadline=deadline))


def _registration_warning(image: Any, depth: Any) -> str:
    """Each of the known drivers stamps registered depth with the image's frame."""
    own, other = image.header.frame_id, depth.header.frame_id
    return "" if own == other else f"the depth is in frame {other} and the image in {own}, so it is not registered"


def _info_name(image: str) -> str:
    return image.replace("image", "camera_info")


def _suffix(name: str) -> str:
    return "compressedDepth" if name == "depth0" else "compressed"
