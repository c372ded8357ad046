"""A rank's handle on the process in which it does its work, and the messages that pass between them.

A solve can spend minutes in one native call, where it heeds no signal or message. It can also crash, or be
killed for its memory. So a worker does the solving, and the rank stays free to hand out cases and to stop.
"""

import signal
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from hpc_kle.batch.run.cleanup import remove_folder, scratch_path
from hpc_kle.batch.run.node import MemoryWatch
from hpc_kle.batch.run.server import Server

_PATIENCE = 3.0  # seconds to wait for a killed worker, which a hung file system can hold for much longer
_LONG_EXIT = 10.0  # At the end of a run, a worker gets this many seconds to end before it is killed.
_SHORT_EXIT = 2.0  # At any other time, it gets this many seconds.


@dataclass
class Task:
    """One call of the work function, as `work(id, **arguments)`.

    `memory` is the bytes that it is expected to need, or 0 if it is not to be watched. `timeout` is the
    seconds that it may take.
    """

    id: str
    arguments: dict[str, Any] = field(default_factory=dict)
    memory: int = 0
    timeout: float | None = None


@dataclass
class Outcome:
    """What became of one task. A work function may return one, to say more than that it succeeded."""

    error: str = ""
    warning: str = ""
    halt: bool = False  # hand out no more tasks, since they would fail too (as on a full disk)
    unwritten: bool = False  # the work was done, but its result could not be written
    signal: str = ""  # a stop signal that reached the worker too, and so may have caused the error
    last: bool = False  # the worker's process must end, and the next task gets a new one
    io: float = 0.0  # the part of `seconds` that went into files
    seconds: float = 0.0
    task: str = ""
    rank: int = 0
    row: str = ""  # for the journal
    estimate: tuple | None = None  # the answer to a task that only asked for a case's cost


class Repeats:
    """Avoids sending an argument again, such as a large mask, if the last task on a channel had it too.

    Each end has one of these. The sender calls `dropped`, and the receiver `restored`.
    """

    def __init__(self) -> None:
        self._last: dict[str, Any] = {}

    def dropped(self, task: Task) -> Task:
        """The task, with an ellipsis for each argument that the other end still holds."""
        last = self._last
        self._last = task.arguments
        lean = {k: ... if isinstance(v, bytes) and v is last.get(k) else v for k, v in self._last.items()}
        return replace(task, arguments=lean)

    def restored(self, task: Task) -> Task:
        """The task as it was before `dropped`."""
        self._last = {
            key: self._last[key] if value is ... else value for key, value in task.arguments.items()
        }
        return replace(task, arguments=self._last)


