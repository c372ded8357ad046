"""Conditioned expansions against dense kriging and GSTools."""

import warnings

import gstools as gs
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_kle as hk
from hpc_kle.operator import conditioned
from tests.oracle import (
    SOLVERS,
    cases,
    cell_centres,
    check_expansion,
    dense_kriging,
    dense_matrix,
    lopsided,
    tail_covariance,
    wells,
)

GRID = hk.Grid((24, 19), mask=lopsided((24, 19)))
KERNEL = hk.Matern((0.4, 0.2), 1.5, angle=30, variance=2.0)
both_krigings = pytest.mark.parametrize("kriging", ["simple", "ordinary"])


def test_one_datum_with_an_error():
    kle = hk.solve(hk.Grid(9), hk.Exponential(0.3), 2, data=hk.Data([0.5], [1.0], 0.5))
    assert (kle.field([0, 0])[4], kle.variance(tail=True)[4]) == pytest.approx((0.8, 0.2), abs=1e-14)


@both_krigings
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("nugget", "most_stored"), [(0.0, 0), (0.2, 2**25)])
def test_the_expansion_is_that_of_the_kriged_covariance(kriging, solver, nugget, most_stored, monkeypatch):
    monkeypatch.setattr(conditioned, "_MOST_STORED", most_stored)
    kernel = KERNEL + hk.Exponential(0.1, nugget=nugget)
    data = wells(GRID, 15, np.arange(15) % 3 * 0.2)
    weights, matrix, cells = dense_kriging(dense_matrix(GRID, kernel), GRID, data, kriging == "ordinary")
    kle = hk.solve(GRID, kernel, 20, solver=solver, data=data, kriging=kriging)
    check_expansion(kle, matrix=matrix)
    mean = np.random.default_rng(1).normal(size=GRID.shape)
    expected = mean[GRID.mask] + weights @ (data.values - mean[GRID.mask][cells])
    np.testing.assert_allclose(kle.field(np.zeros(20), mean)[GRID.mask], expected, atol=1e-12)
    np.testing.assert_allclose(kle.variance(tail=True)[GRID.mask], np.diag(matrix), atol=1e-12)
    shares = np.cumsum(np.linalg.eigvalsh(matrix)[::-1]) / np.trace(matrix)
    by_energy = hk.solve(GRID, kernel, energy=0.4, solver=solver, data=data, kriging=kriging)
    assert by_energy.n_modes == kle.truncate(energy=0.4).n_modes == np.searchsorted(shares, 0.4) + 1


@settings(max_examples=40)
@given(cases(sides=(80, 12, 5, 3)), st.floats(0, 1), st.floats(0, 1), st.booleans(), st.sampled_from(SOLVERS))
def test_any_case_gives_the_largest_pairs_or_round_off(case, data_share, mode_share, ordinary, solver):
    grid = case[0]
    prior = dense_matrix(*case)
    errors = np.sqrt(prior[0, 0]) * (0.05 if np.linalg.cond(prior) > 1e6 else 0.0)
    data = wells(grid, round(grid.n_active**data_share), errors)
    matrix = dense_kriging(prior, grid, data, ordinary)[1]
    options = {"data": data, "kriging": "ordinary" if ordinary else "simple", "solver": solver}
    kle = hk.solve(*case, round(grid.n_active**mode_share), **options)
    bound = 1e-10 * np.linalg.norm(prior, 2)
    u = kle.eigenvectors
    np.testing.assert_allclose(kle.eigenvalues, np.linalg.eigvalsh(matrix)[::-1][: kle.n_modes], atol=bound)
    np.testing.assert_allclose(matrix @ u, u * kle.eigenvalues, atol=bound)
    np.testing.assert_allclose(u.T @ u, np.eye(kle.n_modes), atol=1e-12)


@both_krigings
def test_the_tails_come_from_the_kriged_covariance(kriging):
    grid = hk.Grid((9, 7), mask=lopsided((9, 7)))
    data = wells(grid, 6, [0, 0, 0.1, 0.5, 2, 0])
    matrix = dense_kriging(dense_matrix(grid, KERNEL), grid, data, kriging == "ordinary")[1]
    kle = hk.solve(grid, KERNEL, 3, data=data, kriging=kriging)
    np.testing.assert_allclose(tail_covariance(kle), matrix, atol=1e-8)


