"""What a batch script is told of the round that has just ended."""

import json
from datetime import UTC, datetime
from pathlib import Path

import pytest

from hpc_kle.batch.slurm import rounds
from hpc_kle.batch.store.layout import Layout
from hpc_kle.batch.store.records import write_json

STORE = Path("store")
BEGAN = 2000


@pytest.fixture(autouse=True)
def outside_any_job(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)


def leave_record(stopped, errors, share=None, began=BEGAN):
    run = {"began": datetime.fromtimestamp(began, UTC).isoformat(), "share": share, "stopped": stopped}
    write_json(Layout(STORE).runs / f"{began}.json", run | {"cases": [{"error": text} for text in errors]})


@pytest.mark.parametrize(
    ("stopped", "errors", "warned", "answer"),
    [
        ("SIGUSR1", [""], True, "advanced"),
        ("SIGUSR1", ["failed"] * 10_000 + [""], True, "advanced"),
        ("SIGUSR1", ['a message with "error": "" in it'], True, "stuck"),
        ("SIGUSR1", [], False, "advanced"),
        ("SIGTERM", [], False, "advanced"),
        ("", ["", "failed"], True, "over"),
        ("SIGUSR1", [""], None, "advanced"),
        ("SIGUSR1", [], None, "stuck"),
        ("SIGTERM", [], None, "advanced"),
    ],
)
def test_only_a_whole_round_without_a_case_is_stuck(stopped, errors, warned, answer):
    leave_record(stopped, errors)
    assert rounds.round_ending(STORE, BEGAN, warned=warned) == answer


def test_other_rounds_and_other_shares_do_not_count():
    leave_record("SIGUSR1", [""], [0, 2], BEGAN - 1)
    leave_record("SIGUSR1", [""], [1, 2])
    assert [rounds.round_ending(STORE, BEGAN, share) for share in ("0/2", "1/2")] == ["over", "advanced"]


def test_without_a_record_the_case_folders_tell():
    assert rounds.round_ending(STORE, BEGAN, warned=True) == "stuck"
    Layout(STORE).case("ab" * 8).parent.mkdir(parents=True)
    assert [rounds.round_ending(STORE, BEGAN, warned=warned) for warned in (True, False)] == [
        "advanced",
        "over",
    ]


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="Only Linux counts the bytes read.")
def test_a_long_record_is_not_read_to_its_end():
    leave_record("SIGUSR1", [""] * 200_000)
    before = int(Path("/proc/self/io").read_text().split()[1])
    assert rounds.round_ending(STORE, BEGAN, warned=True) == "advanced"
    assert int(Path("/proc/self/io").read_text().split()[1]) - before < 500_000


@pytest.mark.parametrize(
    ("untried", "outlasted", "answer"),
    [(12, ["ab" * 8], "advanced"), (0, ["ab" * 8], "stuck"), (12, [], "stuck")],
)
def test_a_round_that_set_an_overlong_case_aside_lets_the_others_have_a_turn(untried, outlasted, answer):
    leave_record("SIGUSR1", [])
    (record,) = Layout(STORE).run_records()
    record.write_text(
        json.dumps(json.loads(record.read_text()) | {"untried": untried, "outlasted": outlasted})
    )
    assert rounds.round_ending(STORE, BEGAN, warned=True) == answer
