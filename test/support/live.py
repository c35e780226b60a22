"""The real node as a process, and a client that talks to it over DDS."""

import array
import atexit
import itertools
import secrets
import signal
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import CompressedImage

from pats_ros.msg import MatchRequest
from pats_ros.ros.client import Client, keyframe, pair_messages
from pats_ros.ros.conversion import pose_matrix
from pats_ros.ros.parameters import ALL_PARAMETERS
from support import room
from support.forked_node import ForkedNode

FAULTY_NODE = Path(__file__).with_name("faulty_node.py")
DEFAULTS = {"preset": "fast", "threads": 1, "device": "cpu"}
DETECTING = {"loop_detection": True, "loop_preset": "fast", "loop_any_roll": False, "loop_gap": 4}
# A motion that is asymmetric in every way, so that no mix-up of signs or order can pass.
PLACES = (room.pose(-0.3, 0.1, -0.2, yaw=24, pitch=-8), room.pose(0.2, -0.05, 0.05, yaw=14, pitch=-12, roll=6))
TRUTH = np.linalg.inv(PLACES[0]) @ PLACES[1]


@cache
def view(index):
    """The image and depth of one of `PLACES`."""
    return room.render(PLACES[index])


def unique_namespace():
    return f"/test_{secrets.token_hex(4)}"


def start(namespace=None, **options):
    return ForkedNode(namespace or unique_namespace(), **DEFAULTS | options)


@contextmanager
def running(**options):
    """A `Rig` on a new node. Keyword arguments are those of `NodeProcess`."""
    with start(**options) as server, Rig(server) as rig:
        yield rig


@cache
def shared():
    """One node in pair mode for the whole run, since a start takes seconds."""
    stack = ExitStack()
    atexit.register(stack.close)
    return stack.enter_context(running(program=FAULTY_NODE))


def compressed(pixels, header, suffix=".png"):
    data = cv2.imencode(suffix, pixels[..., ::-1] if pixels.ndim == 3 else pixels)[1].tobytes()
    return CompressedImage(header=header, format=suffix[1:], data=array.array("B", data))


def assert_true_pose(message, truth=TRUTH, metric=False):
    assert message.kind == (message.METRIC if metric else message.DIRECTION_ONLY), message.reason
    rotation, direction, metres = room.errors(pose_matrix(message.pose_1_in_0.pose), truth)
    assert rotation < 1 and direction < 5
    assert not metric or metres < 0.05


class Rig(Client):
    def __init__(self, server):
        super().__init__(server)
        self.clock = itertools.count(1000)
        self.ids = itertools.count(1)
        self._changed = set()

    def pair(self, first=None, second=None, camera=room.CAMERA):
        """The messages of a synchronized pair, by topic. They are later than all before them."""
        images = (view(index)[0] if pixels is None else pixels for index, pixels in enumerate((first, second)))
        return pair_messages(*(SimpleNamespace(image=image, camera=camera) for image in images), next(self.clock))

    def store(self, index, depth=False):
        """Send one of `PLACES` as a keyframe, and return its id."""
        id, (image, metres) = next(self.ids), view(index)
        self.send(keyframes=keyframe(id, image, room.CAMERA, metres if depth else None))
        return id

    def request(self, id0, id1):
        return self.answer(requests=MatchRequest(request_id=next(self.ids), id0=id0, id1=id1))

    def set(self, name, value):
        self._changed.add(name)
        request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
        return self.call("matcher/set_parameters", SetParameters, request).results[0]

    def status(self, holds=lambda status, values: True):
        """The next diagnostics for which a condition holds, with their values by key."""
        self.statuses.clear()

        def found():
            each = ((status, {pair.key: pair.value for pair in status.values}) for status in self.statuses)
            return next((both for both in each if holds(*both)), None)

        return self.wait(found, "such diagnostics", 30)

    @contextmanager
    def paused(self):
        """What is sent meanwhile reaches the node all at once, as when it has been kept from the CPU."""
        self.server.process.send_signal(signal.SIGSTOP)
        try:
            states = Path(f"/proc/{self.server.process.pid}/task").glob
            self.wait(lambda: all(") T " in each.read_text() for each in states("*/stat")), "its threads to stop")
            yield
        finally:
            self.server.process.send_signal(signal.SIGCONT)

    def forget(self):
        """Drop the results so far, also those that have not been taken yet."""
        while self.matches or self.poses:
            self.matches.clear()
            self.poses.clear()
            self.spin(0.1)

    def restore(self):
        for name in list(self._changed):
            self.set(name, DEFAULTS.get(name, ALL_PARAMETERS[name].default))
        self._changed.clear()
