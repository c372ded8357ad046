"""The coarse basis: its parts against dense algebra, and its results against the true matrix."""

import functools
import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_kle as hk
from hpc_kle.eigen import verification
from hpc_kle.eigen.accuracy import Accuracy
from hpc_kle.eigen.coarse import resolution
from hpc_kle.eigen.coarse.tile_product import TileProduct
from hpc_kle.eigen.coarse.tiles import TileBasis, Tiling
from hpc_kle.eigen.reductions import coarse
from hpc_kle.eigen.routes import Context
from hpc_kle.operator.toeplitz.matrix import normalised
from hpc_kle.runtime import rates
from hpc_kle.runtime.team import Team
from tests.oracle import (
    check_expansion,
    dense_kriging,
    dense_matrix,
    islands,
    kernels,
    lopsided,
    prior_matrix,
    wells,
)


@st.composite
def tilings(draw):
    ndim = draw(st.integers(1, 3))
    sides = [draw(st.integers(2, (12, 6, 3)[ndim - 1])) for _ in range(ndim)]
    shape = [side * draw(st.integers(1, 4)) for side in sides]
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    kept = rng.random([draw(st.integers(1, side)) for side in sides]) < 0.7
    kept[(-1,) * ndim] = True
    return Tiling(tuple(shape), tuple(sides), kept), draw(kernels(ndim)), rng


@settings(max_examples=60)
@given(tilings(), st.sampled_from([1, 3]))
def test_the_basis_and_its_product_against_dense_algebra(case, threads):
    tiling, kernel, rng = case
    grid = hk.Grid(tiling.shape)
    mask = rng.random(tiling.shape) < 0.7
    mask.flat[0] = True
    matrix = normalised(grid, kernel)[0]
    scale = rng.random(mask.sum())
    basis = TileBasis(tiling, mask, scale)
    columns = []
    for tile in basis.used:
        for degrees in np.argwhere(tiling.kept):
            places = zip(
                np.unravel_index(tile, tiling.counts), tiling.counts, tiling.bases, degrees, strict=True
            )
            lines = [np.kron(np.eye(count)[t], polynomials[:, i]) for t, count, polynomials, i in places]
            columns.append(functools.reduce(np.kron, lines))
    phi = np.transpose(columns)
    c = rng.normal(size=(3, *basis.shape))
    product = TileProduct(matrix, tiling, basis.used, Team(threads))(c.swapaxes(0, 1)).swapaxes(0, 1)
    expected = c.reshape(3, -1) @ phi.T @ matrix.dense(Team()) @ phi
    np.testing.assert_allclose(product.reshape(3, -1), expected, atol=1e-13 * grid.n_active)
    f = phi[mask.ravel()] * scale[:, None]
    lifted = basis.lift(c[0])
    np.testing.assert_allclose(lifted, f @ c[0].ravel(), atol=1e-13)
    np.testing.assert_allclose(basis.restrict(lifted), lifted @ f, atol=1e-13)
    np.testing.assert_allclose(scipy.linalg.block_diag(*(basis.roots @ basis.roots.mT)), f.T @ f, atol=1e-13)


def faulted(shape):
    """Thin faults, and islands of one cell in a corner."""
    x, y = np.indices(shape)
    return np.where(x + y < 20, (x % 4 == 0) & (y % 5 == 0), (x != 29) & (2 * y != x + 7) & (2 * y != x + 8))


