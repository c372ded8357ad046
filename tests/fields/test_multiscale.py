"""The multiscale sum, and the parts that it is made of, against the kernel's own values."""

import warnings

import gstools as gs
import numpy as np
import pytest
import scipy

import hpc_kle as hk
from hpc_kle.fields.on_grid import choice, synthesis
from hpc_kle.fields.on_grid.choice import GridGenerators
from hpc_kle.fields.on_grid.mixtures import mixture, stand_in
from hpc_kle.fields.on_grid.multiscale import Multiscale
from hpc_kle.kernels.base import as_kernel
from tests.fields.test_generators import check_generator, hole
from tests.oracle import lopsided


@pytest.mark.parametrize(
    "kernel",
    [
        hk.SquaredExponential(1),
        hk.Exponential(1),
        *(hk.Matern(1, nu) for nu in (0.1, 1.0, 2.5, 400.0, np.inf)),
        *(hk.RationalQuadratic(1, alpha) for alpha in (0.1, 1.0, 30.0)),
        *(hk.PoweredExponential(1, power) for power in (0.3, 1.5, 1.8, 2.0)),
    ],
    ids=repr,
)
def test_a_mixture_is_its_kernel(kernel):
    r = np.append(0, np.geomspace(1e-6, 1e3, 200))
    np.testing.assert_allclose(mixture(kernel).correlation(r), kernel.correlation(r), rtol=0, atol=1e-14)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_schur_algorithm_gives_the_cholesky_factor(transposed):
    rng = np.random.default_rng(0)
    columns = np.fft.ifft(rng.uniform(0.01, 1, (70, 30)))[:, :11].copy()
    columns[:, 0] = columns[:, 0].real
    values = rng.normal(size=(70, 22)).view(complex)
    factors = np.linalg.cholesky([scipy.linalg.toeplitz(column) for column in columns])
    expected = (factors.conj().swapaxes(1, 2) if transposed else factors) @ values[..., None]
    synthesis.toeplitz_root(columns, values, transposed=transposed)
    np.testing.assert_allclose(values, expected[..., 0], atol=1e-13)


@pytest.mark.parametrize(
    ("shape", "kernel"),
    [
        ((200,), hk.Matern(2.0)),
        ((20, 15), hk.Matern((1.0, 0.1), angle=30, nugget=0.1)),
        ((20, 15), hk.Spherical(0.3, variance=2) + hk.SquaredExponential((2.0, 0.2), angle=-20)),
        ((20, 1, 15), hk.RationalQuadratic(0.3)),
        ((7, 8, 6), hk.SquaredExponential((3.0, 2.0, 0.3), angle=(0, 10, 0))),
        ((7, 8, 6), hk.SquaredExponential((3.0, 2.0, 0.3), angle=(20, 10, 5))),
        ((7, 8, 6), hk.Spherical((3.0, 2.0, 0.1), angle=(20, 10, 5))),
        ((7, 8, 6), hk.Exponential((3.0, np.inf, 0.1), angle=(0, 10, 0))),
        ((7, 8, 6), hk.SquaredExponential((np.inf, np.inf, 0.3), angle=(0, 10, 5))),
        ((7, 8, 6), hk.Exponential(np.inf, nugget=0.5)),
    ],
    ids=repr,
)
def test_the_linear_map_has_the_kernels_covariance(shape, kernel):
    grid = hk.Grid(shape, mask=lopsided(shape) if len(shape) == 2 else None)
    check_generator(GridGenerators(grid, kernel)._multiscale(choice._TOLERANCES[0]), grid, kernel)


def check_columns(generator, grid, kernel, most):
    """Some columns of the covariance, for a generator with too many unit vectors to go through."""
    points = np.argwhere(grid.mask) * grid.spacing
    for cell in (0, len(points) // 3, len(points) - 5):
        column = generator.covariance(np.eye(1, len(points), cell)[0])
        assert np.abs(column - kernel(points - points[cell])).max() <= generator.error <= most


@pytest.mark.parametrize("family", [hk.Exponential, hk.Matern, hk.SquaredExponential, hk.Spherical])
@pytest.mark.parametrize(("boxes", "angle"), [(0.3, (0, 2, 0)), (4, (0, 10, 0)), (1, (30, 4, -6))])
def test_dipping_layers_at_each_tolerance(family, boxes, angle):
    grid = hk.Grid((12, 20, 9), spacing=(80, 80, 4))
    kernel = family((1600 * boxes, 1200 * boxes, 12), angle=angle)
    for tolerance, most in zip(choice._TOLERANCES, (1e-6, 1e-10, 1e-14), strict=True):
        check_columns(GridGenerators(grid, kernel)._multiscale(tolerance), grid, kernel, most)


def test_a_reservoir_with_a_dip_gets_a_small_generator_and_no_warning():
    grid = hk.Grid((46, 112, 22), spacing=(80, 80, 4))
    kernel = hk.Matern((9000, 9000, 17.6), angle=(0, 5, 0))
    with warnings.catch_warnings(action="error"):
        generator = next(iter(GridGenerators(grid, kernel)))
    assert not generator.warning
    assert isinstance(generator, Multiscale) and generator.draws < 30 * grid.n_active
    check_columns(generator, grid, kernel, 1e-6)


@pytest.mark.parametrize(
    "model", [gs.Gaussian, gs.Exponential, gs.Matern, gs.Rational, gs.Stable, gs.Spherical]
)
def test_a_gstools_model_is_recognised_by_its_values(model):
    kernel = as_kernel(model(dim=3, var=2.5, len_scale=[4000, 2000, 17], angles=[0.5, 0.1, 0.02]))
    lags = np.random.default_rng(0).normal(size=(500, 3)) * (200, 200, 10)
    np.testing.assert_allclose(stand_in(kernel, (20, 10, 2))(lags), kernel(lags), rtol=0, atol=1e-10)


@pytest.mark.parametrize("kernel", [hk.Custom(hole), hk.SeparableExponential(0.2), gs.Cubic(dim=2)], ids=repr)
def test_a_kernel_of_no_family_has_no_stand_in(kernel):
    assert stand_in(as_kernel(kernel), (0.1, 0.1)) is None


@pytest.mark.parametrize("limits", [("_MOST_BYTES", "_MOST_BYTES_PER_CELL"), ("_MOST_LANCZOS_CELLS",)])
def test_a_saved_users_kernel_keeps_its_multiscale_fields(limits, tmp_path, monkeypatch):
    monkeypatch.setattr(choice.roots, "_MOST_ENTRIES", 1000)
    for limit in limits:
        monkeypatch.setattr(choice, limit, 0)
    kernel = hk.Spherical(0.4) + gs.Exponential(dim=2, len_scale=[3.0, 0.2], angles=0.5, nugget=0.01)
    kle = hk.solve(hk.Grid((25, 20), mask=lopsided((25, 20))), kernel, 2)
    kle.save(tmp_path / "first.h5")
    hk.load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    np.testing.assert_array_equal(hk.load(tmp_path / "second.h5").tail(2, 1), kle.tail(2, 1))
    assert isinstance(kle._whole._set_up.generators[0], Multiscale)
