"""What a sweep costs beyond its solves, measured from the shell with real MPI ranks.

python scaling/sweeps.py [short] [long] [tiny] [memory] [stop]
"""

import json
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np
import psutil

import hpc_kle as hk
from hpc_kle.batch.job.costs import cost
from hpc_kle.batch.job.loading import load_job

MIB = 2**20
ROTATED = {"kernel": "exponential", "length": [0.2, 0.1], "angle": 30, "mask": "l-shape"}


def write_job(folder: Path, case: dict[str, Any], sweep: dict[str, list[Any]]) -> Path:
    """A job file in a new folder under `folder`."""
    path = Path(tempfile.mkdtemp(dir=folder), "job.toml")
    tables = {"case": case, "sweep": sweep}
    lines = [
        f"[{n}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in t.items()) for n, t in tables.items()
    ]
    path.write_text("".join(lines))
    return path


def start(*arguments: object, ranks: int = 1) -> psutil.Popen:
    """Start hpc-kle."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "hpc_kle", *map(str, arguments)]
    return psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def timed(*arguments: object, ranks: int = 1, watch: float | None = None) -> tuple[float, int]:
    """The wall time of a command, and the peak memory of all its processes, sampled every `watch` seconds."""
    began = time.perf_counter()
    peak = 0
    process = start(*arguments, ranks=ranks)
    while watch and process.poll() is None:
        with suppress(psutil.NoSuchProcess):  # the pages that the processes share count once
            usage = [member.memory_full_info() for member in [process, *process.children(recursive=True)]]
            peak = max(peak, sum(use.uss for use in usage) + max(use.rss - use.uss for use in usage))
        time.sleep(watch)
    if process.wait():
        raise click.ClickException(f"hpc-kle {' '.join(map(str, arguments))} failed.")
    return time.perf_counter() - began, peak


def fresh_run(job: Path, **options: Any) -> tuple[float, int, Path]:
    """`timed` for a run into a new store, with that store."""
    store = Path(tempfile.mkdtemp(dir=job.parent))
    return *timed("run", job, "--out", store, "--threads", 1, **options), store


def short(folder: Path) -> None:
    """One rank against two, on a sweep so short that starting Python counts."""
    efficiency(folder, angles=3)


def long(folder: Path) -> None:
    """The same sweep, three times as long."""
    efficiency(folder, angles=9)


def efficiency(folder: Path, angles: int) -> None:
    """One rank against two, on cases of very different sizes."""
    sizes = {
        "shape": [[32, 32], [64, 64], [96, 96], [144, 144]],
        "modes": [20, 80, 200],
        "angle": np.linspace(20, 60, angles).tolist(),
    }
    job = write_job(folder, ROTATED, sizes)
    pairs = [(fresh_run(job), fresh_run(job, ranks=2)) for _ in range(3)]
    one, two = (statistics.median(pair[k][0] for pair in pairs) for k in (0, 1))
    seconds = [row["seconds"] for row in hk.open_store(pairs[0][0][2]).table()]
    times = [rank for _, run in pairs for rank in hk.open_store(run[2]).runs()[0]["ranks"]]
    shares = {key: statistics.mean(t[key] for t in times) for key in ("startup", "compute", "io", "idle")}
    print(f"{len(seconds)} cases of {min(seconds):.3f} to {max(seconds):.1f} s, medians of 3")
    print(f"1 rank {one:.1f} s, 2 ranks {two:.1f} s: efficiency {one / two / 2:.0%}")
    print("a rank of the two spends", ", ".join(f"{key} {value:.2f} s" for key, value in shares.items()))


def tiny(folder: Path) -> None:
    """Many tiny cases. The overhead is all of a rank's wall time but the solves, start-up included."""
    print(" cases ranks    run  overhead/case  memory  status  no-op resume")
    for count, ranks in ((1000, 1), (10_000, 1), (1000, 2), (10_000, 2)):
        lengths = {"length": np.linspace(0.1, 1, count).tolist()}
        job = write_job(folder, {"kernel": "exponential", "shape": [16], "modes": 4}, lengths)
        wall, peak, store = fresh_run(job, ranks=ranks, watch=1.0)
        solves = sum(row["seconds"] for row in hk.open_store(store).table())
        status = timed("status", store, "--all")[0]
        resume = timed("run", job, "--out", store, ranks=ranks)[0]
        print(
            f"{count:6} {ranks:5} {wall:5.1f} s {1e3 * (wall * ranks - solves) / count:10.1f} ms "
            f"{peak / MIB:4.0f} MiB {status:5.2f} s {resume:10.2f} s"
        )


def memory(folder: Path) -> None:
    """The peak that `plan` gives against the one measured."""
    for case in (
        ROTATED | {"shape": [512, 512], "modes": 100},
        ROTATED | {"shape": [64, 64, 64], "length": 0.2, "kernel": "matern", "modes": 100},
        {"kernel": "squared-exponential", "shape": [1024, 1024], "length": 0.05, "modes": 200},
    ):
        job = write_job(folder, case, {})
        planned = cost(*load_job(job).cases.values()).memory
        measured = fresh_run(job, watch=0.05)[1]
        print(f"{case}\n  plan {planned / MIB:.0f} MiB, measured {measured / MIB:.0f} MiB")


def stop(folder: Path) -> None:
    """From SIGUSR1 to the end of the job, with both ranks inside LAPACK."""
    job = write_job(
        folder, ROTATED | {"shape": [96, 96], "modes": 500, "solver": "dense"}, {"angle": [20, 40]}
    )
    process = start("run", job, "--out", job.parent / "store", ranks=2)
    time.sleep(8)
    began = time.perf_counter()
    process.send_signal(signal.SIGUSR1)
    print(f"exit code {process.wait()} after {time.perf_counter() - began:.2f} s")


PARTS: dict[str, Callable[[Path], None]] = {part.__name__: part for part in (short, long, tiny, memory, stop)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    hk.solve(hk.Grid((32, 32)), hk.Exponential(0.1), 5, solver="block")  # compiles
    for name in parts or PARTS:
        print(f"\n{name}: {PARTS[name].__doc__}")
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))


if __name__ == "__main__":
    main()
