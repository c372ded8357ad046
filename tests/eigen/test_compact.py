"""Modes in the short form that their route gave, against the same modes as an array."""

import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle import modes
from hpc_kle.eigen import plan
from hpc_kle.eigen.coarse import columns
from hpc_kle.eigen.request import Request
from hpc_kle.expansion import modes_of
from hpc_kle.formats.hdf5.expansion import read_expansion
from hpc_kle.model import Model
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.runtime import resources
from tests.oracle import check_pairs, dense_kriging, lopsided, prior_matrix, wells

BLOB = hk.Grid((43, 39), mask=lopsided((43, 39)))
BOX = hk.Grid((21, 20))
SOLID = hk.Grid((17, 13, 11), mask=lopsided((17, 13, 11)))
X, Y = np.indices(BLOB.shape)
SMOOTH = hk.Matern(0.4, 2.5)
TOL = 1e-5
EVERY_PART = {
    "zones": X > 20,
    "scale": 1 + X / 50,
    "data": wells(BLOB, 9, [0, 0, 0.1] * 3),
    "kriging": "ordinary",
}
# The start of the route, the grid, the kernel, and further arguments of `solve`.
CASES = {
    "plain": ("coarse", BLOB, SMOOTH, {}),
    "data": ("coarse", BLOB, SMOOTH, {"data": wells(BLOB, 12)}),
    "data in 3-D": (
        "coarse",
        SOLID,
        hk.Matern((1.5, 1.2, 2), 3.5, angle=20),
        {"data": wells(SOLID, 3, 0.3), "tol": 1e-4},
    ),
    "data in 1-D": ("coarse", hk.Grid(1500), hk.Exponential(0.1), {"data": wells(hk.Grid(1500), 8)}),
    "every part": ("coarse", BLOB, hk.Matern(0.4, 3.5), EVERY_PART),
    "zones": ("zones > coarse", BLOB, SMOOTH, {"zones": (X > 30) * (1 + (Y > 35))}),
    "kronecker": ("kronecker", hk.Grid((9, 8, 7)), hk.SquaredExponential((0.3, 0.3, 0.5)), {"tol": 1e-13}),
    "mirror": ("mirror", hk.Grid((25, 25), mask="circular-cutout"), hk.Exponential(0.2), {"tol": 1e-13}),
    "mirror in 3-D": ("mirror", hk.Grid((7, 7, 8), spacing=0.1), hk.Exponential(0.3), {"tol": 1e-13}),
}


@pytest.fixture(autouse=True)
def small_cases_stay_compact(eager, monkeypatch):
    monkeypatch.setattr(modes, "_LEAST_COMPACT", 0)
    monkeypatch.setattr(modes, "_BLOCK", 1)
    monkeypatch.setattr(columns, "_ALL_KEPT", 0)


def solved(name):
    route, grid, kernel, options = CASES[name]
    kle = hk.solve(grid, kernel, 14, **{"tol": TOL} | options)
    assert kle.info.route.startswith(route) and isinstance(modes_of(kle), modes.CompactModes)
    return kle


@pytest.mark.parametrize("name", CASES)
def test_compact_modes_are_the_eigenvectors_and_serve_every_method(name, tmp_path):
    kle = solved(name)
    _, grid, kernel, options = CASES[name]
    matrix = prior_matrix(grid, kernel, options.get("scale"), options.get("zones"))
    if data := options.get("data"):
        _, matrix, cells = dense_kriging(matrix, grid, data, "kriging" in options)
    xi = kle.coefficients(3, seed=1)
    whole = {"seed": 1, "mean": 0.2, "tail": True}

    def results(kle):
        fields = kle.sample(3, **whole)
        cut = kle.truncate(5).field(xi[:, :5])
        return fields, kle.field(xi), kle.project(fields, 0.2), kle.mode(-1), kle.variance(), cut

    compact = results(kle)
    assert modes_of(kle)._array is None, "no method may form the array"
    np.testing.assert_array_equal(kle.sample(1, start=2, **whole)[0], compact[0][2])
    np.testing.assert_allclose(compact[2], xi, atol=1e-8)
    if data:
        exact = data.error == 0
        np.testing.assert_allclose(compact[0][0][grid.mask][cells[exact]], data.values[exact], atol=1e-8)

    residuals = check_pairs(matrix, kle.eigenvalues, kle.eigenvectors.T, kle.info.tol)
    assert (residuals <= 2 * kle.info.residuals + 3e-14).all()
    assert kle.trace == pytest.approx(np.trace(matrix), abs=kle.info.tol * kle.eigenvalues[0], rel=1e-12)

    kle.save(tmp_path / "full.h5")
    kle.save(tmp_path / "compact.h5", compact=True)
    with h5py.File(tmp_path / "full.h5") as full, h5py.File(tmp_path / "compact.h5") as short:
        np.testing.assert_allclose(full["eigenvectors"], kle.eigenvectors, atol=1e-15)
        assert full.attrs["format_version"] < 3 and ("variance" in full) == bool(data)
        has_short_form = not name.startswith("mirror")
        assert ("eigenvectors" not in short) == (short.attrs["format_version"] == 3) == has_short_form
        others = [replace(kle, eigenvectors=kle.eigenvectors), pickle.loads(pickle.dumps(kle))]
        others += [
            hk.load(tmp_path / "compact.h5"),
            *(read_expansion(f, streamed=True) for f in (full, short)),
        ]
        for other in others:
            for found, expected in zip(results(other), compact, strict=True):
                np.testing.assert_allclose(found, expected, atol=1e-10)
        streamed, loaded = (read_expansion(full, streamed=way).sample(2, **whole) for way in (True, False))
        np.testing.assert_array_equal(streamed, loaded)


