"""Kill a two-rank sweep with SIGKILL at random instants, and check the store after each kill.

python scaling/kills.py --kills 100
"""

import random
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import click
import h5py
import numpy as np
import psutil

import hpc_kle as hk

# Small solves with large files, so that many kills land in the middle of a write.
JOB = f"""
[case]
shape = [12, 12]
kernel = "exponential"
modes = 8
samples = 400
[sweep]
length = {[round(0.1 + 0.01 * k, 2) for k in range(16)]}
"""
VICTIMS = ("everything", "one rank", "one worker", "one server")
Truth = dict[str, tuple[np.ndarray, np.ndarray]]  # the eigenvectors and samples of each case, by id


def check_kills(folder: Path, kills: int, seed: int) -> Counter[str]:
    """Raise AssertionError at the first harm done. Otherwise count the kills, and what they hit."""
    job = folder / "job.toml"
    job.write_text(JOB)
    hk.run(job, folder / "whole", threads=1, quiet=True)
    truth = {case.id: (case.load().eigenvectors, case.samples()) for case in hk.open_store(folder / "whole")}
    rng = random.Random(seed)
    tally = Counter[str]()
    while tally["kills"] < kills:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            store = Path(scratch, "store")
            victim = VICTIMS[tally["kills"] % len(VICTIMS)]
            after_cases = rng.randrange(-1, len(truth) + 1)
            delay = rng.uniform(0, 0.03)
            if not kill_once(job, store, victim, after_cases=after_cases, delay=delay):
                continue
            tally.update(["kills", f"of {victim}"])
            tally["left a partial file"] += any(store.rglob(".partial-*"))
            finished = check_store(store, truth)
            tally["came before any case was done"] += not finished
            check_resume(job, store, truth, finished)
    return tally


def check_resume(job: Path, store: Path, truth: Truth, finished: dict[str, int]) -> None:
    """Run the killed job again: it must complete the store, and leave the `finished` cases untouched."""
    report = hk.run(job, store, threads=1, quiet=True)
    after = check_store(store, truth)
    assert report.exit_code == 0 and after.keys() == truth.keys(), "the next run did not complete it"
    assert finished.items() <= after.items(), "a finished case was computed again"
    assert not list(store.rglob(".*")), "leftovers remain"
    with h5py.File(store / "store.h5") as index:
        assert index["cases"].keys() == truth.keys(), "the index is not whole"


def kill_once(job: Path, store: Path, victim: str, *, after_cases: int, delay: float) -> bool:
    """Kill `delay` seconds after so many cases are done (-1: as the store is made). False if too late."""
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "hpc_kle"]
    command += ["run", job, "--out", store, "--threads=1"]
    launcher = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    family: list[psutil.Process] = []
    try:
        while launcher.poll() is None and not (store / "cases").exists():
            time.sleep(0.002)
        assert (store / "cases").exists(), "the run did not start"
        while launcher.poll() is None and len(list(store.glob("cases/*/[!.]*.h5"))) < after_cases:
            time.sleep(0.002)
        family, levels = _family(launcher)
        targets = family if victim == "everything" else levels[victim][after_cases % 2 :][:1]
        time.sleep(delay if after_cases >= 0 else delay / 10)
        hit = any([_kill(process) for process in targets])  # noqa: C419 (every one, not only the first)
        launcher.wait(60)  # nothing may hang
        deadline = time.monotonic() + 10
        while any(map(_is_alive, family)):
            assert time.monotonic() < deadline, "a process outlived the job"
            time.sleep(0.01)
        return hit
    finally:
        for process in (*family, launcher):
            _kill(process)


def _family(launcher: psutil.Popen) -> tuple[list[psutil.Process], dict[str, list[psutil.Process]]]:
    """The launcher's descendants, and those among them that are ranks, their servers and their workers."""
    with suppress(psutil.NoSuchProcess):
        family = launcher.children(recursive=True)
        ranks = [process for process in family if "--threads=1" in process.cmdline()]
        servers = [server for rank in ranks for server in rank.children()]
        workers = [worker for server in servers for worker in server.children()]
        return family, {"one rank": ranks, "one server": servers, "one worker": workers}
    return [], defaultdict(list)


def check_store(store: Path, truth: Truth) -> dict[str, int]:
    """Compare every case file with the truth, and return the time at which each was written."""
    files = {path.stem: path.stat().st_mtime_ns for path in store.glob("cases/*/[!.]*.h5")}
    opened = hk.open_store(store)
    assert {case.id for case in opened} == files.keys(), "a case file is damaged"
    for case in opened:
        assert np.array_equal(case.load().eigenvectors, truth[case.id][0]), "wrong eigenvectors"
        assert np.array_equal(case.samples(), truth[case.id][1]), "wrong samples"
    if (store / "store.h5").exists():
        with h5py.File(store / "store.h5") as index:
            for name, group in index["cases"].items():
                assert np.array_equal(group["eigenvectors"], truth[name][0]), "a wrong link"
    return files


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _kill(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        if _is_alive(process):
            process.kill()
            return True
    return False


@click.command(help=__doc__)
@click.option("--kills", default=100, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(kills: int, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for what, count in check_kills(Path(folder), kills, seed).items():
            print(f"{count:5} {what}")
    print("No case was lost, damaged or computed twice.")


if __name__ == "__main__":
    main()
