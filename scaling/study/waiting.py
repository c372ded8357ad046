"""The real dispatcher on cases that only wait, so that many ranks fit on few cores. `model` runs this.

mpiexec -n 32 python -m scaling.study.waiting
"""

import json
import statistics
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import pairwise

import click
import numpy as np

from hpc_kle.batch.process import StopRequest
from hpc_kle.batch.run.dispatch import dispatch
from hpc_kle.batch.run.mpi_world import World, join_world
from hpc_kle.batch.run.server import Server
from hpc_kle.batch.run.worker import Outcome, Task, Worker


class InOrder:
    """Tasks that are only names, for any rank."""

    halted = ""

    def __init__(self, names: Iterable[str], ranks: int, on_outcome: Callable[[Outcome], None]) -> None:
        self._names = deque(names)
        self._idle = deque(range(ranks))
        self._on_outcome = on_outcome

    def offers(self) -> Iterator[tuple[int, Task]]:
        while self._names and self._idle:
            yield self._idle.popleft(), Task(self._names.popleft())

    def settle(self, outcome: Outcome) -> None:
        self.halted = self.halted or outcome.error * outcome.halt
        self._idle.append(outcome.rank)
        self._on_outcome(outcome)

    def prepare_more(self) -> bool:
        return False


class Sleeper:
    """A work function that waits for the seconds that its task names."""

    def __init__(self, **options: object) -> None:
        pass

    def __call__(self, task: str) -> None:
        time.sleep(float(task))


def hand_out(world: World, worker: Worker, waits: list[float]) -> list[tuple[float, float, Outcome]]:
    """On rank 0, each outcome with the time at which it came, and the CPU time used until then."""
    seen = []

    def note(outcome: Outcome) -> None:
        seen.append((time.perf_counter(), time.process_time(), outcome))

    world.gather(None)
    dispatch(world, [worker], InOrder(map(str, waits), world.size, note), StopRequest())
    return seen


@click.command(help=__doc__)
@click.option("--cases", default=20, help="Waiting cases for each rank.")
@click.option("--wait", default=0.2, help="Their mean length, in seconds.")
def main(cases: int, wait: float) -> None:
    server = Server()
    worker = Worker("scaling.study.waiting:Sleeper", server)
    world = join_world()
    waits = np.random.default_rng(0).uniform(wait / 2, 3 * wait / 2, cases * world.size).tolist()
    with closing(server):
        relaxed = hand_out(world, worker, waits)
        flooded = hand_out(world, worker, [0.0] * 20 * len(waits))
    if world.rank == 0:
        by_rank = defaultdict(list)
        for at, _, outcome in relaxed:
            by_rank[outcome.rank].append((at, outcome.seconds))
        gaps = [end - start - busy for own in by_rank.values() for (start, _), (end, busy) in pairwise(own)]
        # The gap is what a rank loses between two cases. The service is rank 0's CPU time for one, flat out.
        service = (flooded[-1][1] - flooded[0][1]) / (len(flooded) - 1)
        print(json.dumps({"ranks": len(by_rank), "gap": statistics.mean(gaps), "service": service}))