@both_krigings
@pytest.mark.parametrize("error", [0.0, 0.3])
def test_against_gstools(kriging, error):
    model = gs.Exponential(dim=2, var=1.7, len_scale=[0.3, 0.1], angles=0.4)
    points = cell_centres(GRID)
    data = hk.Data(points[::29], np.cos(np.arange(len(points[::29]))), error)
    arguments = (model, data.points.T, data.values)
    theirs = (
        gs.krige.Simple(*arguments, mean=0.4, cond_err=error**2)
        if kriging == "simple"
        else gs.krige.Ordinary(*arguments, cond_err=error**2)
    )
    mean, variance = theirs(points.T)
    kle = hk.solve(GRID, model, 3, data=data, kriging=kriging)
    np.testing.assert_allclose(kle.field(np.zeros(3), 0.4)[GRID.mask], mean, atol=1e-10)
    np.testing.assert_allclose(kle.variance(tail=True)[GRID.mask], variance, atol=1e-10)


@both_krigings
@pytest.mark.parametrize(("modes", "tol"), [(1, 1e-10), (30, 1e-3), (GRID.n_active, 1e-10)])
@pytest.mark.parametrize(
    "kernel", [KERNEL, hk.SquaredExponential(0.2), hk.Exponential(3, nugget=0.3)], ids=repr
)
def test_every_field_honours_exact_data(kriging, modes, tol, kernel, tmp_path):
    data = wells(GRID, 12)
    data = hk.Data(data.points, 1e-5 * 10**data.values)
    cells = dense_kriging(np.eye(GRID.n_active), GRID, data)[2]
    hk.solve(GRID, kernel, modes, tol=tol, data=data, kriging=kriging).save(tmp_path / "kle.h5")
    kle = hk.load(tmp_path / "kle.h5")
    options = {"mean": -5, "log": 10}
    whole = kle.sample(3, 1, tail=True, **options)
    wild = kle.field(np.full((1, modes), 30.0), **options)
    for fields in (whole, wild, kle.truncate(1).sample(2, 1, **options)):
        assert np.abs(fields[:, GRID.mask][:, cells] / data.values - 1).max() < 1e-12
    resolved = kle.eigenvalues > 1e-8 * kle.eigenvalues[0]
    back = kle.project(whole, **options)
    np.testing.assert_allclose(back[:, resolved], kle.coefficients(3, 1)[:, resolved], atol=1e-8)
    with h5py.File(tmp_path / "kle.h5") as file:
        assert file.attrs["format_version"] == 2


@pytest.mark.parametrize("solver", SOLVERS)
def test_close_exact_data_under_a_smooth_kernel(solver):
    grid = hk.Grid((30, 30))
    kernel = hk.SquaredExponential(0.4)
    points = cell_centres(grid).reshape(30, 30, 2)[10:18, 10:18].reshape(-1, 2)
    consistent = hk.solve(grid, kernel, 1).sample(1, 2)[0, 10:18, 10:18].ravel()
    with warnings.catch_warnings(action="error"):
        kle = hk.solve(grid, kernel, 25, solver=solver, data=hk.Data(points, consistent))
        assert np.abs(kle.sample(2, 1, tail=True)[:, 10:18, 10:18].reshape(2, -1) - consistent).max() < 1e-8
    noisy = consistent + 0.1 * np.random.default_rng(0).normal(size=64)
    kle = hk.solve(grid, kernel, 25, solver=solver, data=hk.Data(points, noisy))
    with pytest.warns(hk.KLEWarning, match=r"cannot all be honoured.*misfit is up to (\S+),") as caught:
        fields = kle.sample(2, 1, tail=True)
    misfit = np.abs(fields[0, 10:18, 10:18].ravel() - noisy).max()
    assert f"up to {misfit:.3g}," in str(caught[0].message) and np.abs(fields).max() < 100


