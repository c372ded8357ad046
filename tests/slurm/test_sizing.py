"""The memory that a submission asks for."""

import numpy as np
import pytest

from hpc_kle.batch.job.costs import cost
from hpc_kle.batch.job.loading import load_job
from hpc_kle.batch.job.survey import MOST_CANDIDATES, Survey
from hpc_kle.batch.slurm.options import Options
from hpc_kle.batch.slurm.submit import fitted
from hpc_kle.errors import InputError, KLEWarning
from tests.batch.support import job

MIB = 2**20
LENGTHS = np.geomspace(0.02, 2, 5).tolist()


def memory(loaded, **options):
    return fitted(Options(**options), loaded, list(loaded.cases.values())).memory


def test_the_default_covers_rank_0_on_100_000_cases():
    loaded = load_job(job())
    left = list(loaded.cases.values())
    loaded.cases |= dict.fromkeys(map(str, range(99_999)), left[0])
    assert fitted(Options(), loaded, left).memory > 1098 + cost(left[0]).memory / MIB


def test_a_few_large_cases_do_not_size_every_rank():
    large = [{"shape": [700, 700], "modes": 400, "solver": "block", "length": size} for size in (0.1, 0.2)]
    loaded = load_job(job({"size": large + [{"length": 1 + step} for step in range(20)]}))
    peak = max(cost(case).memory for case in loaded.cases.values()) // MIB
    assert memory(loaded) > 1.3 * peak
    assert 250 < memory(loaded, tasks_per_node=2) - memory(loaded) < 600 < peak
    with pytest.warns(KLEWarning, match="the node's other ranks"):
        assert memory(loaded, tasks_per_node=2, memory=peak + 1) == peak + 1
    with pytest.raises(InputError, match="the largest case alone"):
        memory(loaded, memory=peak - 1)


@pytest.mark.parametrize(
    "sweep",
    [
        {"kernel": ["squared_exponential", "exponential"], "angle": [0, 30], "modes": [10, 150]},
        {
            "solver": ["dense", "arpack", "auto"],
            "mask": ["l-shape", "box"],
            "samples": [0, 5],
            "tol": [1e-6, 1e-10],
        },
        {"stop": [{"energy": 0.5}, {"energy": 0.9}, {"modes": 3}], "nugget": [0, 0.05, 0.1]},
    ],
)
def test_the_few_cases_planned_include_the_largest(sweep):
    sizes = {"shape": [[16, 16], [130, 120], [60, 50]], "length": [[size, size / 2] for size in LENGTHS]}
    tables = job(sweep | sizes, modes=None if "stop" in sweep else 20)
    tables["case"] = {key: value for key, value in tables["case"].items() if key not in tables["sweep"]}
    cases = list(load_job(tables).cases.values())
    chosen = Survey(cases).largest()
    peaks = {case.id: cost(case).memory for case in cases}
    assert len(chosen) < MOST_CANDIDATES < len(cases)
    assert max(peaks[case.id] for case in chosen) == max(peaks.values())
