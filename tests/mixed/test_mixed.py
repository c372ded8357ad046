"""The quick part of the random test."""

from dataclasses import replace

import pytest

from tests.mixed import cases, cells, kernels, running

# The later seeds reach what the first ones miss. `python -m tests.mixed SEED SEED` shows what one takes.
SEEDS = (
    *range(40),
    43,
    49,
    50,
    52,
    56,
    60,
    75,
    76,
    85,
    93,
    105,
    128,
    141,
    151,
    168,
    174,
    271,
    305,
    356,
    556,
    911,
    990,
    1959,
)
ROUTES = (
    "coarse",
    "polished",
    "single-precision block",
    "zones",
    "kronecker",
    "mirror",
    "low-rank",
    "block",
    "arpack",
    "dense",
)
GRID_GENERATORS = ("Embedding", "CholeskyRoot", "Multiscale", "LanczosRoot", "ConditionedRoot")
MESH_GENERATORS = ("dense term", "sequential from a lattice", "sequential from a head", "SeparableField")
LAYOUTS = ("scattered", "cluster", "transect", "logs")
REACHED = {
    *(f"route: {name}" for name in ROUTES),
    *(f"product: {name}" for name in ("Multipole", "RunningSums")),
    *(f"generator: {name}" for name in GRID_GENERATORS + MESH_GENERATORS),
    *(f"compact modes: {name}" for name in ("as solved", "compact file", "pickle")),
    *(f"{ndim}-D {kind}" for ndim in (1, 2, 3) for kind in ("grid", "mesh")),
    *(f"{kind} mesh" for kind in cells.MESHES),
    *(family for family in kernels.ARGUMENTS if family not in kernels.USERS),
    *(f"data: {name}" for name in (*LAYOUTS, "exact", "bounds", "with errors", "sharing cells")),
    *(f"trend: {name}" for name in ("none", "constant", "linear", "zones", "array")),
    *(f"tol: {tol}" for tol in (1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 0.0, None)),
    *("mask", "rotated grid", "user's function", "sum", "product", "nugget", "angles", "azimuth", "dip"),
    *("zones with own kernels", "scale", "scale with zeros", "varying mean"),
    *("log", "distribution", "normal score", "facies", "modes", "energy", "file", "compact file", "pickle"),
}


def test_random_models_agree_with_the_oracle_on_every_route():
    outcomes = [running.run(seed) for seed in SEEDS]
    failures = [line for outcome in outcomes for line in outcome.lines()]
    failures += [f"No seed reaches {name!r}." for name in sorted(REACHED - set(running.counts(outcomes)))]
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize("seed", [58, 38])
def test_the_checks_notice_lengths_that_are_slightly_wrong(seed):
    case = cases.make(seed)
    assert not running.examine(case).failures
    # The oracle has given its answer, so only the package sees this change.
    case.kernels = {
        label: replace(kernel, lengths=tuple(1.001 * length for length in kernel.lengths))
        for label, kernel in case.kernels.items()
    }
    failed = {failure.partition(":")[0] for failure in running.examine(case).failures}
    assert failed >= {"eigenpairs", "variances", "kriged_mean", "tail_covariance", "fields"}