@pytest.mark.filterwarnings("ignore:The data average")
def test_data_in_every_cell_leave_only_their_values():
    grid = hk.Grid((4, 3))
    data = hk.Data(cell_centres(grid), np.arange(12.0))
    kle = hk.solve(grid, KERNEL, energy=0.9, data=data)
    np.testing.assert_array_equal(kle.sample(1, tail=True).ravel(), data.values)
    assert (kle.energy, kle.trace) == (1, 0)


def test_several_data_in_a_cell_count_as_dense_kriging_counts_them():
    points = cell_centres(GRID)[[5, 5, 5, 90, 90, 200]]
    data = hk.Data(points, [1.0, 2.0, 4.0, 8.0, 3.0, 0.5], [0.1, 0.2, 0.5, 0.0, 1.0, 0.3])
    with pytest.warns(hk.KLEWarning, match="Combined 5 data .* into 2.*rows 0, 1, 2, 3, 4"):
        kle = hk.solve(GRID, KERNEL, 4, data=data)
    weights, matrix, _ = dense_kriging(dense_matrix(GRID, KERNEL), GRID, data)
    check_expansion(kle, matrix=matrix)
    estimate = kle.field(np.zeros(4), log="e")[GRID.mask]
    np.testing.assert_allclose(np.log(estimate), weights @ np.log(data.values), atol=1e-12)


def test_untidy_rows_are_named():
    grid = hk.Grid((4, 3), spacing=0.1, origin=(5e6, 5e6 + 0.1), mask=np.arange(12).reshape(4, 3) != 4)
    table = pd.DataFrame(
        {
            "x": 5e6 + np.array([0.3, 0.41, 0.15, 0.4, 0.05, 0.05]),
            "y": 5e6 + np.array([0.2, 0.2, 0.25, 0.4, 0.15, 0.35]),
            "k": pd.array([1.0, 2.0, 3.0, 4.0, None, 0.0], dtype="Float64"),
        }
    )
    with pytest.warns(hk.KLEWarning, match="Skipped 1 of 6 .* row 4"):
        data = hk.Data((table.x, table.y), table.k)
    with pytest.warns(hk.KLEWarning) as caught:
        kle = hk.solve(grid, KERNEL, 2, data=data)
    assert [str(warning.message) for warning in caught] == [
        "Left out 1 of 5 data outside the grid's box: row 1.",
        "Left out 1 of 5 data in inactive cells: row 2.",
    ]
    assert caught[0].filename == __file__
    assert kle.sample(1)[0][[3, 3, 0], [1, 2, 2]].tolist() == [1, 4, 0]
    with pytest.raises(hk.InputError, match="is 0 in row 5"):
        kle.sample(1, log=10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"data": hk.Data([[300, 40]], [1])}, "same units and origin.*not swapped"),
        (lambda: {"data": hk.Data([[0.5, 0.5, 0.5]], [1])}, "3-D, but the grid is 2-D"),
        (lambda: {"data": hk.Data(np.zeros((2, 5)), np.zeros(5))}, "column_stack"),
        (lambda: {"data": hk.Data([[0.5, 0.5]], [np.nan])}, "no value"),
        (lambda: {"data": hk.Data([[0.5, 0.5]], [np.inf])}, "infinite in row 0"),
        (lambda: {"data": hk.Data([[0.5, 0.5]], [1], -1)}, "negative.* row 0"),
        (lambda: {"data": hk.Data([[0.5, 0.5]], ["high"])}, "array of numbers"),
        (lambda: {"data": "wells.csv"}, "read_data"),
        (lambda: {"data": wells(GRID, 3), "kriging": "ordnary"}, "Did you mean 'ordinary'"),
        (lambda: {"kriging": "ordinary"}, "no data"),
    ],
)
def test_bad_data_are_refused(make, message):
    with pytest.raises(hk.InputError, match=message):
        hk.solve(GRID, KERNEL, 2, **make())


def test_too_many_data_are_refused_before_any_work():
    grid = hk.Grid((700, 700))
    with pytest.raises(hk.InputError, match=r"400,000 data and .* TiB.*fewer data"):
        hk.solve(grid, KERNEL, 2, data=wells(grid, 400_000))


