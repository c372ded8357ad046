"""Runs in processes of their own: real mpiexec, real signals and real kills."""

import json
import os
import signal
from contextlib import ExitStack

import h5py
import numpy as np
import psutil
import pytest

import hpc_kle as hk
from scaling.stress.kills import check_kills
from tests.batch.support import ROOT, RUN, case_files, cli, finish, python, started, wait_until, write_job

MANY = {"length": [0.1 + 0.01 * k for k in range(20)], "mask": ["box", "l-shape"]}


def indexed(store):
    with h5py.File(store / "store.h5") as index:
        return set(index["cases"])


def test_results_are_bit_identical_on_any_ranks(tmp_path):
    path = write_job(tmp_path, MANY, shape=[20, 20], modes=10, samples=2, threads=1)
    code, output = python(tmp_path, *RUN, "--expect-ranks", 2, ranks=2)
    assert code == 0, output
    assert output.count("Ranks: 2. Threads per rank: 1. Library: ") == output.count("Store: s") == 1
    assert "300 active" in output and "00:00 left" in output
    spread = hk.open_store(tmp_path / "s")
    assert sorted(case["id"] for case in spread.runs()[0]["cases"]) == sorted(case_files(tmp_path / "s"))
    assert all(rank["cases"] for rank in spread.runs()[0]["ranks"])
    for ranks in (1, 3):
        assert len(hk.run(path, tmp_path / str(ranks), ranks=ranks).ranks) == ranks
        for a, b in zip(spread, hk.open_store(tmp_path / str(ranks)), strict=True):
            np.testing.assert_array_equal(a.load().eigenvectors, b.load().eigenvectors)
            np.testing.assert_array_equal(a.samples(), b.samples())


@pytest.mark.parametrize(
    ("ranks", "number", "target"),
    [
        (1, signal.SIGINT, "all"),
        (2, signal.SIGTERM, "launcher"),
        (2, signal.SIGINT, "launcher"),
        (2, signal.SIGUSR1, "last rank"),
    ],
)
def test_a_signal_stops_a_run_inside_a_native_call(tmp_path, monkeypatch, ranks, number, target):
    # The large case goes to rank 0 and never ends. The other rank must get through the rest all the same.
    cases = [{"kernel": "mine:endless", "shape": [30, 30]}, {"length": 0.1}, {"length": 0.2}, {"length": 0.3}]
    path = write_job(tmp_path, {"cases": cases}, solver="dense")
    store = tmp_path / "s"
    done = 3 * (ranks - 1)
    with started(tmp_path, *RUN, ranks=ranks) as process:
        wait_until(lambda: any(tmp_path.glob("solving-*")) and len(case_files(store)) == done)
        status = json.loads(cli("status", store, "--json").stdout)
        assert (status["done"], status["pending"]) == (done, 4 - done)
        family = process.children(recursive=True)
        last = [member for member in family if member.environ().get("PMI_RANK") == "1"]
        for member in {"all": [process, *family], "launcher": [process], "last rank": last}[target]:
            member.send_signal(number)
        code, output = finish(process)
    assert code == 75 and f"Stopped by {number.name}" in output, output
    assert not psutil.pid_exists(int(next(tmp_path.glob("solving-*")).name.split("-")[1]))
    assert len(indexed(store)) == done
    (tmp_path / "mended").touch()
    monkeypatch.chdir(tmp_path)
    assert hk.run(path, store).solved == 4 - done


def test_ranks_that_compile_at_once_leave_a_sound_cache(tmp_path):
    write_job(tmp_path, MANY, solver="arpack", threads=1)
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert python(tmp_path, *RUN, ranks=2, env=cold)[0] == 0 and any(tmp_path.glob("cache/*/*.nbc"))
    assert python(tmp_path, *RUN[:-1], "warm", env=cold)[0] == 0
    for a, b in zip(hk.open_store(tmp_path / "s"), hk.open_store(tmp_path / "warm"), strict=True):
        np.testing.assert_array_equal(a.load().eigenvectors, b.load().eigenvectors)


def test_random_kills_harm_nothing(tmp_path):
    assert check_kills(tmp_path, kills=3, seed=1)["kills"] == 3


