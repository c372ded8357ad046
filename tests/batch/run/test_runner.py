"""Runs in this process: resuming, failures and limits."""

import os
import re

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.job.costs import hand_out_order
from hpc_kle.batch.run.node import thread_share
from tests.batch.support import case_files, cli, job, write_job

LENGTHS = {"length": [0.1, 0.2, 0.3]}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_stored_case_is_what_solve_returns():
    hk.run(job(mask="l-shape", samples=35, seed=4, mean=-5, log=10), "s", threads=1)
    (case,) = hk.open_store("s")
    solved = hk.solve(hk.Grid((6, 5), mask="l-shape"), hk.Exponential(0.3), 4)
    stored = case.load()
    assert (stored.grid, stored.kernel, stored.energy) == (solved.grid, solved.kernel, solved.energy)
    np.testing.assert_array_equal(stored.eigenvectors, solved.eigenvectors)
    np.testing.assert_array_equal(case.samples(), solved.sample(35, 4, mean=-5, log=10))
    np.testing.assert_array_equal(case.samples(-1), case.samples()[34])


def test_a_second_run_does_only_what_is_new(tmp_path):
    assert hk.run(job(LENGTHS), "s").solved == 3
    before = case_files("s")
    index = (tmp_path / "s/store.h5").stat().st_mtime_ns
    assert hk.run(job(LENGTHS), "s").solved == 0
    assert (tmp_path / "s/store.h5").stat().st_mtime_ns == index
    report = hk.run(job({"length": [0.4, 0.3, 0.2, 0.4]}), "s")
    assert (report.solved, report.done) == (1, 3)
    assert before.items() < case_files("s").items()
    listed = [(case.params["length"], case.current) for case in hk.open_store("s")]
    assert listed == [(0.4, True), (0.3, True), (0.2, True), (0.1, False)]


def test_the_costliest_case_goes_first_and_times_are_kept():
    report = hk.run(job({"shape": [[4, 4], [24, 24], [12, 12]]}, solver="arpack"), "s")
    store = hk.open_store("s")
    assert [store[case["id"]].params["shape"][0] for case in report.cases] == [24, 12, 4]
    (record,) = store.runs()
    (times,) = report.ranks
    assert (record["cases"], record["ranks"]) == (report.cases, [vars(times)])
    assert times.compute + times.io == pytest.approx(sum(case["seconds"] for case in report.cases))
    assert times.startup + times.compute + times.io + times.idle <= report.seconds
    assert hand_out_order({"b": 1, "c": 2, "a": 1}) == ["c", "a", "b"]


def test_failures_are_recorded_and_tried_again(tmp_path):
    path = write_job(tmp_path, {"kernel": ["mine:raises", "mine:crashes", "matern", "spherical"]})
    result = cli("run", path)
    assert result.exit_code == 1 and "2 failed" in result.stdout
    errors = [row["error"] for row in hk.open_store("results/job").table(unfinished=True)]
    assert errors[0].startswith("ZeroDivisionError: no luck (mine.py, line")
    assert "was killed" in errors[1] and errors[2:] == ["", ""]
    assert "no luck" in cli("status", "results/job").stdout
    (tmp_path / "mended").touch()
    assert cli("run", write_job(tmp_path, {"kernel": ["mine:raises", "matern"]})).exit_code == 0
    assert hk.open_store("results/job").counts == {"done": 3, "failed": 0, "pending": 0}


def test_a_kernel_that_raises_in_the_estimate_fails_only_its_own_case(tmp_path):
    report = hk.run(write_job(tmp_path, {"kernel": ["mine:raises", "matern"]}, modes=None, energy=0.5))
    assert (report.done, report.failed) == (1, 1)


def test_a_solves_warning_is_shown_and_kept(capsys):
    hk.run(job(energy=0.999), "s")
    (row,) = hk.open_store("s").table()
    assert row["warning"] and row["warning"] in capsys.readouterr().err


@pytest.mark.parametrize("harm", ["truncated", "emptied", "zeroed", "missing", "swapped"])
def test_a_harmed_case_file_is_reported_and_recomputed(tmp_path, capsys, harm):
    hk.run(job(LENGTHS), "s")
    case, other, _ = hk.open_store("s")
    vectors = case.load().eigenvectors
    (path,), (other_path,) = (tmp_path.glob(f"s/cases/*/{c.id}.h5") for c in (case, other))
    data = path.read_bytes()
    path.unlink()
    if harm != "missing":
        harmed = {"truncated": data[:-1], "emptied": b"", "zeroed": bytes(len(data))}
        path.write_bytes(harmed.get(harm, other_path.read_bytes()))
    with pytest.raises(hk.InputError, match="recomputes"):
        case.load()
    assert hk.open_store("s").counts == {"done": 2, "failed": 0, "pending": 1}
    assert hk.run(job(LENGTHS), "s").solved == 1
    assert f"{case.id}.h5 is {'missing' if harm == 'missing' else 'damaged'}" in capsys.readouterr().err
    np.testing.assert_array_equal(case.load().eigenvectors, vectors)
    assert len(list(tmp_path.glob(f"s/damaged/{case.id}-*.h5"))) == (harm != "missing")


