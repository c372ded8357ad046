"""What a job of 100,000 cases costs beyond its solves. Every case has a kernel of its own, the worst kind.

python -m scaling.stress.large [start] [store] [array] [--quick]
"""

import json
import re
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click
import psutil

from hpc_kle.batch.job.sweep import MAX_CASES
from hpc_kle.runtime.jit import warm_cache
from scaling.stress.leader import KEPT_JOURNAL
from scaling.stress.sweeps import MIB, start, timed, write_job

_CASE = {"kernel": "matern", "shape": [8, 8], "modes": 20}
_QUICK_CASES = 1000


def job_of(folder: Path, cases: int) -> Path:
    """A job of small cases: a product of lengths and, if there are many, 100 variances."""
    variances = 100 if cases >= 1000 else 1
    lengths = [round(0.1 + 1e-3 * k, 3) for k in range(cases // variances)]
    return write_job(folder, _CASE, {"length": lengths, "variance": list(range(1, variances + 1))})


def leader_costs(job: Path, store: Path) -> dict[str, float]:
    """Rank 0's seconds of `opening`, `service` for each case and `closing`, and its `peak` bytes."""
    command = [sys.executable, "-m", "scaling.stress.leader", job, store]
    found = json.loads(
        subprocess.check_output(command, cwd=Path(__file__).parents[2], stderr=subprocess.DEVNULL)
    )
    return found | {"closing": time.time() - found["closing_began"]}  # which includes the exit


@contextmanager
def running(job: Path, store: Path) -> Iterator[psutil.Popen]:
    """A run on two ranks, which is stopped after the block."""
    process = start("run", job, "--out", store, "--threads=1", ranks=2)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(signal.SIGTERM)
        process.wait()


def seconds_until(condition: Callable[[], object], process: psutil.Popen) -> float:
    """The time from the start of `process` until the condition holds."""
    began = time.perf_counter()
    while not condition():
        if process.poll() is not None:
            raise click.ClickException("The run ended before it could be measured.")
        time.sleep(0.02)
    return time.perf_counter() - began


def second_rank(job: Path) -> dict[str, float]:
    """The start of rank 1 and its server, up to the moment when it has a worker."""
    found: list[psutil.Process] = []

    def has_worker() -> bool:
        family = process.children(recursive=True) if not found else []
        found.extend(p for p in family if "--threads=1" in p.cmdline() and p.environ().get("PMI_RANK") == "1")
        return bool(found) and len(found[0].children(recursive=True)) > 1

    with running(job, Path(tempfile.mkdtemp(dir=job.parent))) as process:
        wall = seconds_until(has_worker, process)
        pair = [found[0], *found[0].children()]
        memory = [member.memory_info() for member in pair]
        return {
            "wall s": wall,
            "CPU s": sum(sum(member.cpu_times()[:2]) for member in pair),
            "resident MiB": sum(use.rss for use in memory) / MIB,
            "private MiB": sum(use.rss - use.shared for use in memory) / MIB,
        }


def rank_start(folder: Path, cases: int) -> None:
    """The start of a rank other than 0, in medians of three."""
    # The few cases are slow ones, so that the run lasts until rank 1 has been measured.
    few = write_job(
        folder, _CASE | {"shape": [96, 96], "modes": 100}, {"length": [k / 50 for k in range(1, 11)]}
    )
    jobs = few, job_of(folder, cases)
    runs = [[second_rank(job) for job in jobs] for _ in range(3 if cases > _QUICK_CASES else 1)]
    for key in runs[0][0]:
        small, large = (statistics.median(run[k][key] for run in runs) for k in (0, 1))
        print(
            f"{key:>13}: {small:7.2f} with 10 cases, {large:7.2f} with {cases:,}: {large / small:.2f} times"
        )


def store_costs(folder: Path, cases: int) -> None:
    """Rank 0's work and memory, the first case, a stop and `status`. A full store has empty case files."""
    job = job_of(folder, cases)
    store = folder / "store"
    base = leader_costs(job_of(folder, 10), folder / "small")["peak"]
    costs = leader_costs(job, store)
    print(
        f"rank 0: {costs['opening']:.2f} s to open, {1e3 * costs['service']:.3f} ms for each case, "
        f"{costs['closing']:.2f} s to close\nrank 0's peak: {costs['peak'] / MIB:.0f} MiB, "
        f"{(costs['peak'] - base) / cases / 1024:.1f} KiB for each case"
    )
    print(f"status from the index: {timed('status', store)[0]:.2f} s")
    (store / "store.h5").unlink()
    (store / KEPT_JOURNAL).rename(store / "cases" / "kept.journal")
    print(f"status from a journal: {timed('status', store)[0]:.2f} s")
    for subfolder in sorted(store.glob("cases/??"))[:: 10 if cases > _QUICK_CASES else 1]:
        shutil.rmtree(subfolder)
    first_and_stop("an empty store", job, folder / "empty")
    first_and_stop("a store that is 90% full", job, store)


def first_and_stop(name: str, job: Path, store: Path) -> None:
    """Time the first case's hand-out, and a stop once rank 0 has made all the cases."""
    attempts = store / "cases" / "attempts.txt"
    planned = store / "cases" / "planned.json"
    planned.unlink(missing_ok=True)
    with running(job, store) as process:
        first = seconds_until(lambda: attempts.exists() and attempts.stat().st_size, process)
        known = first + seconds_until(planned.exists, process)
        began = time.perf_counter()
        process.send_signal(signal.SIGUSR1)
        code = process.wait()
        stop = time.perf_counter() - began
    print(
        f"{name}: first case at {first:.2f} s, all made at {known:.1f} s, a stop {stop:.2f} s (exit {code})"
    )


def array_calls(folder: Path, cases: int) -> None:
    """The calls by which an array's tasks, one after another, name or list the store's files."""
    if not shutil.which("strace"):
        print("This needs strace.")
        return
    for count, tasks in [(800, 2), (800, 8), (1600, 16)] if cases > _QUICK_CASES else [(20, 2)]:
        job = write_job(folder, _CASE, {"length": [0.1 + 1e-3 * k for k in range(count)]})
        store = job.parent / "array-store"
        log = job.parent / "calls"
        calls = []
        for task in range(tasks):
            trace = ["strace", "-f", "--seccomp-bpf", "-y", "-e", "trace=%file,getdents64", "-o", log]
            run = [sys.executable, "-m", "hpc_kle", "run", job, "--out", store, f"--share={task}/{tasks}"]
            subprocess.run([*trace, *run], check=True, capture_output=True)
            calls += [line for line in log.read_text().splitlines() if "array-store" in line]
        rewrites = sum(bool(re.search(r'rename.*/store\.h5"', line)) for line in calls)
        print(f"{count:5} cases, {tasks:2} tasks: {len(calls) / count:.1f} calls each, {rewrites} indexing")


PARTS = {"start": rank_start, "store": store_costs, "array": array_calls}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--quick", is_flag=True, help="Small jobs, to try the script.")
def main(parts: tuple[str, ...], quick: bool) -> None:
    warm_cache()
    for name in parts or PARTS:
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder), _QUICK_CASES if quick else MAX_CASES)


if __name__ == "__main__":
    main()