@both_krigings
@pytest.mark.parametrize(("count", "threads"), [(30, 2), (400, 1)])
def test_a_large_solve_with_its_shortcuts(kriging, count, threads):
    grid = hk.Grid((56, 50), mask=lopsided((56, 50)))
    kernel = hk.Exponential(0.1, nugget=0.05)
    data = wells(grid, count)
    kle = hk.solve(grid, kernel, 200, data=data, kriging=kriging, threads=threads)
    check_expansion(
        kle, matrix=dense_kriging(dense_matrix(grid, kernel), grid, data, kriging == "ordinary")[1]
    )


def test_an_exact_datum_where_the_scale_is_zero_gives_ordinary_kriging_its_constant():
    grid = hk.Grid(4, spacing=1)
    kernel = hk.Exponential(1, nugget=0.1)
    scale = np.array([0.0, 1, 1, 1])
    data = hk.Data([0.5, 3.5], [5, 1])
    weights, matrix, _ = dense_kriging(dense_matrix(grid, kernel) * np.outer(scale, scale), grid, data, True)
    kle = hk.solve(grid, kernel, 1, scale=scale, kriging="ordinary", data=data)
    np.testing.assert_allclose(kle.field([0]), weights @ data.values)
    np.testing.assert_allclose(tail_covariance(kle), matrix, atol=1e-9)
    np.testing.assert_allclose(kle.variance(tail=True), np.diag(matrix), atol=1e-12)


@pytest.mark.parametrize("unit", [1e-4, 50.0], ids=["m/s", "m/day"])
def test_log_normal_data_without_log_are_pointed_out(unit):
    grid = hk.Grid(40)
    values = unit * np.array([1.0, 8.0, 0.3, 2.0, 20.0, 0.7])
    data = hk.Data(np.linspace(0.06, 0.94, 6), values)
    kle, fitting = (
        hk.solve(grid, hk.Exponential(0.1, variance=variance), 3, data=data)
        for variance in (0.4, values.var())
    )
    with pytest.warns(
        hk.KLEWarning, match="standard deviation is 0.632. If that is of their logarithm, give log"
    ):
        kle.sample(1, seed=1)
    with warnings.catch_warnings(action="error"):
        kle.sample(1, seed=1, mean=np.log10(unit), log=10)
        fitting.sample(1, seed=1)


def test_a_kriged_mean_that_swings_far_beyond_the_data_is_pointed_out():
    data = hk.Data([[305, 305], [315, 305], [325, 305]], [1e-4, 2e-4, 1e-4])
    kle = hk.solve(hk.Grid((60, 60), spacing=10), hk.SquaredExponential(200), 10, data=data)
    with pytest.warns(hk.KLEWarning, match=r"swings 8\d.\d standard deviations"):
        assert kle.sample(1, 1, mean=-4, log=10)[0, 31, 30] == pytest.approx(2e-4)


def test_wells_in_map_coordinates_land_in_a_rotated_grids_cells(tmp_path):
    from flopy.discretization import StructuredGrid

    theirs = StructuredGrid(np.full(5, 25.0), np.full(7, 50.0), xoff=5e5, yoff=5.4e6, angrot=-37)
    grid = hk.Grid((7, 5), spacing=(50, 25), origin=(5e5, 5.4e6), rotation=323, crs="EPSG:25832")
    rows = np.array([0, 4, 1])
    columns = np.array([0, 1, 6])
    points = np.column_stack([theirs.xcellcenters[rows, columns], theirs.ycellcenters[rows, columns]])
    corner = [theirs.xvertices[0, -1], theirs.yvertices[0, -1]]
    kernel = hk.Exponential((300, 40), angle=10)
    hk.solve(grid, kernel, 3, data=hk.Data([*points, corner], [1, 2, 3, 4])).save(tmp_path / "kle.h5")
    kle = hk.load(tmp_path / "kle.h5")
    assert (kle.grid.rotation, kle.grid.crs) == (-37, "EPSG:25832")
    assert kle.sample(1, tail=True)[0][[*columns, 6], [*(4 - rows), 4]].tolist() == [1, 2, 3, 4]
    unturned = hk.solve(hk.Grid((7, 5), spacing=(50, 25)), kernel, 3)
    np.testing.assert_array_equal(hk.solve(grid, kernel, 3).eigenvectors, unturned.eigenvectors)
