"""Codes, bounds and screens on the command line, in jobs and in pictures."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.batch.job.loading import load_job
from hpc_kle.cli import main

TABLE = "well,x,y,top,base,K\nA,15,15,3.5,1,2.0\nB,45,35,2.5,2.5,<0.1\nC,25,45,4,0,>5\nD,5,45,0.5,0.5,1.5\n"
JOB = """
[case]
shape = [6, 5, 4]
spacing = [10, 10, 1]
kernel = "exponential"
length = [30, 30, 2]
modes = 5
log = 10
samples = 2
seed = 1
tail = true
data = {{ file = "k.csv", top = "top", bottom = "base", average = "{}", well = "well" }}
"""


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("k.csv").write_text(TABLE)


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def assert_honoured(field):
    assert field[1, 1] @ [0, 0.4, 0.4, 0.2] == pytest.approx(2, rel=1e-8)
    assert field[4, 3, 2] <= 0.1 and field[2, 4].mean() >= 5 and field[0, 4, 0] == pytest.approx(1.5)


def test_from_a_table_to_a_field_and_its_pictures():
    cells = "--shape 6,5,4 --spacing 10,10,1 --kernel exponential --length 30,30,2 --modes 5"
    columns = "--data k.csv --data-top top --data-bottom base --data-average arithmetic --data-well well"
    assert "2 with bounds, 2 of screens" in run(f"solve {cells} {columns} --out kle.h5")
    run("sample kle.h5 --count 1 --seed 1 --tail --log 10 --out k.npy")
    assert_honoured(np.load("k.npy").reshape(6, 5, 4))
    run("sample kle.h5 --count 2 --seed 1 --tail --log 10 --out k.h5")
    run("plot k.h5 --out fields.png")
    assert "bounds or screens" in run("plot kle.h5 --what cross-validation --log 10 --out check.png", 2)
    with pytest.warns(hk.KLEWarning, match="too small near them"):
        figure = hk.plots.kriged(hk.load("kle.h5"), log=10, layer=2)
    marks = {each.get_gid(): each for each in figure.axes[0].collections}
    for name, place in {"data": [15, 15], "upper bounds": [45, 35], "lower bounds": [25, 45]}.items():
        np.testing.assert_allclose(marks[name].get_offsets(), [place])


def test_a_frozen_job_keeps_the_columns_of_text():
    Path("k.csv").write_text(TABLE.replace("\nA,", "\n007,"))
    Path("job.toml").write_text(JOB.format("geometric"))
    job = load_job("job.toml")
    copy = job.freeze(Path("frozen"))
    Path("k.csv").unlink()
    run(f"run {copy} --out store")
    (case,) = hk.open_store("store")
    assert [case.id] == list(job.cases) and case.params["data.average"] == "geometric"
    assert case.load().data.well.tolist() == ["007", "B", "C", "D"]


def test_a_job_stores_fields_through_them_under_an_id_that_counts_them():
    Path("drawing.py").write_text(
        "def analyse(kle, params):\n    return {'field': kle.sample(2, 1, log=10, tail=True)[1]}"
    )
    for average in ("arithmetic", "geometric"):
        Path("job.toml").write_text(JOB.format(average))
        run(f"run job.toml --out {average} --analysis drawing:analyse")
    (case,), (other,) = map(hk.open_store, ("arithmetic", "geometric"))
    assert case.id != other.id and case.load().data.well.tolist() == list("ABCD")
    assert_honoured(case.samples(1))
    np.testing.assert_array_equal(case.results["field"], case.samples(1))
    Path("k.csv").write_text(TABLE.replace("<0.1", "<-1"))
    assert "No field can lie within the bounds in row 3" in run("plan job.toml", 2)
