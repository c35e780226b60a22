"""Keyframes, requests for pairs of them, and the match_pair service: from their messages to jobs for the worker."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future

from pats_ros.errors import InputError
from pats_ros.frontend.frame import Frame, View
from pats_ros.frontend.messages import blaming, frame_from_messages, view_from_message
from pats_ros.frontend.outgoing import Source
from pats_ros.frontend.pipeline import Pipeline
from pats_ros.frontend.result import Result
from pats_ros.geometry import inverse
from pats_ros.msg import Keyframe, MatchRequest
from pats_ros.ros.conversion import pose_matrix
from pats_ros.ros.health import Health
from pats_ros.ros.parameters import Parameters
from pats_ros.ros.qos import LOSSLESS
from pats_ros.ros.worker import Job, Worker
from pats_ros.srv import MatchPair


class Requests:
    """Stores keyframes and queues the pairs that are asked for."""

    def __init__(self, node: Node, parameters: Parameters, pipeline: Pipeline, worker: Worker, health: Health) -> None:
        self._node, self._parameters, self._pipeline = node, parameters, pipeline
        self._worker, self._health = worker, health
        self.heard = False
        """Whether any keyframe, request or call has come."""
        node.create_subscription(Keyframe, "keyframes", self._store, LOSSLESS)
        node.create_subscription(MatchRequest, "requests", self._request, LOSSLESS)
        if parameters["shard_index"] == 0:
            # Reentrant, so that further calls are taken while this one is suspended.
            group = ReentrantCallbackGroup()
            node.create_service(MatchPair, "match_pair", self._call, qos_profile=LOSSLESS, callback_group=group)

    def _store(self, message: Any) -> None:
        self.heard = True
        self._health.count("keyframes")
        try:
            self._pipeline.keyframes.add(self._decode(message))
        except Exception as error:
            reason = str(error) or type(error).__name__
            self._pipeline.keyframes.refuse(message.id, reason)
            self._health.fail("keyframe", f"keyframe {message.id} refused: {reason}")
        self._worker.wake()

    def _request(self, message: Any) -> None:
        self.heard = True
        if message.request_id % self._parameters["shard_count"] == self._parameters["shard_index"]:
            ids = [message.id0, message.id1]
            run = partial(self._pipeline.match_keyframes, *ids)
            self._submit(Job(Source.REQUEST, run, (View(ids[0]), View(ids[1])), message.request_id), ids)

    async def _call(self, request: Any, response: Any) -> Any:
        self.heard = True
        keyframes = request.keyframe0, request.keyframe1
        answered = Future()

        def reply(matches: Any, pose: Any) -> None:
            response.matches, response.relative_pose = matches, pose
            answered.set_result(None)
            self._node.executor.wake()

        job = Job(Source.SERVICE, partial(self._match, *keyframes), (_view(keyframes[0]), _view(keyframes[1])))
        job.request_id, job.reply, job.nbytes = request.request_id, reply, sum(map(_nbytes, keyframes))
        self._submit(job, [keyframe.id for keyframe in keyframes if _picture(keyframe, "image") is None])
        await answered
        return response

    def _submit(self, job: Job, stored: list[int]) -> None:
        """A request is small and on a topic of its own, so it often overtakes its keyframes."""
        self._health.count("requests")
        job.ready = lambda: all(map(self._pipeline.keyframes.knows, stored))
        job.deadline = time.monotonic() + self._parameters["keyframe_wait"]
        self._worker.submit(job)

    def _match(self, *keyframes: Any) -> Result:
        frames: list[Frame | int] = []
        for index, keyframe in enumerate(keyframes):
            with blaming(f"keyframe{index}"):
                frames.append(keyframe.id if _picture(keyframe, "image") is None else self._decode(keyframe))
        return self._pipeline.match_keyframes(frames[0], frames[1])

    def _decode(self, keyframe: Any) -> Frame:
        image = _picture(keyframe, "image")
        if image is None:
            raise InputError("it has no image")
        choices = {Keyframe.AS_CONFIGURED: self._parameters["rectified"], Keyframe.RAW: False, Keyframe.RECTIFIED: True}
        if keyframe.rectification not in choices:
            raise InputError(f"rectification must be 0, 1 or 2, not {keyframe.rectification}")
        position = keyframe.right_in_left.position
        with blaming("right_in_left"):
            given = any([position.x, position.y, position.z])
            left_to_right = inverse(pose_matrix(keyframe.right_in_left)) if given else None
        return frame_from_messages(
            image,
            keyframe.camera_info,
            depth=_picture(keyframe, "depth"),
            right=_picture(keyframe, "right_image"),
            right_info=keyframe.right_camera_info,
            left_to_right=left_to_right,
            rectified=choices[keyframe.rectification],
            id=keyframe.id,
        )


def _picture(keyframe: Any, name: str) -> Any:
    """The raw or else the compressed picture. One that states a size or format counts even without data."""
    raw, compressed = getattr(keyframe, name), getattr(keyframe, f"compressed_{name}")
    if len(raw.data) or (not len(compressed.data) and (raw.width or raw.height or raw.encoding)):
        return raw
    return compressed if len(compressed.data) or compressed.format else None


def _view(keyframe: Any) -> View:
    image = _picture(keyframe, "image")
    return View(keyframe.id) if image is None else view_from_message(image, keyframe.id)


def _nbytes(keyframe: Any) -> int:
    pictures = (_picture(keyframe, name) for name in ("image", "depth", "right_image"))
    return sum(len(picture.data) for picture in pictures if picture is not None)
