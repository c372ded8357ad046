"""The scaling studies: their arithmetic, and that their commands work. Nothing here is timed."""

import json
import os
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner
from PIL import Image

from hpc_kle.batch.job.loading import load_job
from hpc_kle.batch.store.layout import Layout
from hpc_kle.batch.store.records import write_json
from hpc_kle.errors import InputError
from scaling.study import __main__ as study
from scaling.study import model
from scaling.study.folder import Point, Study, clock, points_of
from scaling.study.report import summarise
from tests.batch.support import write_job

FREE = model.Overheads(startup=0, listing=0, gap=0, service=0)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke(command, *arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def test_each_kind_has_its_points():
    assert points_of("strong", [4, 1]) == [Point(1), Point(4)]
    assert points_of("weak", [2, 8]) == [Point(2, copies=2), Point(8, copies=8)]
    assert points_of("threads", [1, 2, 4]) == [Point(1), Point(1, 4), Point(2, 2), Point(4, 1)]
    with pytest.raises(InputError, match="must divide 4"):
        points_of("threads", [3, 4])
    assert [study.nodes_for(p, 48) for p in (Point(1), Point(64), Point(128), Point(4, 24))] == [1, 2, 4, 2]
    with pytest.raises(InputError, match="exceeds a node"):
        study.nodes_for(Point(1, 64), 48)


@pytest.mark.parametrize(
    ("sweep", "tol"),
    [({"nugget": [0, 1]}, None), ({"nugget": [0, 1]}, 0), ({"m": [{"tol": 1e-6}, {"nugget": 1}]}, 1e-8)],
)
def test_weak_scaling_repeats_a_users_cases(tmp_path, sweep, tol):
    Path("mask.txt").write_text("1 1 0\n1 1 1\n")
    job = write_job(tmp_path, sweep, tol=tol, kernel="mine:plain", length=None, mask="mask.txt", shape=None)
    made = Study.create(Path("study"), "weak", [1, 3], 1, job)
    original = load_job(job).cases
    assert load_job(made.job(1)).cases.keys() == original.keys()
    tripled = load_job(made.job(3)).cases.values()
    assert len(tripled) == 6
    for case in original.values():
        copies = [copy for copy in tripled if copy.kernel.nugget == case.kernel.nugget]
        assert [copy.request.tol for copy in copies] == pytest.approx(
            [case.request.tol] * 3, abs=1e-20, rel=1e-6
        )


def test_the_report_takes_medians_of_whole_runs(tmp_path):
    made = Study.create(Path("study"), "weak", [2, 4], 4, write_job(tmp_path))
    for (point, store), wall in zip(made.runs(), [8, 10, 7, 30, 90, 9, 1, 1], strict=True):
        ranks = [{"compute": 2 + rank % 2 * 2, "io": 1, "idle": 0.5} for rank in range(point.ranks)]
        run = {"stopped": "SIGUSR1" * (wall == 1), "cases": [{"error": ""}] * point.copies, "ranks": ranks}
        write_json(Layout(store).runs / "1.json", run)
        clock(store).write_text(f"100\n{100 + wall}\n")
    first, second = summarise(made)
    assert [first[key] for key in ("wall", "startup", "compute", "io", "idle")] == [8, 3.5, 3, 1, 0.5]
    assert [second[key] for key in ("wall", "speedup", "ideal", "efficiency")] == pytest.approx(
        [10, 1.6, 2, 0.8]
    )
    assert "Left out: 2 of 8 runs" in invoke(study.main, "report", "study").stdout


@pytest.mark.parametrize(
    ("times", "ranks", "overheads", "wall", "loss"),
    [
        ([4, 1, 1, 1, 1], 2, FREE, 4, {"work": 1}),
        ([1, 1, 1, 1, 4], 2, FREE, 6, {"tail": 1 / 3}),
        ([1, 1], 2, replace(FREE, startup=1, listing=1), 4, {"start-up": 3 / 4}),
        ([1] * 4, 2, replace(FREE, gap=1), 4, {"dispatch": 1 / 2}),
        ([1] * 4, 4, replace(FREE, service=1), 5, {"dispatch": 1 / 2, "tail": 0.3}),
    ],
)
def test_the_replay_agrees_with_schedules_worked_out_on_paper(times, ranks, overheads, wall, loss):
    result = model.replay(times, ranks, overheads)
    assert result.pop("wall") == wall
    assert {key: result[key] for key in loss} == pytest.approx(loss)
    assert sum(result.values()) == pytest.approx(1)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="A study of two ranks needs two CPUs.")
def test_a_local_study_and_its_model(tmp_path):
    arguments = ["run", "strong", "--repeats", 1, "--job", write_job(tmp_path, {"length": [0.1, 0.2, 0.3]})]
    assert invoke(study.main, *arguments).exit_code == 0
    folder = Path("results/scaling-strong")
    rows = json.loads((folder / "results.json").read_text())["measured"]
    assert [(row["ranks"], row["cases"]) for row in rows] == [(1, 3), (2, 3)]
    assert all(0 < row["compute"] < row["wall"] for row in rows)
    assert "exists" in invoke(study.main, *arguments).stderr

    assert "MODEL, not a measurement" in invoke(model.main, folder, "--quick", "--waiting-ranks", 2).stdout
    saved = json.loads((folder / "model.json").read_text())
    assert len(saved["inputs"]["case_seconds"]) == 3
    assert saved["inputs"]["gap"] > 0
    assert saved["model"]["3 cases"][-1]["ranks"] == 4096
    assert saved["model"]["3 cases"][-1]["efficiency"] <= 3 / 4096
    assert [Image.open(folder / name).format for name in ("results.png", "model.png")] == ["PNG"] * 2
