"""A `Mapper` in a process of its own. GTSAM holds the GIL, so a thread would stall the tracker."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future, TimeoutError
from contextlib import suppress
from dataclasses import replace
from itertools import count
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from pats_ros.errors import InputError, PatsError
from pats_ros.geometry import Gates
from pats_ros.geometry.arrays import Mask
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.exchange import Fix, FoundLoop, MapState, Update
from pats_ros.sensors.frame import Frame

MAX_WAITING_BYTES = 256 << 20
"""Of keyframes that the process has not taken yet. Beyond it, the oldest are left out."""

_STALLED, _HUNG = 5.0, 120.0  # Seconds of silence.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0  # Seconds before a restart.
_CLOSING = 30.0
_PACE_PERIOD = 0.15  # Seconds. Each message wakes three threads.


class MapProcess:
    """No method waits for the process but `wait` and `close`. If it dies it is started again, and it dies with us.

    Args:
        make: builds the mapper in the process, so it must be picklable.
        on_loop, on_fault: are called in a thread of this object's.
    """

    def __init__(
        self, make: Callable[[], Any], on_loop: Callable[[FoundLoop], None], on_fault: Callable[[str], None]
    ) -> None:
        self.fix: Fix | None = None
        """The mapper's latest."""
        self.pid = 0
        self._make, self._on_loop, self._on_fault = make, on_loop, on_fault
        self._changed = threading.Condition()
        self._queue: deque[tuple[int, str, tuple[Any, ...], int]] = deque()  # Ends with the bytes that each holds.
        self._replies: dict[int, Future[Any]] = {}
        self._numbers, self._started = count(1), Future[None]()
        self._state, self._counts = MapState(), Counter[str]()  # Those of this side, and of processes that have died.
        self._sent = self._taken = 0
        self._paced = 0.0
        self._heard, self._down, self._closed = time.monotonic(), "it is starting", False
        self._gates: Gates | None = None
        self._child: subprocess.Popen[bytes] | None = None
        # The kernel ends the child when the thread that started it ends, so this one lasts.
        self._thread = threading.Thread(target=self._supervise, name="map", daemon=True)
        self._thread.start()

    def wait(self) -> None:
        """Until the map is open. Raises InputError if it cannot be."""
        self._started.result()

    def state(self) -> MapState:
        """For diagnostics."""
        with self._changed:
            state, silence = self._state, time.monotonic() - self._heard
            trouble = self._down or (f"it has not answered for {_STALLED:.0f} s" if silence > _STALLED else "")
            down = bool(trouble) and not self._closed
            errors = (f"the map's process is not running, and odometry goes on without it: {trouble}",) * down
            busy = state.busy or bool(self._queue) or self._taken < self._sent
            counts = self._counts + Counter(state.counts)
            return replace(state, busy=busy, counts=counts, errors=errors or state.errors)

    def add(self, update: Update) -> None:
        """As `Mapper.add`."""
        self._post("add", update, nbytes=update.keyframe.frame.nbytes if update.keyframe else 500 * len(update.links))

    def send(self, frame: Frame, mask: Mask | None = None) -> None:
        """As `Mapper.send`."""
        self._post("send", frame, mask, nbytes=frame.nbytes)

    def hint(self, camera: Motion) -> None:
        """As `Mapper.hint`."""
        self._post("hint", camera)

    def configure(self, gates: Gates) -> None:
        """As `Mapper.configure`."""
        self._gates = gates
        self._post("configure", gates)

    def pace(self, duty: float) -> None:
        """A frame has come: for the next moment, the search may work for this fraction of the time."""
        if not self._queue and not self._down and time.monotonic() > self._paced + _PACE_PERIOD:
            self._paced = time.monotonic()
            self._post("pace", duty)

    def ask(self, name: str, *arguments: Any) -> Future[Any]:
        """Call `save`, `load` or `view` of the mapper. A failure is a PatsError."""
        reply: Future[Any] = Future()
        with self._changed:
            if self._down or self._closed:
                reply.set_exception(PatsError(f"the map's process is not running: {self._down or 'it was stopped'}"))
            else:
                self._replies[number := next(self._numbers)] = reply
                self._post(name, *arguments, number=number)
        return reply

    def close(self) -> str:
        """As `Mapper.close`, once the process has taken all keyframes."""
        deadline = time.monotonic() + _CLOSING
        try:
            with self._changed:
                if self._started.done() and not self._closed and any(nbytes for *_, nbytes in self._queue):
                    self._changed.wait_for(lambda: not self._down, _CLOSING)
                if self._down and not self._state.errors and not any(nbytes for *_, nbytes in self._queue):
                    return ""
                reply, self._closed = self.ask("close"), True
            return str(reply.result(max(deadline - time.monotonic(), 1)))
        except TimeoutError:
            raise PatsError("the map's process did not end, so its latest keyframes may be lost") from None
        finally:
            self.kill()

    def kill(self) -> None:
        """End the process at once, for good."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            if self._child:
                self._child.kill()
        self._thread.join()

    def _post(self, name: str, *arguments: Any, number: int = 0, nbytes: int = 0) -> None:
        with self._changed:
            self._queue.append((number, name, arguments, nbytes))
            while nbytes and sum(each[3] for each in self._queue) > max(MAX_WAITING_BYTES, nbytes):
                del self._queue[next(index for index, each in enumerate(self._queue) if each[3])]
                self._counts["not remembered: too many waiting"] += 1
            self._changed.notify_all()

    def _supervise(self) -> None:
        pause = _FIRST_PAUSE
        while True:
            start, cause = time.monotonic(), self._run()
            with self._changed:
                self._down = cause
                self._counts.update(self._state.counts)
                self._state, self._sent, self._taken = replace(self._state, counts={}, busy=False), 0, 0
                self._queue = deque(each for each in self._queue if not each[0])
                replies, self._replies = self._replies, {}
            for reply in replies.values():
                reply.set_exception(PatsError(f"the map's process ended before it answered: {cause}"))
            if not self._started.done():
                self._started.set_exception(InputError(cause))
                return
            if not self._closed:
                self._on_fault(f"the map's process has ended, and is started again: {cause}")
            pause = _FIRST_PAUSE if time.monotonic() - start > 2 * _LONGEST_PAUSE else min(2 * pause, _LONGEST_PAUSE)
            with self._changed:
                if self._changed.wait_for(lambda: self._closed, pause):
                    return

    def _run(self) -> str:
        """One life of the process. Returns why it ended."""
        ours, theirs = socket.socketpair()
        command = [sys.executable, "-m", "pats_ros.mapping.helper", str(theirs.fileno()), str(os.getpid())]
        # The child must find the very package that we run, and no other in its working folder.
        paths = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
        environment = os.environ | {"PYTHONPATH": paths, "PYTHONSAFEPATH": "1"}
        environment |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1")
        with Connection(ours.detach()) as connection:
            try:
                with theirs, self._changed:
                    if self._closed:
                        return "it was stopped"
                    options: dict[str, Any] = {"stdin": subprocess.DEVNULL, "pass_fds": [theirs.fileno()]}
                    child = self._child = subprocess.Popen(command, env=environment, **options)
            except OSError as error:
                return f"it cannot be started: {error}"
            self.pid, alive = child.pid, threading.Event()
            alive.set()
            sender = threading.Thread(target=self._feed, args=(connection, alive), name="map feed", daemon=True)
            sender.start()
            cause = self._listen(connection)
            with suppress(subprocess.TimeoutExpired):
                child.wait(0 if cause else 1)
            child.kill()
            code = child.wait()
            with self._changed:
                alive.clear()
                self._changed.notify_all()
            sender.join()
        return cause or (f"it was killed by signal {-code}" if code < 0 else f"it exited with code {code}")

    def _feed(self, connection: Connection, alive: threading.Event) -> None:
        with suppress(OSError):
            connection.send(self._make)
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: not alive.is_set() or (self._queue and not self._down))
                    if not alive.is_set():
                        return
                    message = self._queue.popleft()[:3]
                    self._sent += message[1] != "pace"
                connection.send(message)

    def _listen(self, connection: Connection) -> str:
        with suppress(EOFError, OSError):
            while connection.poll(None if self._down else _HUNG):
                kind, *values = connection.recv()
                self._heard = time.monotonic()
                if kind == "refused":
                    return str(values[0])
                try:
                    self._hear(kind, values)
                except Exception as error:
                    self._on_fault(f"{type(error).__name__}: {error}")
            return f"it did not answer for {_HUNG:.0f} s"
        return ""

    def _hear(self, kind: str, values: list[Any]) -> None:
        if kind == "state":
            with self._changed:
                if self._down and self._gates:
                    self._post("configure", self._gates)
                (self._state, self._taken), self._down = values, ""
                self._changed.notify_all()
            if not self._started.done():
                self._started.set_result(None)
        elif kind == "fix":
            self.fix = values[0]
        elif kind == "loop":
            self._on_loop(values[0])
        elif kind == "fault" and not self._closed:
            self._on_fault(values[0])
        elif kind == "reply":
            number, done, answer = values
            reply = self._replies.pop(number)
            reply.set_result(answer) if done else reply.set_exception(InputError(answer))
