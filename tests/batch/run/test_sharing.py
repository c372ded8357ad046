"""Cases that differ only in what comes after the solve share it."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.batch.job.costs import Cost
from hpc_kle.batch.run.node import Node
from hpc_kle.batch.run.schedule import Schedule
from hpc_kle.batch.run.worker import Outcome
from scaling.stress import seeds
from tests.batch.support import job


def test_each_expansion_is_solved_once_and_gives_what_a_solve_of_its_own_would(tmp_path):
    after = [{"seed": 1}, {"seed": 2, "mean": 3, "log": 10}, {"dtype": "float32"}, {"user": {"rate": 1}}]
    sweep = {"after": after, "length": [0.2, 0.4], "modes": [3, 4]}
    hk.run(job(sweep, samples=2, tail=True, energy=0.99), tmp_path / "s")
    store = hk.open_store(tmp_path / "s")
    assert list(Counter(row["seconds"] for row in store.table()).values()) == [4] * 4
    for case in store:
        keys = case.params
        kle = hk.solve(hk.Grid((6, 5)), hk.Exponential(keys["length"]), keys["modes"])
        fields = kle.sample(2, keys.get("seed", 0), mean=keys.get("mean", 0), log=keys.get("log"), tail=True)
        np.testing.assert_allclose(case.samples(), fields, rtol=1e-6 if "dtype" in keys else 1e-9)
        assert "modes" in next(row["warning"] for row in store.table() if row["id"] == case.id)


def test_an_analysis_cannot_change_what_later_cases_get(tmp_path):
    def meddles(kle, params):
        found = {"field": kle.sample(1, 7, tail=True)[0], "timings": len(kle.info.timings)}
        kle.info.timings.clear()
        params["user"]["wells"].append(0)
        if (target := params["user"].get("target")) in ("eigenvalues", "eigenvectors", "mask"):
            array = getattr(kle.grid if target == "mask" else kle, target)
            array.flags.writeable = True
            array[0] = 0
        elif target == "kernel":
            object.__setattr__(kle.kernel, "variance", 9.0)
        kle.eigenvalues.shape = (2, 2)
        object.__setattr__(kle, "trace", 0.0)
        return found | {"wells": params["user"]["wells"]}

    targets = [{"user": {"target": name}} for name in ("eigenvalues", "eigenvectors", "mask", "kernel")]
    sweep = {"c": targets + [{"seed": seed} for seed in range(8)]}
    report = hk.run(job(sweep, analysis=meddles, user={"wells": [1]}), tmp_path / "s")
    assert (report.done, report.failed) == (8, 4)
    kle = hk.solve(hk.Grid((6, 5)), hk.Exponential(0.3), 4)
    for case in hk.open_store(tmp_path / "s"):
        np.testing.assert_allclose(case.results["field"], kle.sample(1, 7, tail=True)[0], rtol=1e-9)
        np.testing.assert_allclose(case.load().eigenvectors, kle.eigenvectors, atol=1e-12)
        assert case.results["timings"] > 0 and list(case.results["wells"]) == [1, 0]
        assert case.energy == pytest.approx(kle.energy)


@pytest.mark.parametrize("bound", [2**28, 2**40], ids=["placed by bounds", "planned first"])
@pytest.mark.parametrize(("groups", "solves"), [(8, 8), (2, 4), (1, 4)])
def test_ranks_stay_with_their_group_and_none_is_left_idle(bound, groups, solves):
    ids = [f"{seed}-{group}" for seed in range(24 // groups) for group in range(groups)]
    cases = [SimpleNamespace(id=id_, solve_key=id_[-1], timeout=None) for id_ in ids]
    schedule = Schedule([Node((0, 1, 2, 3), 2**34)], lambda case: {})
    kept = {}
    count = 0
    ended = []
    schedule.add([(case, Cost(1, bound, 0, 1.0), 0) for case in cases], lambda case: False)
    in_hand = list(schedule.offers())
    while in_hand:
        assert len(in_hand) == min(4, 24 - len(ended))
        rank, task = in_hand.pop(0)
        estimate = (1, 2**28, 0, 1.0) if task.arguments.get("plan") else None
        if not estimate:
            count = count + (kept.get(rank) != task.id[-1])
            kept[rank] = task.id[-1]
            ended.append(task.id)
        schedule.settle(Outcome(task=task.id, rank=rank, estimate=estimate))
        in_hand += schedule.offers()
    assert sorted(ended) == sorted(ids) and count == solves


def test_the_benchmark_of_seeds_runs():
    row = CliRunner().invoke(seeds.main, ["--quick"], catch_exceptions=False).output.splitlines()[-1]
    assert row.startswith(("| this checkout | 6 | 1 |", "| this checkout | 6 | 2 |"))