class Worker:
    """A process that calls `work(task.id, **task.arguments)` for each task. It starts with the first one.

    The argument `work` has the form "module:Class". The process makes the function as `Class(**options)`.
    The options include `scratch`, the path of a folder that is removed when the process ends.
    """

    def __init__(self, work: str, server: Server) -> None:
        self.options: dict[str, Any] = {}
        self.watch: MemoryWatch | None = None
        self.task: Task | None = None  # the one in hand
        self.ready_at: float | None = None  # time.monotonic() when the first process was ready for work

        self._work = work
        self._server = server
        self._channels: tuple[Connection, socket.socket] | None = None
        self._pid = 0
        self._ready = False
        self._sent_at = 0.0
        self._repeats = Repeats()
        self._scratch = Path()
        self._held: tuple[Outcome, float] | None = None  # a last outcome, and when to kill its process

    def channels(self) -> list[Any]:
        """One of these is readable when `collect` has something to do."""
        if not (self._channels and self.task):
            return []
        return [self._channels[1]] if self._held else list(self._channels)

    def submit(self, task: Task) -> None:
        """Start on a task."""
        if self._channels and wait(self._channels, 0) and self._ready:  # the process died while it was idle
            self._end()
        self.task = task
        self._sent_at = time.monotonic()
        if self._channels is None:
            self._scratch = scratch_path()
            pipe, leash = self._server.fork(self._scratch)
            self._channels = (Connection(pipe.detach()), leash)
            self._repeats = Repeats()
        elif self._ready:
            self._send(self._repeats.dropped(task))

    def collect(self) -> Outcome | None:
        """The outcome of the task in hand, if it has ended. A process that dies fails its task."""
        if (task := self.task) is None:
            return None
        outcome = self._held[0] if self._held else self._news(task) or self._overrun(task)
        if outcome is None:
            return None
        if outcome.last and not self._held:
            self._send(None)
            self._held = outcome, time.monotonic() + _SHORT_EXIT
        if self._held:  # the rank counts as busy until the process and its programs are gone
            if time.monotonic() < self._held[1] and not wait(self.channels(), 0):
                return None
            self._end()
        outcome.task = task.id
        self.task = None
        return outcome

    def dismiss(self) -> socket.socket | None:
        """Ask an idle process to end, and return what becomes readable when it has. A busy one is killed."""
        if self._channels and self._ready and (self.task is None or self._held):
            self._send(None)
            return self._channels[1]
        self.close()
        return None

    def close(self) -> None:
        """End the process at once, whatever it is doing, and the programs that it started."""
        self._end()
        self.task = None

    def _news(self, task: Task) -> Outcome | None:
        while self._channels and (ready := wait(self._channels, 0)):
            pipe = self._channels[0]
            try:
                message = pipe.recv() if pipe in ready else None
            except (EOFError, OSError):
                message = None
            if isinstance(message, Outcome):
                return message
            if message is None:
                return self._death()
            if not self._pid:
                self._pid = message
                self._send((self._work, self.options | {"scratch": self._scratch}))
            else:
                self._ready = True
                self._sent_at = message
                self.ready_at = self.ready_at or message
                self._send(self._repeats.dropped(task))
        return None

    def _death(self) -> Outcome:
        was_ready = self._ready
        seconds = time.monotonic() - self._sent_at
        code = self._end(dying=True)
        if not was_ready and code != -signal.SIGKILL:
            return Outcome(error="The solving process could not start. Its own message says why.", halt=True)
        return Outcome(error=_cause_of_death(-signal.SIGKILL if code is None else code), seconds=seconds)

    def _overrun(self, task: Task) -> Outcome | None:
        if not self._ready:
            return None
        if task.timeout and time.monotonic() - self._sent_at > task.timeout:
            error = (
                f"The case was ended at its timeout of {task.timeout:g} s. Raise timeout, if it needs longer."
            )
        elif not (self.watch and (error := self.watch.verdict(self._pid, task.memory))):
            return None
        self._end()
        return Outcome(error=error, seconds=time.monotonic() - self._sent_at)

    def _send(self, message: object) -> None:
        if self._channels:
            with suppress(OSError):  # if the process has died, `collect` says so
                self._channels[0].send(message)

    def _end(self, *, dying: bool = False) -> int | None:
        """Have the server kill the process. Return its exit code, or None if the server gives none."""
        if self._channels is None:
            return None
        pipe, leash = self._channels
        has_begun = self._pid or dying
        code = None
        self._channels = None
        self._pid = 0
        self._ready = False
        self._held = None
        with pipe, leash, suppress(OSError, ValueError):
            leash.shutdown(socket.SHUT_WR)
            leash.settimeout(_PATIENCE)
            code = int(leash.recv(16)) if has_begun else None  # the server may still be importing
        remove_folder(self._scratch)
        return code


def close_workers(workers: Sequence[Worker], *, hurry: bool) -> None:
    """End the workers. Those that are idle first get time to close the user's files and run exit handlers."""
    deadline = time.monotonic() + (_SHORT_EXIT if hurry else _LONG_EXIT)
    for leash in filter(None, [worker.dismiss() for worker in workers]):
        wait([leash], max(0.0, deadline - time.monotonic()))
    for worker in workers:
        worker.close()


def _cause_of_death(code: int) -> str:
    if code == -signal.SIGKILL:
        return "The solving process was killed, perhaps for lack of memory. Try fewer ranks on each node."
    if code < 0:
        return f"The solving process died: {signal.strsignal(-code)}."
    return f"The solving process ended with exit code {code}."