@pytest.mark.parametrize("name", ["data", "every part", "zones", "kronecker", "mirror", "mirror in 3-D"])
def test_a_seed_gives_the_fields_of_block_lanczos(name):
    _, grid, kernel, options = CASES[name]
    block = hk.solve(grid, kernel, 14, **options | {"solver": "block", "tol": 1e-10})
    np.testing.assert_allclose(
        *(kle.sample(2, 1, tail=True) for kle in (solved(name), block)), atol=100 * TOL
    )


def test_the_rests_are_kept_near_the_data_alone_and_the_variance_waits(monkeypatch):
    grid = hk.Grid((200, 180), mask=lopsided((200, 180)))
    data = wells(grid, 150)
    kernel = hk.Exponential(0.2)
    with monkeypatch.context() as patch:
        patch.setattr(Conditioned, "_explained", None)
        patch.setattr("hpc_kle.operator.conditioned._MOST_STORED", 0)
        kle = hk.solve(grid, kernel, 10, tol=1e-4, data=data)
        kle.sample(1, tail=True)
    assert modes_of(kle).basis.rests.values.size < len(data) * grid.n_active / 10
    block = hk.solve(grid, kernel, 10, tol=1e-8, data=data, solver="block")
    np.testing.assert_allclose(kle.eigenvalues, block.eigenvalues, atol=1e-4 * block.eigenvalues[0])
    np.testing.assert_allclose(kle.variance(tail=True), block.variance(tail=True), atol=1e-12)
    assert kle.trace == pytest.approx(block.trace, abs=1e-4 * block.eigenvalues[0])


def test_rests_that_are_cut_too_short_are_noticed(monkeypatch):
    monkeypatch.setattr(
        columns.Columns,
        "near",
        lambda self, fitted, rows, _: np.zeros((len(rows), self._basis.shape[0]), bool),
    )
    kernel = hk.Exponential(0.5)
    data = wells(BLOB, 12)
    kle = hk.solve(BLOB, kernel, 8, tol=1e-4, data=data)
    check_pairs(
        dense_kriging(prior_matrix(BLOB, kernel), BLOB, data)[1], kle.eigenvalues, kle.eigenvectors.T, 1e-4
    )


def test_the_array_is_refused_if_it_cannot_fit_while_fields_still_come(monkeypatch):
    kle = solved("plain")
    monkeypatch.setattr(resources, "ALWAYS_FITS", 0)
    monkeypatch.setattr(resources, "available_memory", lambda: 8 * 5 * BLOB.n_active)
    with pytest.raises(hk.InputError, match=r"array of 14 eigenvectors.*truncate"):
        _ = kle.eigenvectors
    assert kle.sample(1).shape == (1, *BLOB.shape) and kle.truncate(4).eigenvectors.shape == (
        BLOB.n_active,
        4,
    )


def test_the_plan_knows_the_size_of_the_compact_modes(tmp_path):
    grid = hk.Grid((300, 280), mask=lopsided((300, 280)))
    planned = plan.plan_ahead(Model.checked(grid, SMOOTH), Request.checked(grid.n_active, 60, tol=TOL))
    hk.solve(grid, SMOOTH, 60, tol=TOL).save(tmp_path / "kle.h5", compact=True)
    assert (
        (tmp_path / "kle.h5").stat().st_size <= planned.compact == planned.held < 8 * 60 * grid.n_active / 3
    )
