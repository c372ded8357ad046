"""Which case goes where and when: by memory, after failures and stops, in large jobs and in arrays."""

import os
import signal
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import hpc_kle as hk
from hpc_kle.batch.job import costs
from hpc_kle.batch.job.costs import Cost
from hpc_kle.batch.job.loading import load_job
from hpc_kle.batch.run import runner, store_keeper
from hpc_kle.batch.run.node import Node
from hpc_kle.batch.run.schedule import IDLE_BYTES, Schedule
from hpc_kle.batch.run.worker import Outcome
from hpc_kle.batch.store import index
from hpc_kle.batch.store.journal import Journal
from hpc_kle.batch.store.layout import Layout
from scaling.stress import large
from tests.batch.support import RUN, case_files, cli, finish, job, python, started, wait_until, write_job

MIB = 2**20
GIB = 2**30


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@given(st.lists(st.integers(250, 20_000), min_size=1, max_size=40), st.randoms(use_true_random=False))
def test_the_cases_in_hand_fit_their_node_and_every_case_gets_its_turn(mebibytes, random):
    nodes = [Node((0, 1, 2, 3), 16 * GIB), Node((4, 5), 4 * GIB)]
    needs = {str(k): size * MIB for k, size in enumerate(mebibytes)}
    schedule = Schedule(nodes, lambda case: {})
    in_hand = {}
    ended = {}
    bounds = [
        (
            SimpleNamespace(id=id_, solve_key=random.randrange(8), timeout=None),
            Cost(1, 2 * need, 0, random.random()),
            0,
        )
        for id_, need in needs.items()
    ]
    schedule.add(bounds, lambda case: False)
    while in_hand := in_hand | dict(schedule.offers()):
        for node in nodes:
            held = [needs[in_hand[r].id] for r in node.ranks if r in in_hand and in_hand[r].memory]
            idle = IDLE_BYTES * (len(node.ranks) - len(held)) if held[1:] else 0
            assert sum(held) + idle <= node.memory
        task = in_hand.pop(rank := random.choice(sorted(in_hand)))
        estimate = (1, needs[task.id], 0, 1.0) if task.arguments.get("plan") else None
        if not estimate:
            assert task.id not in ended
            ended[task.id] = "refusal" in task.arguments
        schedule.settle(Outcome(task=task.id, rank=rank, estimate=estimate))
    assert ended == {id_: need > 16 * GIB for id_, need in needs.items()}


def test_large_cases_take_turns_on_a_small_node(tmp_path):
    def alone(kle, params):
        import time

        (marker := params["folder"] / "in-hand").touch(exist_ok=False)
        time.sleep(0.3)
        marker.unlink()

    keys = job(
        {"seed": [0, 1, 2]}, shape=[512, 512], kernel="gaussian", modes=9, eigenvectors=False, analysis=alone
    )
    need = costs.cost(next(iter(load_job(keys).cases.values()))).memory
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "node_memory", lambda: int(1.6 * need))
        assert hk.run(keys, "s", ranks=2).done == 3


def test_a_case_that_outgrows_its_node_is_ended_before_the_kernel_would(tmp_path):
    (tmp_path / "greedy.py").write_text("""
import subprocess, sys
GROW = "import time\\nheld = [(b'x' * 2**25, time.sleep(0.05)) for _ in range(40)]\\ntime.sleep(600)"
def f(kle, params):
    if params["seed"] == 1:
        subprocess.run([sys.executable, "-c", GROW])
""")
    write_job(tmp_path, {"seed": [0, 1, 2]}, analysis="greedy:f")
    code, output = python(tmp_path, *RUN, ranks=2, env=os.environ | {"SLURM_MEM_PER_NODE": "900"})
    assert code == 1 and "about to run out" in output and "2 done" in output, output


def test_failed_cases_go_last_and_are_named(tmp_path, capsys):
    failing = {"kernel": "mine:raises", "shape": [20, 20]}
    hk.run(write_job(tmp_path, {"c": [failing, {"length": 0.1}]}), "s")
    report = hk.run(write_job(tmp_path, {"c": [failing, {"length": 0.2}, {"length": 0.4}]}), "s")
    assert [bool(case["error"]) for case in report.cases] == [False, False, True]
    assert "These go last (1 in all)" in (log := capsys.readouterr().err) and "it failed before" in log


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGKILL])
def test_a_case_that_outlasts_a_run_does_not_starve_the_others(tmp_path, number):
    write_job(
        tmp_path, {"c": [{"kernel": "mine:endless", "shape": [30, 30]}, {"length": 0.1}, {"length": 0.2}]}
    )
    for done in (0, 2):
        with started(tmp_path, *RUN) as process:
            wait_until(lambda: any(tmp_path.glob("solving-*")))
            process.send_signal(number)
            _, output = finish(process)
        next(tmp_path.glob("solving-*")).unlink()
        assert len(case_files("s")) == done
        assert "Unfinished after" in output or done or number == signal.SIGKILL
    assert "These go last" in output and "mine:endless" in output.partition("These go last")[2]
    if number == signal.SIGUSR1:
        assert "A stop cut it short" in cli("status", "s").stdout
        first, second = hk.open_store("s").runs()
        assert (first["untried"], len(first["outlasted"]), second["untried"]) == (2, 1, 0)


