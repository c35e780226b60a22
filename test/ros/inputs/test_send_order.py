"""A replacement that reaches the node late. DDS cannot be made to delay one, so it is handed over directly."""

from types import SimpleNamespace

import numpy as np
import pytest
import rclpy

from pats_ros.frontend.pairs.keyframe_cache import KeyframeStore
from pats_ros.msg import MatchRequest
from pats_ros.ros.client import keyframe
from pats_ros.ros.health import Health
from pats_ros.ros.inputs import send_order
from pats_ros.ros.inputs.requests import Requests
from support import room


class Bench:
    """`Requests` before a pipeline that answers with the grey levels of its two keyframes."""

    def __init__(self, node):
        self.keyframes, self.log, self.meanwhile, self._jobs = KeyframeStore(1 << 20), [], [], []
        worker = SimpleNamespace(submit=self._jobs.append, wake=lambda: None)
        parameters = {"shard_index": 0, "shard_count": 1, "keyframe_wait": 0, "rectified": False}
        self._requests = Requests(node, parameters, self, worker, Health(self.log.append), lambda _: None)
        self.store(1, grey=10, sent=1)
        self.store(2, grey=20, sent=2)

    def store(self, id, grey, sent):
        self._requests._store(keyframe(id, np.full((12, 16), grey, np.uint8), room.CAMERA.resized(16, 12)), sent)

    def ask(self, sent):
        self._requests._request(MatchRequest(id0=1, id1=2), sent)
        job = self._jobs.pop()
        return job.run(), list(job.extras.values())

    def match_keyframes(self, *ids):
        greys = [self.keyframes.get(id).frame.image[0, 0] for id in ids]
        while self.meanwhile:
            self.store(**self.meanwhile.pop())
        return greys


@pytest.fixture
def bench():
    context = rclpy.Context()
    context.init(args=[])
    node = rclpy.create_node("bench", namespace="ordering", context=context)
    yield Bench(node)
    node.destroy_node()
    context.shutdown()


@pytest.mark.parametrize(("sent", "answer"), [(99, ([10, 21], [1, 2])), (101, ([10, 20], [1, 1]))])
def test_a_replacement_during_the_match_counts_if_it_was_sent_before_the_request(bench, sent, answer):
    bench.meanwhile.append({"id": 2, "grey": 21, "sent": sent})
    assert bench.ask(sent=100) == answer
    assert bench.log == []


def test_a_replacement_after_the_answer_is_warned_of_only_if_the_request_overtook_it(bench):
    bench.ask(sent=100)
    bench.store(1, grey=11, sent=101)
    assert bench.log == []
    bench.store(2, grey=21, sent=99)
    assert "keyframe 2 came too late" in bench.log[0]
    assert bench.ask(sent=200) == ([11, 21], [2, 2])


def test_without_send_times_from_rclpy_a_message_is_dated_back_from_its_arrival(monkeypatch):
    monkeypatch.setattr(send_order, "Subscription", object)
    monkeypatch.setattr(send_order, "time", SimpleNamespace(time_ns=lambda: 10**9))
    assert send_order.with_send_time(lambda *both: both, 0.25)("message") == ("message", 750_000_000)