@pytest.mark.parametrize("options", [[[], []], [["--share=0/2"], ["--share=1/2"]]])
def test_runs_at_once_leave_a_whole_store(tmp_path, options):
    write_job(tmp_path, MANY)
    (tmp_path / "mpi4py.py").write_text("raise SystemExit('MPI must not be imported')")
    launched = os.environ | {"SLURM_STEP_NUM_TASKS": "2"} if options[0] else None
    with ExitStack() as stack:
        processes = [stack.enter_context(started(tmp_path, *RUN, *flags, env=launched)) for flags in options]
        results = list(map(finish, processes))
    assert [code for code, _ in results] == [0, 0], results
    assert len(indexed(tmp_path / "s")) == 40 and not list(tmp_path.rglob(".partial-*"))
    assert all(case.load().n_modes == 4 for case in hk.open_store(tmp_path / "s"))


def test_a_failed_write_stops_the_run_and_damages_nothing(tmp_path):
    hk.run(write_job(tmp_path), tmp_path / "s")
    before = case_files(tmp_path / "s")
    path = write_job(tmp_path, {"samples": [0, 2000, 3000, 4000]})
    limited = "import resource as r, hpc_kle.cli as c; r.setrlimit(r.RLIMIT_FSIZE, (300_000,) * 2); c.main()"
    code, output = python(tmp_path, "-c", limited, *RUN[2:])
    assert code == 1 and "Make room" in output and "Traceback" not in output, output
    assert hk.open_store(tmp_path / "s").counts == {"done": 1, "failed": 1, "pending": 2}
    assert case_files(tmp_path / "s") == before and not list(tmp_path.rglob(".partial-*"))
    assert hk.run(path, tmp_path / "s").done == 4


@pytest.mark.parametrize(
    ("variables", "flags", "message"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4"}, [], "Expected 4 ranks, but this process is in a world of 1"),
        ({}, ["--expect-ranks=2"], "srun --mpi=pmi2"),
        ({"PMI_SIZE": "2", "MPI4PY_LIBMPI": "absent.so"}, [], "MPI does not load"),
    ],
)
def test_separate_worlds_are_refused(tmp_path, variables, flags, message):
    write_job(tmp_path)
    code, output = python(tmp_path, *RUN, *flags, env=os.environ | variables)
    assert code == 2 and message in output and not (tmp_path / "s").exists()


def test_bad_input_under_mpi_is_said_once(tmp_path):
    write_job(tmp_path, kernel="matren")
    code, output = python(tmp_path, *RUN, ranks=2)
    assert code == 2 and output.count("Did you mean 'matern'?") == 1 and "Traceback" not in output


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("hk.run(job | {'sweep': {'modes': [1 + rank]}}, 's')", "Rank 1 has other cases"),
        ("hk.run(Broken(job) if rank else job, 's')", "Rank 1 ends the job"),
        ("hk.run(job, 's'); 1 / (1 - rank); hk.run(job, 't')", "ZeroDivisionError"),
    ],
)
def test_an_error_on_one_rank_ends_the_job(tmp_path, statement, message):
    script = f"""
import hpc_kle as hk
from mpi4py import MPI
class Broken(dict):
    def items(self): raise RuntimeError
rank, job = MPI.COMM_WORLD.rank, dict(case=dict(shape=4, kernel="matern", length=1, modes=1))
{statement}"""
    code, output = python(tmp_path, "-c", script, ranks=2)
    assert code != 0 and message in output


def test_the_example_script_under_mpiexec(tmp_path):
    code, output = python(tmp_path, ROOT / "jobs/from_python.py", "s", ranks=2)
    assert code == 0, output
    store = hk.open_store(tmp_path / "s")
    assert (len(store), len(store.runs()), len(store.select(kernel="custom"))) == (6, 1, 2)


def test_the_dispatcher_serves_any_work_on_many_ranks(tmp_path):
    script = """
import sys
sys.path.insert(0, sys.argv[1])
from scaling.study.waiting import InOrder
from hpc_kle.batch.run.server import Server
from hpc_kle.batch.run.dispatch import dispatch
from hpc_kle.batch.process import StopRequest
from hpc_kle.batch.run.worker import Worker
from hpc_kle.batch.run.mpi_world import join_world
worker, seen = Worker("scaling.study.waiting:Sleeper", Server()), []
world = join_world(8)
waits = [str(0.01 + k / 1e6) for k in range(100)]
times = dispatch(world, [worker], InOrder(waits, 8, seen.append), StopRequest())
if world.rank == 0:
    print(sorted(o.task for o in seen) == sorted(waits), sum(t.cases > 0 for t in times))
"""
    assert python(tmp_path, "-c", script, ROOT, ranks=8) == (0, "True 8\n")