def test_a_stop_leaves_a_large_store_alone(tmp_path, monkeypatch):
    def stops(kle, params):
        import time

        os.kill(rank, signal.SIGUSR1)
        time.sleep(600)

    rank = os.getpid()
    monkeypatch.setattr(store_keeper, "SMALL_STORE", 1)
    hk.run(job({"length": [0.1, 0.2]}), "s")
    monkeypatch.setattr(index, "scan", lambda *_: pytest.fail("the store was scanned"))
    before = (tmp_path / "s/store.h5").stat().st_mtime_ns
    with pytest.raises(SystemExit) as stop:
        hk.run(job({"c": [{"length": 0.1}, {"shape": [9, 9]}, {"analysis": stops, "shape": [2, 2]}]}), "s")
    assert (stop.value.code, stop.value.report.done, stop.value.report.pending) == (75, 2, 1)
    assert (tmp_path / "s/store.h5").stat().st_mtime_ns == before
    monkeypatch.undo()
    assert cli("status", tmp_path / "s", "--update-index").exit_code == 0
    with h5py.File(tmp_path / "s/store.h5", locking=False) as file:
        assert len(file["cases"]) == 3 and not list(tmp_path.rglob("*.journal"))


def test_a_large_job_is_made_while_it_runs(monkeypatch):
    monkeypatch.setattr(runner, "CHECKED_AT_ONCE", 10)
    monkeypatch.setattr(index, "_MOST_GROUPS", 10)
    keys = job({"length": [0.1 + 0.001 * k for k in range(160)], "variance": [1, 2, 1]})
    assert load_job(keys, at_once=10).unmade
    report = hk.run(keys, "s", ranks=2)
    store = hk.open_store("s")
    assert (report.done, report.pending) == (320, 0) and [c.id for c in store] == list(load_job(keys).cases)
    with h5py.File("s/store.h5") as file:
        np.testing.assert_array_equal(file[f"cases/{store[7].id}/eigenvalues"], store[7].eigenvalues)
        np.testing.assert_array_equal(file[f"cases/{store[7].id}/eigenvectors"], store[7].load().eigenvectors)
    assert hk.run(keys, "s").solved == 0
    lengths = {"length": [0.1 + 0.001 * k for k in range(300)]}
    with pytest.raises(hk.InputError, match="modes is 31"):  # a mistake in one entry shows before any work
        hk.run(job({"modes": [1, 31]} | lengths), "t")
    assert not Path("t").exists()
    with pytest.raises(hk.InputError, match="modes is 20"):  # one in a combination shows when it is reached
        hk.run(job({"modes": [1, 20], "shape": [[6, 5], [2, 2]]} | lengths), "t")


def test_a_large_job_that_ends_before_it_is_listed_still_shows_its_pending_cases(monkeypatch):
    monkeypatch.setattr(runner, "CHECKED_AT_ONCE", 10)
    lengths = {"length": [0.1 + 0.001 * k for k in range(300)]}
    with pytest.raises(hk.InputError, match="modes is 20"):
        hk.run(job({"modes": [1, 20], "shape": [[6, 5], [2, 2]]} | lengths), "s")
    store = hk.open_store("s")
    assert store.counts == {"done": len(store), "failed": 0, "pending": 1200 - len(store)}
    assert all(case.current for case in store)
    hk.run(job({"length": [0.5]}), "s")
    assert hk.open_store("s").counts["pending"] == 0


def test_rank_0_plans_no_case(monkeypatch):
    monkeypatch.setattr(costs, "plan_ahead", lambda *_: pytest.fail("planned on rank 0"))
    report = hk.run(job({"length": [1.0, 0.05, 0.3]}, shape=[30, 30], modes=None, energy=0.7), "s")
    assert hk.open_store("s")[report.cases[0]["id"]].params["length"] == 0.05


def test_an_arrays_tasks_look_only_at_their_own_cases_and_the_last_writes_the_index(tmp_path, monkeypatch):
    keys = job({"length": [0.1 + 0.01 * k for k in range(24)]})
    looks = Counter()
    stamp = Layout.stamp
    monkeypatch.setattr(Layout, "stamp", lambda self, id_: looks.update([id_]) or stamp(self, id_))
    Layout(tmp_path / "s").create()
    living = Journal(Layout(tmp_path / "s"), None)
    living.add("another run's row\n")
    for task in range(4):
        assert not (tmp_path / "s/store.h5").exists() and len(list(tmp_path.rglob("ended-*"))) == task
        assert hk.run(keys, "s", share=(task, 4)).done == 6
    assert max(looks.values()) <= 3
    assert [path.name[:8] for path in tmp_path.rglob("*.journal")] == ["running-"]
    next(tmp_path.glob("s/cases/*/*.h5")).unlink()
    assert next(report for task in range(4) if (report := hk.run(keys, "s", share=(task, 4))).solved)
    with h5py.File("s/store.h5") as file:
        assert dict(file["table"].fields(["id", "file_time"])[()].tolist()) == {
            id_.encode(): time for id_, time in case_files("s").items()
        }


def test_the_benchmark_of_large_jobs_runs():
    output = CliRunner().invoke(large.main, ["--quick"], catch_exceptions=False).output
    assert "times" in output and output.count("(exit 75)") == 2, output
