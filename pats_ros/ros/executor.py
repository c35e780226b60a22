"""An executor that leaves more of the interpreter to the tracker."""

from __future__ import annotations

import time
from typing import Any
from weakref import WeakKeyDictionary

from rclpy.executors import SingleThreadedExecutor
from rclpy.waitable import Waitable

EVENT_PERIOD = 0.2
"""Seconds."""


class NodeExecutor(SingleThreadedExecutor):
    """rclpy builds its wait set in Python, several times for each frame, and QoS events take half of that time.

    They stay pending until they are taken, so this looks for each only once in `EVENT_PERIOD`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._due: WeakKeyDictionary[Any, float] = WeakKeyDictionary()

    def can_execute(self, entity: Any) -> bool:
        """Whether the next wait set holds this entity."""
        if isinstance(entity, Waitable):
            if (now := time.monotonic()) < self._due.get(entity, 0.0):
                return False
            self._due[entity] = now + EVENT_PERIOD
        return bool(super().can_execute(entity))
