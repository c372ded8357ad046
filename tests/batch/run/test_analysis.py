"""The user's function, from the job file to the table."""

import csv
import io
import json
import signal
import sys

import h5py
import numpy as np
import psutil
import pytest

import hpc_kle as hk
from hpc_kle.batch.job.loading import load_job
from hpc_kle.batch.store.analysis_results import checked_results
from tests.batch.support import RUN, cli, finish, job, python, started, wait_until, write_job

FLOW = """
import os, subprocess, sys
import numpy as np

def heads(kle, params):
    field = kle.sample(1, seed=params["seed"], mean=params["mean"], log=params["log"])[0]
    return {
        "peak": field.max(), "field": field, "wet": np.bool_(True), "count": 3, "note": "=1+2",
        "=name": "007", "length": -1.5, "results.length": 2, "error": "none", "nan": np.nan,
        "skipped": None, "words": ["a", "é"],
        "empty": [], "listing": "x" * 2000,
    }

def inner():
    raise KeyError("dry")

def picky(kle, params):
    if params["seed"] == 1:
        inner()
    if params["seed"] == 2:
        sys.exit(3)
    if params["seed"] == 3:
        return {"model": object()}
    if params["seed"] == 4:
        kle.eigenvectors[:] = 0
    os.chdir(os.sep)
    return 5

def reads(kle, params):
    from parts import late
    return {"text": (params["folder"] / "input.txt").read_text(), "factor": late.FACTOR}

def edits(kle, params):
    with open(params["folder"] / "flow.py", "a") as file:
        file.write("def edits(kle, params): return 2")
    if params["seed"] == 0:
        os.kill(os.getpid(), 9)
    return 1

def waits(kle, params):
    script = 'setsid sleep 600 & echo $$ $! > "pids"; mv pids started; exec sleep 600'
    subprocess.run(["sh", "-c", script], check=True)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "flow.py").write_text(FLOW)
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/__init__.py").touch()
    (tmp_path / "parts/late.py").write_text("FACTOR = 2")


def test_results_are_stored_as_plain_data_and_shown_as_columns(tmp_path):
    path = write_job(tmp_path, {"seed": [0, 1]}, analysis="flow:heads", eigenvectors=False, mean=2, log=10)
    code, output = python(tmp_path, *RUN, ranks=2)
    assert code == 0, output
    assert hk.run(path, "s").solved == 0
    (tmp_path / "flow.py").write_text("raise SystemExit('opening a store must run no code')")
    assert cli("pack", "s", "packed.h5").exit_code == 0
    kle = hk.solve(hk.Grid((6, 5)), hk.Exponential(0.3), 4)
    table = hk.open_store("s").table()
    with h5py.File("s/store.h5") as index:
        assert index[f"cases/{table[0]['id']}/results/field"].shape == (6, 5)
    (tmp_path / "s/store.h5").unlink()
    for store in map(hk.open_store, ("s", "packed.h5")):
        assert repr(store.table()) == repr(table)
        results = store.select(seed=1, analysis="flow:heads")[0].results
        np.testing.assert_allclose(results["field"], kle.sample(1, 1, mean=2, log=10)[0], rtol=1e-12)
        assert [type(results[name]) for name in ("peak", "wet", "count", "note")] == [float, bool, int, str]
        assert list(results["words"]) == ["a", "é"] and len(results["listing"]) == 2000
        assert "skipped" not in results and results["empty"].shape == (0,)
    row = table[1]
    assert (row["length"], row["results.results.length"], row["results.length"]) == (0.3, -1.5, 2)
    assert (row["error"], row["results.error"]) == ("", "none") and not {"field", "listing"} & row.keys()
    row = next(csv.DictReader(io.StringIO(cli("status", "s", "--csv").stdout)))
    assert (row["note"], row["'=name"], row["results.results.length"]) == ("'=1+2", "007", "-1.5")
    status = json.loads(cli("status", "s", "--json").stdout, parse_constant=pytest.fail)
    assert status["cases"][0]["results"]["nan"] == "nan" and " peak " in cli("status", "s").stdout
    with h5py.File(next(tmp_path.glob("s/cases/*/*.h5"))) as file:
        assert file.attrs["format_version"] == 2 and "eigenvectors" not in file


def test_an_exception_fails_its_case_alone_and_keeps_its_traceback(tmp_path):
    result = cli(
        "run", write_job(tmp_path, {"seed": list(range(6))}), "--analysis", "flow:picky", "--out", "s"
    )
    assert result.exit_code == 1 and "2 done" in result.stdout
    store = hk.open_store("s")
    errors = [row["error"] for row in store.table(unfinished=True)]
    assert errors[1].startswith("The analysis raised KeyError: 'dry' (flow.py, line")
    assert "in picky\n    inner()" in errors[1] and "in picky" in cli("status", "s").stdout
    assert "SystemExit" in errors[2] and "cannot hold" in errors[3] and "read-only" in errors[4]
    assert [case.results for case in store] == [{"result": 5}] * 2


@pytest.mark.parametrize(
    "returned", [{1: 2}, {"a/b": 1}, {"": 1}, {"a": [[1], [1, 2]]}, {"a": [1, "x"]}, {"a": {}}, {"a": 10**30}]
)
def test_what_is_not_plain_data_is_refused(returned):
    with pytest.raises(hk.InputError, match="The analysis returned"):
        checked_results(returned)


def test_masked_values_become_nan():
    assert np.isnan(checked_results(np.ma.masked_equal([1, 2], 2))["result"]).tolist() == [False, True]
    rows = checked_results({"rows": [np.ma.masked_equal([1, 2], 2)] * 2})["rows"]
    np.testing.assert_array_equal(rows, [[1, np.nan]] * 2)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("heads", "must be a function"),
        (["flow:heads"], "List several in"),
        ("flow:head", "Did you mean 'heads'"),
        ("absent:f", "Cannot import the analysis"),
        ("flow:inner", "called as function"),
    ],
)
def test_mistakes_are_named(value, message):
    with pytest.raises(hk.InputError, match=message):
        load_job(job(analysis=value))


def test_ids_follow_the_function_and_what_it_is_given(tmp_path):
    def ids(sweep=None, **keys):
        return list(load_job(job(sweep, **keys)).cases)

    assert ids(analysis=False) == ids() == ids({"seed": [0, 1]})
    drawing = [{}, {"seed": 1}, {"mean": 1}, {"log": "e"}, {"tail": True}]
    assert len(ids({"drawing": drawing, "analysis": [False, "flow:heads", "flow:picky"]})) == 11
    before = ids(analysis="flow:reads")
    (tmp_path / "flow.py").write_text(FLOW.replace("dry", "wet"))
    assert ids(analysis="flow:reads") == before
    (tmp_path / "parts/late.py").write_text("FACTOR = 3")
    assert ids(analysis="flow:reads") != before
    text = "class M:\n    def __init__(self): self.k = 1\ndef f(kle, params): return M().k"
    (tmp_path / "model.py").write_text(text)
    before = ids(analysis="model:f")
    (tmp_path / "model.py").write_text(text.replace("1", "2"))
    assert ids(analysis="model:f") != before


def test_a_frozen_job_keeps_its_code_and_finds_the_files_beside_the_original(tmp_path):
    original = load_job(write_job(tmp_path), "flow:reads")
    copy = original.freeze(tmp_path / "frozen")
    (tmp_path / "input.txt").write_text("recharge")
    for name in ("flow.py", "parts/late.py"):
        (tmp_path / name).unlink()
    hk.run(copy, "s")
    (case,) = hk.open_store("s")
    assert [case.id] == list(original.cases) and case.results == {"text": "recharge", "factor": 2}


def test_an_edit_during_the_run_does_not_reach_a_new_worker(tmp_path):
    hk.run(
        write_job(tmp_path, {"c": [{"modes": 30}, {"seed": 1, "shape": [2, 2]}]}, analysis="flow:edits"), "s"
    )
    store = hk.open_store("s")
    assert store.runs()[0]["cases"][0]["error"] and [case.results for case in store] == [{"result": 1}]


def test_closures_are_told_apart():
    functions = [lambda kle, params, k=k: k * kle.n_modes for k in (1, 2)]
    hk.run(job({"analysis": [*functions, False]}), "s")
    store = hk.open_store("s")
    assert [case.results for case in store] == [{"result": 4}, {"result": 8}, {}]
    assert len({case.params["analysis_hash"] for case in store.select(analysis=functions[0])}) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux hands orphans to the server.")
@pytest.mark.parametrize("target", ["rank", "all", "killed rank"])
def test_a_stop_ends_the_programs_that_an_analysis_started(tmp_path, target):
    write_job(tmp_path, analysis="flow:waits")
    with started(tmp_path, *RUN) as process:
        wait_until((tmp_path / "started").exists)
        programs = [psutil.Process(int(pid)) for pid in (tmp_path / "started").read_text().split()]
        for member in [*process.children(recursive=True)[:3] * (target == "all"), process]:
            member.send_signal(signal.SIGKILL if target == "killed rank" else signal.SIGTERM)
        code, output = finish(process)
    assert code == (-9 if target == "killed rank" else 75), output
    assert not any(program.is_running() for program in programs)
    assert hk.open_store("s").counts == {"done": 0, "failed": 0, "pending": 1}
