import subprocess
import sys

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.eigen.leading import leading_pairs
from hpc_kle.eigen.plan import plan, plan_ahead
from hpc_kle.eigen.request import Request
from hpc_kle.model import Model
from hpc_kle.operator.matrix import Matrix
from scaling.peak import measure
from tests.oracle import check_pairs, lopsided


@pytest.mark.parametrize(
    "grid", [hk.Grid(3000), hk.Grid((60, 50), mask=lopsided((60, 50))), hk.Grid((14,) * 3)], ids=repr
)
@pytest.mark.parametrize(
    ("kernel", "energy"),
    [(hk.Exponential(0.1), 0.8), (hk.Matern(0.15), 0.95), (hk.SquaredExponential(0.1, nugget=0.1), 0.93)],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:Nothing but the nugget")
def test_the_modes_for_an_energy_are_guessed_within_a_factor_of_two(grid, kernel, energy):
    guess = plan_ahead(Model.checked(grid, kernel), Request.checked(grid.n_active, energy=energy)).modes
    assert abs(np.log2(guess / hk.solve(grid, kernel, energy=energy).n_modes)) < 1


def test_a_long_smooth_kernel_is_not_taken_to_need_many_modes():
    kernel = hk.SquaredExponential(1.0)
    energy = 0.999999
    guess = plan_ahead(
        Model.checked(hk.Grid((128,) * 3), kernel), Request.checked(128**3, energy=energy)
    ).modes
    assert 1 <= guess / hk.solve(hk.Grid((20,) * 3), kernel, energy=energy).n_modes < 2


@pytest.mark.parametrize(
    ("mask", "kernel"),
    [
        (lopsided((400, 400)), hk.Exponential(0.1)),
        (None, hk.Matern(0.1)),
        (None, hk.SquaredExponential(0.05)),
    ],
    ids=["block", "mirror", "kronecker"],
)
def test_memory_is_estimated_within_30_percent_and_stays_near_the_eigenvectors(mask, kernel):
    grid = hk.Grid((400, 400), mask=mask)
    found = measure(grid, kernel, modes=80)
    growth = found.peak - found.before
    assert plan_ahead(
        Model.checked(grid, kernel), Request.checked(grid.n_active, 80)
    ).memory == pytest.approx(growth, rel=0.3)
    assert growth < 3.5 * 8 * grid.n_active * 80


class Brownian(Matrix):
    """The covariance min(i, j) of a random walk, with a mean diagonal of 1. No stationary kernel gives it."""

    size = 400
    trace = 400.0
    seconds = 1e-6
    memory = 0

    def operator(self, team):
        return self

    def __call__(self, vectors, out):
        out[:] = np.cumsum(np.cumsum(vectors[:, ::-1], axis=1)[:, ::-1], axis=1) / 200.5


@pytest.mark.parametrize("solver", ["dense", "arpack", "block"])
def test_every_solver_solves_an_operator_that_has_no_kernel(solver):
    walk = Brownian()
    request = Request.checked(400, 12, solver=solver)
    steps = np.arange(1, 401)
    found = leading_pairs(walk, plan(walk, request), request, check=print)
    assert found.route == solver
    check_pairs(np.minimum.outer(steps, steps) / 200.5, found.values, found.modes.array().T)


@pytest.mark.parametrize(
    ("mask", "kernel", "names"),
    [
        (None, hk.SquaredExponential(0.1), ("kronecker", "block")),
        (None, hk.Exponential(0.1), ("mirror", "block")),
        (lopsided((200, 200)), hk.Exponential(0.1), ("block",)),
    ],
)
def test_the_route_that_is_planned_is_the_one_that_runs(mask, kernel, names):
    grid = hk.Grid((200, 200), mask=mask)
    route = plan_ahead(Model.checked(grid, kernel), Request.checked(grid.n_active, 80)).route
    assert (route.name, *{part.name for part in route.parts}) == names
    assert hk.solve(grid, kernel, 80).info.route.replace("filtered ", "") == " > ".join(names)


def test_the_kernel_is_tabulated_once_for_a_solve():
    asked = []
    kernel = hk.Custom(lambda h: asked.append(len(h)) or np.exp(-9 * np.hypot(*h.T)))
    hk.solve(hk.Grid((150, 120), mask=lopsided((150, 120))), kernel, energy=0.7)
    *table, snapshot = (rows for rows in asked if rows > 4)  # it is first tried on four rows
    assert sum(table) == 299 * 239 and snapshot < 40


def test_planning_does_not_load_the_compiled_code():
    script = (
        "import sys, hpc_kle as hk, hpc_kle.eigen.plan as p\n"
        "for kernel in hk.SquaredExponential(0.1), hk.Exponential(0.1):\n"
        "    grid = hk.Grid((300, 300), mask='circular-cutout')\n"
        "    p.plan_ahead(p.Model.checked(grid, kernel), p.Request.checked(grid.n_active, energy=0.9))\n"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