@pytest.mark.parametrize("name", ["store.h5", "cases/planned.json", "cases/cut-short.journal"])
def test_the_index_is_rebuilt_from_the_cases(tmp_path, name):
    hk.run(job(LENGTHS), "s")
    before = hk.open_store("s").table()
    (tmp_path / "s" / name).write_bytes(b"\xff rubbish")
    assert len(hk.open_store("s")) == 3
    assert hk.run(job(LENGTHS), "s").solved == 0
    assert hk.open_store("s").table() == before and not list(tmp_path.rglob("*.journal"))
    with h5py.File("s/store.h5") as index:
        assert index["cases"].keys() == case_files("s").keys()


def test_leftovers_go_but_a_living_writers_file_stays(tmp_path):
    hk.run(job(), "s")
    (done,) = tmp_path.glob("s/cases/*/*.h5")
    names = [done.name, "0123456789abcdef.h5", "fedcba9876543210.h5"]
    needless, old, living = (done.with_name(f".partial-elsewhere-7-00000000-{name}") for name in names)
    for path in (needless, old, living):
        path.touch()
    os.utime(old, (0, 0))
    hk.run(job(), "s")
    assert list(tmp_path.rglob(".partial-*")) == [living]


def test_shares_ignore_what_is_done():
    first = hk.run(job(LENGTHS), "s", share=(0, 2))
    assert (first.done, first.pending, first.exit_code) == (2, 0, 0)
    assert hk.open_store("s").counts == {"done": 2, "failed": 0, "pending": 1}
    assert hk.run(job(LENGTHS), "s", share=(0, 2)).solved == 0
    assert hk.run(job(LENGTHS), "s", share=(1, 2)).solved == 1
    assert hk.run(job(LENGTHS), "s", share=(4, 5)).exit_code == 0


def test_a_case_that_cannot_fit_the_memory_fails_alone():
    report = hk.run(job({"modes": [1, 900_000]}, shape=[1000, 1000], kernel="gaussian"), "s")
    assert (report.done, report.failed) == (1, 1)
    error = hk.open_store("s").table(unfinished=True)[1]["error"]
    assert re.search(r"needs about .* TiB of memory, but .* is available", error)


def test_a_case_that_cannot_fit_the_disk_is_refused_before_any_work(tmp_path):
    with pytest.raises(hk.InputError, match=r"needs .* TiB of disk, but .* is free"):
        hk.run(job(samples=10**16), "s")
    assert not (tmp_path / "s").exists()


def test_the_ranks_of_a_node_share_its_cpus():
    low = frozenset(range(4))
    high = frozenset(range(4, 8))
    both = frozenset(range(8))
    assert thread_share(low, [low, high], limit=64) == 4
    assert thread_share(both, [both] * 3, limit=64) == 2
    assert thread_share(both, [both] * 9, limit=64) == 1
    assert thread_share(both, [both], workers=2, limit=64) == 4
    assert thread_share(both, [both] * 2, limit=6) == 3


def test_a_store_never_overwrites_something_else(tmp_path):
    (tmp_path / "store.h5").write_text("mine")
    for out in (tmp_path, tmp_path / "store.h5"):
        with pytest.raises(hk.InputError, match="Choose another"):
            hk.run(job(), out)
    assert (tmp_path / "store.h5").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"share": "0/2"}, "a pair such as"),
        ({"share": (0.5, 2)}, "whole number"),
        ({"expect_ranks": "2"}, "expect_ranks is '2'"),
        ({"out": ""}, "out is ''"),
        ({"out": 5}, "out is 5"),
        ({"job": job(kernel=hk.Matern)}, "the class Matern"),
    ],
)
def test_bad_arguments_are_refused_by_name_and_write_nothing(tmp_path, arguments, message):
    with pytest.raises(hk.InputError, match=message):
        hk.run(**{"job": job(), "out": "s"} | arguments)
    assert not list(tmp_path.iterdir())


def test_a_run_from_python_ends_with_its_counts_and_its_store_unless_quiet(capsys):
    hk.run(job(), "s")
    assert capsys.readouterr().err.endswith("0 failed, 0 pending.\nStore: s\n")
    hk.run(job(), "s", quiet=True)
    assert capsys.readouterr() == ("", "")
