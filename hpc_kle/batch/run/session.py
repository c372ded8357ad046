"""Rank 0's side of a run: which cases to hand out, when to give up, and what to tell the user."""

import shutil
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from hpc_kle.batch.job.case import Case
from hpc_kle.batch.job.costs import Bounds, Cost, cost, is_slow_to_plan
from hpc_kle.batch.job.loading import Job
from hpc_kle.batch.job.truncation import note_on_samples
from hpc_kle.batch.process import StopRequest, collector_paused
from hpc_kle.batch.run.dispatch import RankTimes
from hpc_kle.batch.run.node import Node
from hpc_kle.batch.run.pickling import Packer
from hpc_kle.batch.run.progress import Progress, Report
from hpc_kle.batch.run.schedule import Schedule
from hpc_kle.batch.run.store_keeper import StoreKeeper
from hpc_kle.batch.run.worker import Outcome, Task
from hpc_kle.batch.store.index import write_plan
from hpc_kle.batch.store.layout import Layout, Share
from hpc_kle.batch.store.records import Record, write_json
from hpc_kle.batch.store.tables import case_table
from hpc_kle.errors import InputError, format_bytes, warn

_SHORT_TABLE = 20  # rows of a table or a list in the log; `status --all` shows them all
_MOST_TABULATED = 10_000  # with more cases, making the closing table would keep all ranks waiting
_BATCH = 100  # cases that are made between two looks at the ranks, in about 10 ms
_MOST_UNWRITTEN = 3  # failed writes in a row, on one rank or in all, that end the run
# Large cases are planned before any is solved if they are few. With many, the order makes little difference
# to when the last one ends.
_PLANNED_FIRST = 64  # Up to this many cases count as few.
_PLANNED_FIRST_PER_RANK = 4  # So do this many for each rank, if that is more.


