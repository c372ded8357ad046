"""Zones and a varying variance against the dense matrix, alone and with data."""

import itertools

import numpy as np
import pytest

import hpc_kle as hk
from tests.oracle import (
    SOLVERS,
    check_expansion,
    dense_kriging,
    lopsided,
    prior_matrix,
    tail_covariance,
    wells,
)

SHAPE = (22, 17)
GRID = hk.Grid(SHAPE, mask=lopsided(SHAPE))
X, Y = np.indices(SHAPE)
ZONES = np.where((X == 20) & (Y == 15), 40, np.where(X + Y < 17, -1, 7 * (Y % 6 < 3)))
SCALE = np.where(GRID.mask, np.maximum(0, 1 + 1.2 * np.sin(X / 3 + Y / 5)), np.nan)
KERNELS = {
    -1: hk.Exponential(0.2, variance=3.0),
    0: hk.Matern((0.3, 0.1), angle=25, nugget=0.05),
    7: hk.Custom(lambda h: 0.5 * np.exp(-20 * (h**2).sum(-1))),
    40: hk.Exponential(1.0, variance=9.0),
    99: hk.Exponential((1, 2, 3)),  # no cell has it
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("zones", "scale", "kriging"),
    list(itertools.product([None, ZONES], [None, SCALE], [None, "simple", "ordinary"]))[3:],
    ids=lambda value: "given" if isinstance(value, np.ndarray) else str(value),
)
def test_every_combination(solver, zones, scale, kriging, tmp_path):
    kernel = KERNELS[0] if zones is None else KERNELS
    options = {"zones": zones, "scale": scale}
    matrix = prior_matrix(GRID, kernel, scale, zones)
    mean = np.zeros(GRID.n_active)
    largest = matrix.max()  # the bound is a share of the variance before the data
    if kriging:
        options |= {"data": wells(GRID, 9, 0.1), "kriging": kriging}
        weights, matrix, _ = dense_kriging(matrix, GRID, options["data"], kriging == "ordinary")
        mean = weights @ options["data"].values
    solved = hk.solve(GRID, kernel, 25, solver=solver, **options)
    solved.save(tmp_path / "kle.h5")
    kle = hk.load(tmp_path / "kle.h5")
    check_expansion(kle, matrix=matrix)
    np.testing.assert_allclose(kle.field(np.zeros(25))[GRID.mask], mean, atol=1e-11)
    np.testing.assert_allclose(kle.variance(tail=True)[GRID.mask], np.diag(matrix), atol=1e-11)
    np.testing.assert_array_equal(kle.sample(1, 1, tail=True), solved.sample(1, 1, tail=True))
    shares = np.cumsum(np.linalg.eigvalsh(matrix)[::-1]) / np.trace(matrix)
    assert (
        hk.solve(GRID, kernel, energy=0.8, solver=solver, **options).n_modes
        == np.searchsorted(shares, 0.8) + 1
    )
    if solver == "auto":
        np.testing.assert_allclose(tail_covariance(kle), matrix, atol=1e-6 * largest)


@pytest.mark.parametrize("modes", [1, 5, 49, 60])
def test_equal_zones_repeat_their_eigenvalues_and_every_solver_gives_the_same_modes(modes):
    grid = hk.Grid((28, 21))
    kernel = hk.Exponential(0.2)
    zones = np.add.outer(np.arange(28) // 4 * 7, np.arange(21) // 3)
    first, *others = (hk.solve(grid, kernel, modes, zones=zones, solver=solver) for solver in SOLVERS)
    check_expansion(first, matrix=prior_matrix(grid, kernel, zones=zones))
    assert first.info.cuts_repeat == (modes != 49) and first.kernel == kernel
    for other in others:
        np.testing.assert_allclose(other.eigenvectors, first.eigenvectors, atol=1e-7)


def test_zones_are_solved_on_their_own_boxes_with_their_own_reductions():
    grid = hk.Grid((60, 40))
    zones = np.arange(60)[:, None] // 20
    kernel = {0: hk.SquaredExponential(0.1), 1: hk.Exponential(0.1), 2: hk.Exponential(0.1, variance=1e-9)}
    scale = np.broadcast_to(1.0 + zones, grid.shape)
    kle = hk.solve(grid, kernel, 30, zones=zones, scale=scale)
    assert kle.info.route.startswith("zones > kronecker")
    check_expansion(kle, matrix=prior_matrix(grid, kernel, scale, np.broadcast_to(zones, grid.shape)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_scale_of_zero_leaves_the_mean(solver):
    scale = np.where(X + Y == 20, 2.0, 0.0)
    kle = hk.solve(GRID, KERNELS[0], 30, scale=scale, solver=solver)
    check_expansion(kle, matrix=prior_matrix(GRID, KERNELS[0], scale))
    np.testing.assert_allclose(kle.sample(1, mean=3, tail=True)[0][GRID.mask & (scale == 0)], 3, atol=1e-10)


def test_a_mean_broadcasts_where_that_is_unambiguous():
    kle = hk.solve(hk.Grid((6, 5, 3)), hk.Exponential(0.3), 2)
    layers = np.array([1.0, 2.0, 4.0])
    for mean in (layers.reshape(1, 1, 3), layers):
        np.testing.assert_array_equal(kle.field([0, 0], mean), np.broadcast_to(layers, (6, 5, 3)))
    with pytest.raises(hk.InputError, match=r"reshape it to \(1, 1, 3\) or \(3, 1, 1\)"):
        hk.solve(hk.Grid((3, 5, 3)), hk.Exponential(0.3), 2).field([0, 0], layers)


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (KERNELS[0], {"scale": np.where((X == 20) & (Y == 3), -2, 1)}, r"-2 at the active cell \(20, 3\)"),
        (
            KERNELS[0],
            {"scale": np.where((X == 20) & (Y == 3), np.nan, 1)},
            r"NaN at the active cell \(20, 3\)",
        ),
        (KERNELS[0], {"scale": 0}, "0 at every active cell"),
        (KERNELS[0], {"scale": SCALE.T}, "transpose"),
        (KERNELS[0], {"scale": 1e200 * SCALE}, "floating point"),
        (KERNELS[0], {"zones": ZONES / 2}, "whole numbers"),
        (KERNELS, {"zones": np.where(ZONES == 7, 8, ZONES)}, "no kernel for zone 8"),
        (KERNELS, {}, "no zones"),
    ],
)
def test_bad_input_is_refused(kernel, options, message):
    with pytest.raises(hk.InputError, match=message):
        hk.solve(GRID, kernel, 3, **options)
