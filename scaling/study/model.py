"""A MODEL of strong scaling beyond this machine: the case times of a strong study, replayed on many ranks.

\b
python -m scaling.study run strong
python -m scaling.model results/scaling-strong
"""

import heapq
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import click
from matplotlib.figure import Figure

from hpc_kle.batch.job.costs import cost, hand_out_order
from hpc_kle.batch.job.loading import load_job
from hpc_kle.batch.job.sweep import MAX_CASES
from hpc_kle.batch.text import text_table
from hpc_kle.errors import InputError
from scaling.stress.large import job_of, leader_costs
from scaling.study.folder import Study
from scaling.study.launch import COUNT, PATH, OneLineErrors, mpiexec
from scaling.study.report import summarise

RANKS = [2**power for power in range(13)]
_POOR = 0.8  # below this efficiency, the table names the largest loss
_EVEN_SECONDS = 2.0  # one sweep has only cases of this length


@dataclass(frozen=True)
class Overheads:
    """What a run costs beyond its solves, in measured seconds."""

    startup: float  # once for the run, while no rank computes
    listing: float  # more for each case of the job: reading the job, and the index at the end
    gap: float  # a rank's wait between two cases
    service: float  # rank 0's time to hand out a case; it serves one rank at a time


def replay(times: Sequence[float], ranks: int, overheads: Overheads) -> dict[str, float]:
    """Hand out cases that take `times`, in that order, each to the first rank that asks.

    Returns the wall time, and the shares of all ranks' time that go to work and to each kind of loss.
    """
    asking = [0.0] * ranks  # This is a heap of the times at which the ranks next ask.
    leader = 0.0  # This is when rank 0 is next free to answer.
    waited = 0.0
    for seconds in times:
        leader = max(leader, asking[0]) + overheads.service
        start = leader + overheads.gap
        waited += start - heapq.heapreplace(asking, start + seconds)
    end = max(asking)
    startup = overheads.startup + overheads.listing * len(times)
    spent = {"work": sum(times), "start-up": startup * ranks, "dispatch": waited}
    spent["tail"] = sum(end - free for free in asking)
    return {"wall": startup + end} | {key: value / (ranks * (startup + end)) for key, value in spent.items()}


def case_times(study: Study) -> list[float]:
    """The median time of each case at the study's first point, in the order of the real hand-out."""
    runs = [{case["id"]: case["seconds"] for case in run["cases"]} for run in study.timings(study.points[0])]
    if study.kind != "strong" or not runs:
        raise InputError(f"{study.folder} must be a strong study whose first point has a finished run.")
    estimates = {case.id: cost(case).seconds for case in load_job(study.job(1)).cases.values()}
    return [statistics.median(run[id_] for run in runs) for id_ in hand_out_order(estimates)]


def dispatch_costs(ranks: int, quick: bool) -> dict[str, float]:
    """The gap and the service, from real oversubscribed ranks."""
    command = [*mpiexec(ranks), sys.executable, "-m", "scaling.waiting", *["--wait=0.01"] * quick]
    runs = [
        json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2]))
        for _ in range(1 if quick else 3)
    ]
    return {key: statistics.median(run[key] for run in runs) for key in ("gap", "service")}


def large_job_costs(cases: int) -> tuple[float, float]:
    """Rank 0's seconds for each case of a large job: while all ranks wait, and between its messages."""
    with tempfile.TemporaryDirectory() as name:
        costs = leader_costs(job_of(Path(name), cases), Path(name, "store"))
    return (costs["opening"] + costs["closing"]) / cases, costs["service"]


def sweeps(times: list[float], overheads: Overheads, quick: bool) -> dict[str, list[dict[str, Any]]]:
    """The model's rows for the workload, for sweeps of many copies of it, and for one of equal cases."""
    # Cases are handed out by estimated time, so the copies of a case follow each other.
    copies = [max(1, cases // len(times)) for cases in ([1, 1000] if quick else [1, 1000, MAX_CASES])]
    named = {f"{n * len(times):,} cases": [seconds for seconds in times for _ in range(n)] for n in copies}
    if not quick:
        named[f"{MAX_CASES:,} cases of {_EVEN_SECONDS:g} s"] = [_EVEN_SECONDS] * MAX_CASES
    curves = {}
    for name, sweep in named.items():
        rows = [{"ranks": ranks} | replay(sweep, ranks, overheads) for ranks in RANKS]
        curves[name] = [row | {"efficiency": rows[0]["wall"] / row["wall"] / row["ranks"]} for row in rows]
    return curves


def verdict(row: dict[str, Any]) -> str:
    """The efficiency, and once that is low, the largest loss."""
    cause = max(("start-up", "dispatch", "tail"), key=row.__getitem__)
    return f"{row['efficiency']:.0%}" + (f" {cause}" if row["efficiency"] < _POOR else "")


def plot(curves: dict[str, list[dict[str, Any]]], path: Path) -> None:
    """Efficiency against ranks, without markers: no point of it is a measurement."""
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, rows in curves.items():
        axes.semilogx(RANKS, [row["efficiency"] for row in rows], label=name)
    axes.axhline(1, linestyle="--", color="grey", label="ideal")
    axes.set(title="Model of strong scaling, not a measurement", xlabel="ranks", ylabel="efficiency")
    axes.set_xticks(RANKS[::2], map(str, RANKS[::2]))
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:.0%}")
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=100)


@click.command(cls=OneLineErrors, help=__doc__)
@click.argument("folder", type=PATH)
@click.option(
    "--waiting-ranks", type=COUNT, default=32, show_default=True, help="To measure the dispatch on."
)
@click.option("--quick", is_flag=True, help="Short measurements and small sweeps, to try the script.")
def main(folder: Path, waiting_ranks: int, quick: bool) -> None:
    study = Study.open(folder)
    times = case_times(study)
    startup = summarise(study)[0]["startup"]
    listing, bookkeeping = large_job_costs(100 if quick else MAX_CASES)
    messages = dispatch_costs(waiting_ranks, quick)
    overheads = Overheads(startup, listing, messages["gap"], messages["service"] + bookkeeping)
    curves = sweeps(times, overheads, quick)
    data = folder / "model.json"
    picture = folder / "model.png"
    inputs = {"waiting_ranks": waiting_ranks, "case_seconds": times} | asdict(overheads)
    data.write_text(json.dumps({"inputs": inputs, "model": curves}, indent=1) + "\n")
    plot(curves, picture)
    click.echo(
        f"Measured inputs: cases of {min(times):.3f} to {max(times):.1f} s, {statistics.mean(times):.2f} s "
        f"on average.\nStart-up {startup:.2f} s, and {1e3 * listing:.3f} ms more for each case.\n"
        f"With {waiting_ranks} waiting ranks, {1e3 * overheads.gap:.2f} ms between a rank's cases, and "
        f"{1e3 * overheads.service:.3f} ms of rank 0 for each.\n\n"
        f"MODEL, not a measurement: efficiency, and below {_POOR:.0%} the largest loss."
    )
    rows = [[ranks, *map(verdict, row)] for ranks, *row in zip(RANKS, *curves.values(), strict=True)]
    click.echo(f"{text_table(['ranks', *curves], rows)}\nWrote {data} and {picture}")