class Session:
    """The source of a run's tasks. Call `begin`, let `dispatch` use it, and then call `end`."""

    def __init__(
        self,
        job: Job,
        store: Path,
        share: Share,
        nodes: Sequence[Node],
        progress: Progress,
        stop: StopRequest,
    ) -> None:
        self.job = job
        self.layout = Layout(store)
        self.progress = progress
        self.stop = stop
        self.halted = ""
        self.keeper = StoreKeeper(job, self.layout, share, progress, stop)
        if not share:
            self.layout.clear_leftovers()  # first, as they may be what fills the disk
        self._disk = _DiskCheck(store, job)
        self._ranks = sum(len(node.ranks) for node in nodes)
        self._schedule = Schedule(nodes, Packer(job.imports.fresh).pack)
        self._bounds = Bounds()
        self._last: list[tuple[Case, Cost, int]] = []  # the cases that wait until all others are handed out
        self._unwritten: Counter[int | None] = Counter()  # failed writes in a row, by rank and under None
        self._problem: Exception | None = None
        self._to_solve = 0

    def begin(self) -> None:
        """Find the cases to solve among those that the job has made so far, and prepare the store."""
        self.progress.say(self.job.grid_table(_SHORT_TABLE))
        if self.job.unmade:
            self.progress.say(f"Up to {self.keeper.total} cases, checked as the run goes on.")
        self.progress.begin(self.job.case_name)
        self._admit([case for case in self.job.cases.values() if case.id in self.keeper.ids], first=True)

    def prepare_more(self) -> bool:
        """Make a few more of a large job's cases."""
        if not self.job.unmade:
            return False
        try:
            self._admit(self.job.expand(_BATCH))
        except (InputError, OSError) as error:  # `end` raises it, once the ranks have left in good order
            self._problem = error
            self.halted = str(error)
        return True

    def offers(self) -> Iterator[tuple[int, Task]]:
        """The tasks to start now, each with a rank that is free."""
        for rank, task in self._schedule.offers():
            self.keeper.note_start(task.id)
            yield rank, task

    def settle(self, outcome: Outcome) -> None:
        """Record how a task ended."""
        self.keeper.note_end(outcome)
        self._schedule.settle(outcome)
        if outcome.estimate:
            self._note_plan(outcome.task, Cost(*outcome.estimate))
        else:
            self.progress.update(outcome)
            self.halted = self.halted or self._reason_to_halt(outcome)

    @collector_paused()
    def end(self, ranks: list[RankTimes], started: float, *, threads: int, mpi: str) -> Report:
        """Leave the run's record, put the store in order, and show the result.

        `started` is a time.monotonic(). After a stop, the time that this takes does not grow with the store.
        """
        self.progress.close()
        keeper = self.keeper
        stopped = self.stop.reason
        outlasted = keeper.close_attempts()
        summary = {"seconds": time.monotonic() - started, "threads": threads, "mpi": mpi}
        records = keeper.close(summary | {"ranks": list(map(asdict, ranks))}, outlasted)
        if self._problem:
            raise self._problem
        self._show(records, outlasted)
        done = keeper.done | {record.id for record in records if record.state == "done"}
        failed = (keeper.failed | (keeper.failed_before & keeper.ids)) - done
        return Report(
            store=self.layout.root,
            done=len(done),
            failed=len(failed),
            pending=keeper.total - len(done) - len(failed),
            solved=len(keeper.tried) - len(keeper.failed),
            stopped=stopped if len(done | keeper.failed) < keeper.total else "",  # else it cut nothing short
            seconds=time.monotonic() - started,
            threads=threads,
            mpi=mpi,
            ranks=ranks,
            cases=keeper.tried,
            halted=self.halted,
        )

    def _admit(self, cases: list[Case], *, first: bool = False) -> None:
        """Add the cases that the store lacks to the schedule."""
        keeper = self.keeper
        missing = [
            (case, self._bounds(case), keeper.turn(case.id)) for case in cases if keeper.lacks(case.id)
        ]
        for case, bound, _ in missing:
            if _size_is_known(case) and bound.memory <= self._schedule.largest:
                self._disk.add(case, bound.disk, certain=True)
        if first:
            self.layout.create()
            if self.job.unmade:
                write_json(self.layout.unlisted, {"cases": keeper.total})
        if missing:
            keeper.attempts.open()
        keeper.repair()
        keeper.mend_geometry(cases)
        self._to_solve += len(missing)
        self.progress.expect({case.id: bound.seconds for case, bound, _ in missing})
        self._last += [entry for entry in missing if entry[2]]
        few = first and len(missing) <= max(_PLANNED_FIRST, _PLANNED_FIRST_PER_RANK * self._ranks)
        plan_first = is_slow_to_plan if few and not self.job.unmade else lambda case: False
        self._schedule.add([entry for entry in missing if not entry[2]], plan_first)
        if not self.job.unmade:
            self._announce()
            self._schedule.add(self._last, plan_first)

    def _announce(self) -> None:
        """Once the job has made all its cases: note them in the store, and say what there is to do."""
        self._disk.warn()
        self.keeper.places.save()
        write_plan(self.layout, self.job.params())
        repeats = f" ({self.job.duplicates} duplicates dropped)" if self.job.duplicates else ""
        self.progress.say(f"{self.keeper.total} cases{repeats}, {self._to_solve} to solve.")
        if self._last:
            ids = [case.id for case, _, _ in self._last]
            lines = [f"  {self.job.case_name(id_)}: {self.keeper.history(id_)}" for id_ in ids[:_SHORT_TABLE]]
            self.progress.say("\n".join([f"These go last ({len(ids)} in all):", *lines]))

    def _note_plan(self, case_id: str, planned: Cost) -> None:
        self.progress.expect({case_id: planned.seconds})
        if not _size_is_known(case := self.job.cases[case_id]):  # now there is a guess
            self._disk.add(case, planned.disk, certain=False)
            self._disk.warn()

    def _reason_to_halt(self, outcome: Outcome) -> str:
        for scope in (outcome.rank, None):
            if outcome.unwritten:
                self._unwritten[scope] += 1
                if self._unwritten[scope] >= _MOST_UNWRITTEN:
                    return f"{_MOST_UNWRITTEN} results in a row could not be written. {outcome.error}"
            elif not outcome.error:
                self._unwritten.pop(scope, None)
        return outcome.error if outcome.halt else ""

    def _show(self, records: list[Record], outlasted: dict[str, float]) -> None:
        if self.progress.quiet:
            return
        if len(records) > _MOST_TABULATED:
            self.progress.say(f"`hpc-kle status {self.layout.root}` lists the cases.")
        elif records:
            self.progress.say(case_table(records, _SHORT_TABLE))
        if note := note_on_samples(
            self.job.cases, {r.id: r.captured_energy for r in records if r.state == "done"}
        ):
            self.progress.say(note)
        for case_id, seconds in list(outlasted.items())[:_SHORT_TABLE]:
            self.progress.say(
                f"Unfinished after {seconds:g} s, and last in the next run: {self.job.case_name(case_id)}"
            )


def _size_is_known(case: Case) -> bool:
    """Whether the size of a case's file is known without a plan."""
    return case.request.energy is None and not case.storage.compact


class _DiskCheck:
    """Adds up the sizes of a job's cases, and compares them with the room that the store had at the start."""

    def __init__(self, store: Path, job: Job) -> None:
        root = store.absolute()
        self._free = shutil.disk_usage(next(path for path in (root, *root.parents) if path.exists())).free
        self._room = f"of disk, but {format_bytes(self._free)} is free for {store}."
        self._name = job.case_name
        self._needed = 0
        self._warned = False

    def add(self, case: Case, size: int, *, certain: bool) -> None:
        """Count a case. If its size is `certain` and exceeds the room, the job is refused."""
        if certain and size > self._free:
            short = cost(replace(case, storage=replace(case.storage, eigenvectors="compact"))).disk
            hint = f' With eigenvectors = "compact" it needs about {format_bytes(short)}.' * (
                short <= self._free
            )
            raise InputError(
                f"Case {self._name(case.id)} needs {format_bytes(size)} {self._room} Make room.{hint}"
            )
        self._needed += size

    def warn(self) -> None:
        """Say, once, if the cases so far exceed the room."""
        if self._needed > self._free and not self._warned:
            self._warned = True
            need = f"The cases need about {format_bytes(self._needed)} {self._room}"
            warn(f"{need} The run stops when that is full.")
