"""Handing out tasks to ranks, one at a time, as each becomes free. It knows nothing of what a task is."""

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any, Protocol

from hpc_kle.batch.process import StopRequest
from hpc_kle.batch.run.mpi_world import World, nap
from hpc_kle.batch.run.worker import Outcome, Repeats, Task, Worker, close_workers

_MOST_IN_FLIGHT = 2**26  # bytes of tasks that rank 0 may have sent, and the other ranks not yet taken
_QUIET_POLL = 0.1  # seconds between looks at the stop request, where there are no messages to poll for

# The messages. Rank 0 sends a rank either a task, or None, which tells it to drop its task and leave.
# A rank sends back an Outcome for each task, or the name of a signal to ask that the run stop. It answers
# None with None as its last message, so that rank 0 knows when no message is still on its way.


@dataclass(frozen=True)
class RankTimes:
    """How one rank spent the seconds from its start to the end of the hand-out."""

    rank: int
    cases: int
    startup: float
    compute: float
    io: float
    idle: float


class Source(Protocol):
    """Where rank 0 gets the tasks, and leaves their outcomes."""

    halted: str  # a reason to hand out no more tasks, or empty

    def offers(self) -> Iterable[tuple[int, Task]]:
        """The tasks to start now, each with a rank that is free."""

    def settle(self, outcome: Outcome) -> None:
        """Take the outcome of a task, whose rank is then free."""

    def prepare_more(self) -> bool:
        """Spend a few milliseconds on finding more tasks. Return False if there are no more to find."""


def dispatch(
    world: World,
    workers: Sequence[Worker],
    source: Source,
    stop: StopRequest,
    *,
    started: float | None = None,
) -> list[RankTimes]:
    """Do the source's tasks on all ranks, until they are done or `stop` has a reason. Then close the workers.

    Every rank calls this, with one worker; a world of one may have several, which then count as its ranks.
    Only rank 0 uses `source`, and gets the times. Start-up is counted from `started`, a time.monotonic().
    """
    began = time.monotonic()
    spent: dict[int, list[float]] = defaultdict(lambda: [0, 0.0, 0.0])  # each rank's tasks, seconds and io
    try:
        if world.rank == 0:
            _Leader(world, workers, source, stop, spent).lead()
        else:
            _follow(world, workers[0], stop)
    finally:
        for worker in workers:
            worker.close()
    stop.reason = next(filter(None, world.gather(stop.reason)), "")
    ended = time.monotonic()
    readies = [max(began, worker.ready_at or began) for worker in workers]
    spans = world.gather_to_first([(ready - (started or began), ended - ready) for ready in readies])
    times = []
    for rank, (startup, span) in enumerate(entry for entries in spans for entry in entries):
        count, busy, io = spent[rank]
        idle = max(0.0, span - busy)
        times.append(RankTimes(rank, int(count), startup=startup, compute=busy - io, io=io, idle=idle))
    return times


@dataclass
class _Leader:
    """Rank 0: it feeds its own workers through their pipes, and the other ranks through MPI."""

    world: World
    workers: Sequence[Worker]
    source: Source
    stop: StopRequest
    spent: dict[int, list[float]]

    def __post_init__(self) -> None:
        self.present = self.world.size - 1  # other ranks that have not yet left
        self.busy = 0  # ranks with a task
        self.repeats: dict[int, Repeats] = defaultdict(Repeats)
        self.sends: deque[tuple[Any, int]] = deque()  # each request with its bytes
        self.in_flight = 0

    def lead(self) -> None:
        last_news = time.monotonic()
        while self._hand_out():
            if self._take_news() or self.source.prepare_more():
                last_news = time.monotonic()
            elif self.busy:
                self._doze(last_news)
            else:
                break
        for rank in range(1, self.world.size):
            self._send(None, rank, 0)
        close_workers(self.workers, hurry=bool(self.stop.reason))
        last_news = time.monotonic()
        while self.present or self.sends:
            if not self._take_news():
                self._doze(last_news)

    def _hand_out(self) -> bool:
        """Start what can be started. Return False if the run is to end."""
        if self.stop.reason or self.source.halted:
            return False
        for rank, task in self.source.offers():
            self.busy += 1
            if rank < len(self.workers):
                self.workers[rank].submit(task)
            else:
                lean = self.repeats[rank].dropped(task)
                self._send(lean, rank, sum(len(v) for v in lean.arguments.values() if isinstance(v, bytes)))
        return True

    def _send(self, message: Task | None, rank: int, size: int) -> None:
        # A blocking send of a large task would wait for that rank to wake, and hold up all the others.
        self.sends.append((self.world.comm.isend(message, rank), size))
        self.in_flight += size
        while self._clear_sends() > _MOST_IN_FLIGHT:
            time.sleep(nap(0))

    def _clear_sends(self) -> int:
        while self.sends and self.sends[0][0].Test():
            self.in_flight -= self.sends.popleft()[1]
        return self.in_flight

    def _take_news(self) -> bool:
        self._clear_sends()
        news = False
        for rank, worker in enumerate(self.workers):
            if outcome := worker.collect():
                outcome.rank = rank
                news = True
                self._finish(outcome)
        if self.world.comm and _has_message(self.world):
            message = self.world.comm.recv()
            if message is None:
                self.present -= 1
            elif isinstance(message, str):
                self.stop.reason = self.stop.reason or message
            else:
                self._finish(message)
            return True
        return news

    def _finish(self, outcome: Outcome) -> None:
        self.busy -= 1
        self.stop.reason = self.stop.reason or outcome.signal
        if outcome.error and self.stop.reason:
            return  # the signal may have ended a program that the task ran, so it counts as cut short
        if not outcome.estimate:
            spent = self.spent[outcome.rank]
            spent[:] = spent[0] + 1, spent[1] + outcome.seconds, spent[2] + outcome.io
        self.source.settle(outcome)

    def _doze(self, last_news: float) -> None:
        _doze(self.workers, nap(time.monotonic() - last_news) if self.world.comm else _QUIET_POLL)


def _follow(world: World, worker: Worker, stop: StopRequest) -> None:
    repeats = Repeats()
    asked_to_stop = False
    last_news = time.monotonic()
    while True:
        if stop.reason and not asked_to_stop:
            world.comm.send(stop.reason, 0)
            asked_to_stop = True
        if outcome := worker.collect():
            outcome.rank = world.rank
            world.comm.send(outcome, 0)
            last_news = time.monotonic()
        if not _has_message(world):
            _doze([worker], _QUIET_POLL if worker.task is not None else nap(time.monotonic() - last_news))
        elif (task := world.comm.recv(source=0)) is not None:
            worker.submit(repeats.restored(task))
        else:
            close_workers([worker], hurry=bool(stop.reason))
            world.comm.send(None, 0)
            return


def _has_message(world: World) -> bool:
    # Probe twice: MPI may use the first probe to take a message in, and report it only on the second.
    return world.comm.iprobe() or world.comm.iprobe()


def _doze(workers: Sequence[Worker], seconds: float) -> None:
    """Sleep, but wake as soon as a worker reports."""
    if busy := [channel for worker in workers for channel in worker.channels()]:
        wait(busy, seconds)
    else:
        time.sleep(seconds)
