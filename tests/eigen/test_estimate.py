import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.eigen.estimate import estimate
from hpc_kle.eigen.request import Request
from scaling.peak import measure
from tests.oracle import lopsided


@pytest.mark.parametrize(
    "grid", [hk.Grid(3000), hk.Grid((60, 50), mask=lopsided((60, 50))), hk.Grid((14,) * 3)], ids=repr
)
@pytest.mark.parametrize(
    ("kernel", "energy"),
    [(hk.Exponential(0.1), 0.8), (hk.Matern(0.15), 0.95), (hk.SquaredExponential(0.1, nugget=0.1), 0.93)],
    ids=repr,
)
def test_the_modes_for_an_energy_are_guessed_within_a_factor_of_two(grid, kernel, energy):
    guess = estimate(grid, kernel, Request.checked(grid.n_active, energy=energy)).modes
    assert abs(np.log2(guess / hk.solve(grid, kernel, energy=energy).n_modes)) < 1


def test_a_long_smooth_kernel_is_not_taken_to_need_many_modes():
    kernel, energy = hk.SquaredExponential(1.0), 0.999999
    guess = estimate(hk.Grid((128,) * 3), kernel, Request.checked(128**3, energy=energy)).modes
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
    assert estimate(grid, kernel, Request.checked(grid.n_active, 80)).memory == pytest.approx(growth, rel=0.3)
    assert growth < 3.5 * 8 * grid.n_active * 80