BLOB = hk.Grid((53, 47), mask=lopsided((53, 47)))
FAULTED = hk.Grid((53, 47), mask=faulted((53, 47)))


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize(
    ("grid", "kernel", "modes", "tol"),
    [
        (hk.Grid(1999, mask=np.arange(1999) % 700 > 30), hk.Exponential(0.1), 20, 1e-5),
        (hk.Grid(1999), hk.Matern(0.2, 2.5, nugget=0.3), 20, 1e-10),
        (BLOB, hk.Exponential(0.5), 10, 1e-4),
        (BLOB, hk.Exponential(0.5), 10, 1e-2),
        (FAULTED, hk.Matern(0.3, 2.5, variance=7.0), 25, 1e-6),
        (FAULTED, hk.RationalQuadratic(0.4), 25, 1e-8),
        (BLOB, hk.SquaredExponential((1.0, 0.12), angle=35), 20, 1e-7),
        (hk.Grid((45, 45)), hk.Matern(0.4, 3.5), 19, 1e-7),
        (hk.Grid((47, 47), mask="circular-cutout"), hk.Matern(0.4, 3.5), 10, 1e-7),
        (islands(5, side=20, gap=45), hk.SquaredExponential(6.0), 12, 1e-6),
        (hk.Grid((17, 13, 11), mask=lopsided((17, 13, 11))), hk.Matern(1.0, 2.5), 8, 1e-4),
        (hk.Grid((23, 29, 3)), hk.Matern((0.9, 0.5, 0.3), 3.5, angle=(20, 5, 0)), 8, 1e-5),
    ],
    ids=repr,
)
def test_it_is_as_exact_as_every_other_route(grid, kernel, modes, tol):
    kle = hk.solve(grid, kernel, modes, tol=tol)
    block = hk.solve(grid, kernel, modes, solver="block")
    assert kle.info.route.startswith("coarse")
    check_expansion(kle, tol)
    xi = np.random.default_rng(0).normal(size=modes)
    top = block.eigenvalues[0]
    np.testing.assert_allclose(
        kle.field(xi), block.field(xi), atol=min(tol, 1e-4) * top / block.eigenvalues[-1] ** 0.5
    )


def ripple(share, frequency):
    """A smooth kernel, and some of an oscillating one whose modes are not smooth at all."""
    return hk.Matern(0.3, 3.5) + hk.Custom(
        lambda h: share * np.cos(h @ frequency) * np.exp(-3 * (h**2).sum(-1))
    )


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize(
    "kernel",
    [
        ripple(0.03, [53 * np.pi, 47 * np.pi]),
        ripple(0.03, [90, 0]),
        ripple(3.0, [40, -25]),
        hk.Custom(lambda h: np.sinc(12 * np.linalg.norm(h, axis=-1))),
    ],
    ids=["checkerboard", "stripes", "strong waves", "hole effect"],
)
def test_modes_that_are_not_smooth_are_never_missed(kernel, blind, monkeypatch):
    if blind:  # the choice of the basis is fooled, so only the checks against K can notice
        smooth = resolution.spectral_density(normalised(BLOB, hk.Matern(0.3, 3.5))[0], 1e-5)
        monkeypatch.setattr(resolution, "spectral_density", lambda *_: smooth)
    kle = hk.solve(BLOB, kernel, 20, tol=1e-5)
    check_expansion(kle, 1e-5)
    assert not (blind and kle.info.route.startswith("coarse"))


@pytest.mark.usefixtures("eager")
def test_a_hidden_eigenvalue_is_noticed_even_where_every_residual_passes(monkeypatch):
    smooth = resolution.spectral_density(normalised(BLOB, hk.Matern(0.3, 3.5))[0], 1e-5)
    monkeypatch.setattr(resolution, "spectral_density", lambda *_: smooth)
    monkeypatch.setattr(coarse, "residual_bounds", lambda rows, *_: np.zeros(len(rows)))
    check_expansion(hk.solve(BLOB, ripple(0.03, [53 * np.pi, 47 * np.pi]), 20, tol=1e-5), 1e-5)


@pytest.mark.usefixtures("eager")
def test_a_basis_that_is_too_coarse_is_refined(monkeypatch):
    monkeypatch.setattr(coarse, "safety", lambda sketches: 0.01)  # the plan aims 100 times too high
    stages = []
    kle = hk.solve(BLOB, hk.Matern(0.4, 3.5), 10, tol=1e-7, progress=lambda stage, *_: stages.append(stage))
    assert stages.count("refining the coarse basis") == 1 and kle.info.route.startswith("coarse")
    check_expansion(kle, 1e-7)


