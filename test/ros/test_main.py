"""The node's process: how it refuses to start, and how it ends."""

import signal
from contextlib import ExitStack

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import save_file

from pats_ros.matching.storage import SHIPPED
from pats_ros.msg import Keyframe, MatchRequest, RelativePose
from pats_ros.ros.client import keyframe
from pats_ros.srv import MatchPair
from support import room
from support.faulty_node import LINGERS
from support.live import FAULTY_NODE, running, start


def test_bad_parameters_and_weights_stop_the_start_with_one_line(tmp_path):
    (tmp_path / "corrupt").write_bytes(SHIPPED.read_bytes()[:100_000])
    with safe_open(SHIPPED, "np") as shipped:
        save_file({"unknown": np.zeros(1)}, tmp_path / "future", shipped.metadata() | {"format_version": "999"})
    cases = {
        "fast, accurate, dense": {"preset": "acurate"},
        "shard_index must be below": {"shard_index": 1},
        "absent": {"weights": tmp_path / "absent"},
        "corrupt": {"weights": tmp_path / "corrupt"},
        "999": {"weights": tmp_path / "future"},
    }
    with ExitStack() as stack:
        for words, server in [(words, stack.enter_context(start(**given))) for words, given in cases.items()]:
            assert server.process.wait(120) == 1
            (line,) = [line for line in server.output.splitlines() if "ROS_LOCALHOST_ONLY" not in line]
            assert line.startswith("matcher_node: ") and words in line


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_mid_inference_answers_all_requests_and_exits_0(number):
    """The inference never ends, so any exit at all is one that did not wait for it."""
    with running(program=FAULTY_NODE, min_spred=0.5) as rig:
        rig.send(keyframes=keyframe(1, np.zeros((80, LINGERS), np.uint8), room.CAMERA.resized(LINGERS, 80)))
        for request_id in (1, 2):
            rig.send(requests=MatchRequest(request_id=request_id, id0=1, id1=1))
        rig.wait(lambda: "lingering" in rig.server.output)
        service = rig.node.create_client(MatchPair, "match_pair")
        rig.wait(service.service_is_ready)
        call = service.call_async(MatchPair.Request(keyframe0=Keyframe(id=1), keyframe1=Keyframe(id=1), request_id=3))
        rig.status(lambda _, values: values["queue depth"] == "2")

        assert rig.server.stop(number) == 0
        rig.wait(lambda: len(rig.poses) == 3 and call.done())
        answers = sorted((pose.request_id, pose.status) for pose in rig.poses)
        assert answers == [(request_id, RelativePose.STATUS_SHUTTING_DOWN) for request_id in (1, 2, 3)]
        assert call.result().relative_pose.status == RelativePose.STATUS_SHUTTING_DOWN
        assert "Traceback" not in rig.server.output
        assert "did you mean 'min_spread'" in rig.server.output
