"""Running cases, and summing up what they took and found."""

import tempfile
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tests.mixed import cases, checks, internals, translation


@dataclass
class Outcome:
    """`taken` has the case's features, and the routes, products and generators that it really took."""

    seed: int
    description: str
    on_grid: bool
    taken: set
    failures: list = field(default_factory=list)
    ratios: list = field(default_factory=list)
    seconds: float = 0.0

    def lines(self):
        return [f"seed {self.seed}: {failure} [{self.description}]" for failure in self.failures]


@contextmanager
def _noting(outcome, stage):
    """Every model is valid, so any exception is a failure, and a refusal too."""
    try:
        yield
    except Exception as error:
        kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
        outcome.failures.append(f"{stage}: {kind}{' '.join(str(error).split())}")


def run(seed):
    start = time.process_time()
    outcome = examine(cases.make(seed))
    outcome.seconds = time.process_time() - start
    return outcome


def examine(case):
    outcome = Outcome(case.seed, str(case), case.cells.is_grid, set(case.features))
    taken = outcome.taken
    with (
        internals.lowered(case.lowered, taken),
        warnings.catch_warnings(record=True) as given,
        tempfile.TemporaryDirectory() as folder,
        _noting(outcome, "solve and pass on"),
    ):
        warnings.simplefilter("always")
        solved = translation.solve(case)
        taken.update(f"route: {part}" for part in solved.info.route.replace(",", " >").split(" > "))
        kle = translation.passed_on(case, solved, Path(folder))
        if internals.is_compact(kle):
            taken.add(f"compact modes: {case.passage or 'as solved'}")
        trial = checks.Trial(case, solved, kle, given, taken, outcome.ratios)
        for check in checks.CHECKS:
            with _noting(outcome, check.__name__):
                check(trial)
    return outcome


def counts(outcomes):
    return Counter(name for outcome in outcomes for name in outcome.taken)


def summary(outcomes):
    lines = [f"{count:6} {name}" for name, count in sorted(counts(outcomes).items())]
    for name, on_grid in (("grids", True), ("meshes", False)):
        if ratios := [ratio for each in outcomes if each.on_grid == on_grid for ratio in each.ratios]:
            median, most, nearly_all, largest = np.quantile(ratios, [0.5, 0.9, 0.99, 1])
            lines.append(
                f"The true error over tail_error on {len(ratios)} {name}: median {median:.2f}, "
                f"90% {most:.2f}, 99% {nearly_all:.2f}, largest {largest:.2f}."
            )
    failed = [outcome.seed for outcome in outcomes if outcome.failures]
    slowest = max(outcomes, key=lambda outcome: outcome.seconds)
    lines.append(
        f"A case took {np.mean([outcome.seconds for outcome in outcomes]):.2f} s of CPU time on average, "
        f"and seed {slowest.seed} took {slowest.seconds:.1f} s."
    )
    lines.append(f"{len(failed)} of {len(outcomes)} cases failed. {' '.join(map(str, failed))}".strip())
    return "\n".join(lines)