X, Y = np.indices(BLOB.shape)


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize(
    ("nugget", "options"),
    [
        (0.0, {"scale": 1 + np.sin(X / 15 + Y / 30)}),
        (0.0, {"scale": np.where(X > 20, 1.0, 0.1) * (Y != 7)}),
        (0.1, {"zones": X + Y > 55}),
        (0.0, {"data": wells(BLOB, 7)}),
        (0.1, {"data": wells(BLOB, 7, 0.1), "kriging": "ordinary"}),
        (0.0, {"data": wells(BLOB, 7, 0.1), "zones": X > 25, "scale": 1 + X / 50, "kriging": "ordinary"}),
    ],
)
def test_it_serves_a_scale_zones_and_data(nugget, options):
    kernel = hk.Matern(0.4, 3.5, nugget=nugget)
    matrix = prior_matrix(BLOB, kernel, options.get("scale"), options.get("zones"))
    if "data" in options:
        matrix = dense_kriging(matrix, BLOB, options["data"], "kriging" in options)[1]
    kle = hk.solve(BLOB, kernel, 12, tol=1e-5, **options)
    assert "coarse" in kle.info.route
    check_expansion(kle, 1e-5, matrix)


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("kriging", ["simple", "ordinary"])
@pytest.mark.parametrize("look_up", [0.0, 1e-3], ids=["from the table", "from products"])
def test_the_datas_share_of_the_modes_is_right_either_way(monkeypatch, look_up, kriging):
    monkeypatch.setattr(rates, "LOOK_UP", look_up)
    kernel = hk.Matern(0.4, 3.5)
    data = wells(BLOB, 3)
    kle = hk.solve(BLOB, kernel, 14, tol=1e-5, data=data, kriging=kriging)
    assert "coarse" in kle.info.route
    check_expansion(
        kle, 1e-5, dense_kriging(dense_matrix(BLOB, kernel), BLOB, data, kriging == "ordinary")[1]
    )
    assert np.count_nonzero(~kle.eigenvectors.any(axis=1)) == 3


@pytest.mark.usefixtures("eager")
def test_energy_and_requests_beyond_the_rank():
    kernel = hk.Matern(0.3, 3.5)
    kle = hk.solve(BLOB, kernel, energy=0.995, tol=1e-6)
    assert kle.info.route.startswith("coarse")
    assert kle.n_modes == hk.solve(BLOB, kernel, energy=0.995, solver="dense").n_modes
    check_expansion(hk.solve(BLOB, hk.SquaredExponential((2.0, 1.0), angle=30), 70, tol=1e-6), 1e-6)


def test_auto_takes_it_for_a_large_case_and_gives_the_same_fields_as_block_lanczos():
    grid = hk.Grid((431, 389), mask=lopsided((431, 389)))
    kernel = hk.Matern((0.3, 0.2), 2.5, angle=30)
    kle, block = (hk.solve(grid, kernel, 40, solver=solver, threads=2) for solver in ("auto", "block"))
    assert kle.info.route.startswith("coarse")
    errors = hk.CovarianceOperator(grid, kernel) @ kle.eigenvectors - kle.eigenvectors * kle.eigenvalues
    assert (np.linalg.norm(errors, axis=0) / kle.eigenvalues[0] <= kle.info.residuals).all()
    assert kle.info.residuals.max() <= 1e-10
    np.testing.assert_allclose(kle.sample(2, 1), block.sample(2, 1), atol=1e-6)


def test_the_sketch_finds_one_bad_pair_among_many():
    matrix = dense_matrix(hk.Grid(300), hk.Exponential(0.1))
    values, vectors = np.linalg.eigh(matrix)
    rows = vectors.T[-100:].copy()
    operator = normalised(hk.Grid(300), hk.Exponential(0.1))[0].operator(Team())
    rows[37] += 1.2e-6 / (values[-63] - values[0]) * vectors[:, 0]
    context = Context(Accuracy(1e-6, 1.0), Team())
    bounds = verification.residual_bounds(rows, values[-100:], 1e-6, operator, context, 6)
    assert np.flatnonzero(bounds > 1e-6).tolist() == [37] and math.isclose(bounds[37], 1.2e-6, rel_tol=1e-3)
    assert context.tally.products == 7
