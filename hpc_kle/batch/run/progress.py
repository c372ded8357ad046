"""A run's progress on standard error (a bar on a terminal, plain lines in a log), and its report."""

import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpc_kle.batch.process import FAILED, STOPPED
from hpc_kle.batch.run.dispatch import RankTimes
from hpc_kle.batch.run.worker import Outcome
from hpc_kle.batch.text import details, headline

_MOST_NOTES = 20  # errors shown during a run, and as many warnings; `status` has them all
_LINE_GAPS = (1.0, 60.0)  # seconds between log lines: the gap grows with the run
_BAR_GAP = 0.1


class Progress:
    """Counts outcomes. The time left comes from the estimated `costs`, scaled by the pace so far."""

    def __init__(self, *, quiet: bool) -> None:
        self.quiet = quiet
        self._bar: Any = None
        self._costs: dict[str, float] = {}
        self._name: Callable[[str], str] = str
        self._count = 0
        self._total = 0.0
        self._spent = 0.0
        self._notes = {"Failed": 0, "Warning": 0}
        self._traced = False
        self._start = time.monotonic()
        self._next_line = 0.0

    def say(self, text: str) -> None:
        """Print a line, above the bar if there is one."""
        if not self.quiet:
            with suppress(OSError):  # a closed pipe or a full log must not end the run
                (self._bar.write if self._bar is not None else print)(text, file=sys.stderr)

    def warn(self, text: str) -> None:
        """Print a warning, unless there have been many."""
        self._notes["Warning"] += 1
        if self._notes["Warning"] <= _MOST_NOTES:
            self.say(f"Warning: {text}")

    def begin(self, name: Callable[[str], str]) -> None:
        """Start the clock. `name` describes a task in words."""
        self._name = name
        self._start = time.monotonic()

    def expect(self, costs: Mapping[str, float]) -> None:
        """Count these tasks too, or change their costs."""
        self._total += sum(cost - self._costs.get(task, 0.0) for task, cost in costs.items())
        self._costs.update(costs)

    def update(self, outcome: Outcome) -> None:
        """Count a finished task, show its error or warning, and update the time left."""
        for kind, note in (("Failed", outcome.error), ("Warning", outcome.warning)):
            self._notes[kind] += bool(note)
            if note and self._notes[kind] <= _MOST_NOTES:
                self.say(f"{kind}: {self._name(outcome.task)}: {headline(note)}")
        if not self._traced and (traceback := details(outcome.error)):
            self._traced = True
            self.say(traceback)
        self._count += 1
        self._spent += self._costs[outcome.task]
        elapsed = time.monotonic() - self._start
        if not self.quiet and (elapsed >= self._next_line or self._count == len(self._costs)):
            self._show(elapsed)

    def _show(self, elapsed: float) -> None:
        from tqdm import tqdm  # here, as only rank 0 needs it

        left = max(0.0, elapsed * (self._total / self._spent - 1)) if self._spent else 0.0
        text = (
            f"{self._count}/{len(self._costs)} cases, {self._notes['Failed']} failed, "
            f"{tqdm.format_interval(elapsed)} elapsed, about {tqdm.format_interval(left)} left"
        )
        if not sys.stderr.isatty():
            self.say(text)
            self._next_line = elapsed + min(max(elapsed / 10, _LINE_GAPS[0]), _LINE_GAPS[1])
            return
        if self._bar is None:
            self._bar = tqdm(total=1.0, bar_format="{percentage:3.0f}%|{bar}| {desc}")
        self._bar.n = min(1.0, self._spent / self._total) if self._total > 0 else 0.0
        self._bar.set_description_str(text)
        self._next_line = elapsed + _BAR_GAP

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


@dataclass(frozen=True)
class Report:
    """What a run did. The counts cover the job's cases, or the run's share of them.

    Attributes
    ----------
    store : Path
        The store's folder.
    done, failed, pending : int
        The number of cases in each state when the run ended, those of earlier runs included.
    solved : int
        The number of cases that this run finished.
    stopped : str
        The name of the signal that cut the run short, such as "SIGTERM", or "" if none did.
    seconds : float
        The run's wall time on rank 0.
    threads : int
        The threads of rank 0.
    mpi : str
        The MPI library's name and version, or "no MPI".
    ranks : list of RankTimes
        For each rank: its number `rank`, the count of its `cases`, and its seconds of `startup`, `compute`,
        `io` and `idle`.
    cases : list of dict
        For each case tried, in order of ending: `id`, `rank`, `seconds`, `io` (the part of those seconds
        spent on files) and `error` ("" on success).
    halted : str
        Why the run gave up before it had tried every case, such as a disk that cannot be written, or "".
    """

    store: Path
    done: int
    failed: int
    pending: int
    solved: int
    stopped: str
    seconds: float
    threads: int
    mpi: str
    ranks: list[RankTimes] = field(repr=False)
    cases: list[dict[str, Any]] = field(repr=False)
    halted: str = ""

    @property
    def exit_code(self) -> int:
        """int: The exit code of `hpc-kle run`: 75 if stopped, else 1 if a case is not done, else 0."""
        return STOPPED if self.stopped else FAILED if self.failed or self.pending else 0

    def __str__(self) -> str:
        ending = f" Stopped by {self.stopped}: run again to resume." if self.stopped else ""
        ending += f"\nThe run ended early. {self.halted}" if self.halted else ""
        return (
            f"{self.done} done ({self.solved} in this run, {self.seconds:.1f} s), {self.failed} failed, "
            f"{self.pending} pending.{ending}\nStore: {self.store}"
        )


class Stopped(SystemExit):
    """A signal cut a run short. Uncaught, it ends a script with exit code 75."""

    def __init__(self, report: Report) -> None:
        super().__init__(STOPPED)
        self.report = report
