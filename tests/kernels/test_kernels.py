import math
import pickle

import gstools
import mpmath
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.kernels.registry import from_spec, make_kernel


@pytest.mark.parametrize(
    ("kernel", "value"),
    [
        (hk.SquaredExponential(1.0), math.exp(-0.125)),
        (hk.Exponential(2.0, variance=3), 3 * math.exp(-0.25)),
        (hk.Exponential((0.3, 0.4)), math.exp(-math.sqrt(2))),
        (hk.SeparableExponential((0.3, 0.2)), math.exp(-3)),
        (hk.Spherical(1.0), 1 - 0.75 + 0.0625),
        (hk.Spherical(0.4), 0.0),
        (hk.PoweredExponential(1.0, power=1.5), math.exp(-(0.5**1.5))),
        (hk.RationalQuadratic(1.0, alpha=2.0), (1 + 0.25 / 4) ** -2),
        (hk.Matern(1.0, nu=math.inf), math.exp(-0.125)),
        (hk.Matern(1.0, nu=200), 0.881977864763994),
        (hk.Matern(500.0, nu=100), 0.999999494949624),
        (hk.Exponential(1.0, nugget=5) + hk.Spherical(1.0), math.exp(-0.5) + 0.3125),
    ],
    ids=repr,
)
def test_values_at_half_a_unit(kernel, value):
    assert kernel([0.3, -0.4]) == pytest.approx(value, rel=1e-14)
    assert from_spec(kernel.spec())([0.3, -0.4]) == pytest.approx(value, rel=1e-14)
    assert pickle.loads(pickle.dumps(kernel)) == kernel


def test_the_nugget_counts_at_zero_alone():
    kernel = sum([hk.Exponential(1.0, variance=2, nugget=0.5), hk.Spherical(1.0, nugget=0.25)])
    np.testing.assert_array_equal(kernel([[[0, 0], [1e-200, 0]]]), [[3.75, 3.0]])


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.5, 1.0, 1.001, 1.5, 2.5, 3.7, 12.0, 24.9, 25.0, 60.0, 150.0])
def test_matern_agrees_with_arbitrary_precision(nu):
    def exact(r):
        x = mpmath.sqrt(2 * mpmath.mpf(nu)) * r
        order = mpmath.mpf(nu)
        return float(2 ** (1 - order) / mpmath.gamma(order) * x**order * mpmath.besselk(order, x))

    r = np.array([1e-140, 1e-30, 1e-12, 1e-9, 1e-6, 1e-3, 0.1, 0.7, 1.5, 4.0, 11.0, 30.0])
    with mpmath.workdps(40):
        expected = np.array([exact(value) for value in r])
    found = hk.Matern(1.0, nu)(r[:, None])
    np.testing.assert_allclose(found, expected, rtol=2e-13, atol=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-14)
    np.testing.assert_array_equal(hk.Matern(1.0, nu)([[0.0], [1e9], [1e300]]), [1, 0, 0])


def test_matern_tends_to_the_squared_exponential():
    r = np.linspace(0, 8, 50)[:, None]
    np.testing.assert_allclose(hk.Matern(1.0, 1e15)(r), hk.SquaredExponential(1.0)(r), rtol=1e-11)


def test_rotation_gives_the_reference_values():
    flat = hk.Exponential((4, 1), angle=30)
    np.testing.assert_allclose(flat([[1, 1], [1, -1]]), [0.6061663516, 0.2543391021], atol=1e-10)
    solid = hk.Exponential((4, 2, 1), angle=np.degrees([0.5, 0.3, 0.2]))
    np.testing.assert_allclose(solid([[1, 1, 1], [1, -1, 0.5]]), [0.3206110662, 0.3293157063], atol=1e-10)


@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
def test_from_precision_is_the_quadratic_form(ndim):
    rng = np.random.default_rng(ndim)
    root = rng.normal(size=(ndim, ndim))
    lags = rng.normal(size=(20, ndim))
    for matrix in (root @ root.T + np.eye(ndim), np.diag(np.arange(ndim, 0, -1.0))):
        expected = 2 * np.exp(-np.einsum("ki,ij,kj->k", lags, matrix, lags))
        kernel = hk.SquaredExponential.from_precision(matrix, variance=2)
        np.testing.assert_allclose(kernel(lags), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "ours", "factor", "options"),
    [
        (gstools.Gaussian, hk.SquaredExponential, math.sqrt(2 / math.pi), {}),
        (gstools.Exponential, hk.Exponential, 1.0, {}),
        (gstools.Matern, hk.Matern, math.sqrt(2), {"nu": 1.2}),
        (gstools.Spherical, hk.Spherical, 1.0, {}),
    ],
)
def test_a_gstools_model_solves_as_the_converted_kernel(model, ours, factor, options):
    grid = hk.Grid((6, 5, 4))
    lengths = np.array([0.6, 0.3, 0.2])
    angles = [0.5, 0.3, 0.2]
    theirs = model(dim=3, var=2.0, len_scale=lengths, angles=angles, nugget=0.1, **options)
    kernel = ours(lengths * factor, angle=np.degrees(angles), variance=2.0, nugget=0.1, **options)
    found = hk.solve(grid, theirs, 8)
    expected = hk.solve(grid, kernel, 8)
    np.testing.assert_allclose(found.eigenvalues, expected.eigenvalues, rtol=1e-12)
    np.testing.assert_allclose(found.eigenvectors, expected.eigenvectors, atol=1e-9)
    with pytest.raises(hk.InputError, match="dim=2"):
        hk.solve(hk.Grid((4, 4)), theirs, 2)


def test_one_kernel_has_one_spec():
    a = hk.Matern(0.1, 1.5)
    b = hk.Spherical((1, 2), angle=(30, 0, 0))
    assert a.spec() == make_kernel(" MATÉRN", length=[0.1, 0.1], angle=40).spec()
    assert (a + b).spec() == (hk.Spherical([1.0, 2.0], angle=30) + a).spec()
    assert hk.SeparableExponential(1, angle=40).spec() != hk.SeparableExponential(1).spec()
    assert make_kernel("RBF", length=1) == make_kernel("squared_exponential", length=1)
    assert repr(a + b) == "Matern(length=0.1, nu=1.5) + Spherical(length=(1.0, 2.0), angle=(30.0, 0.0, 0.0))"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hk.Exponential(0), "length is 0"),
        (lambda: hk.Exponential("0.1"), "length is '0.1'"),
        (lambda: hk.Exponential([]), "length is empty"),
        (lambda: hk.Exponential(1, variance=0), "variance is 0"),
        (lambda: hk.Exponential(1, nugget=-1), "nugget is -1"),
        (lambda: hk.Exponential(1, variance=1e308), "overflows"),
        (lambda: hk.Exponential(10**400), "finite number"),
        (lambda: hk.Matern(1, nu=math.nan), "nu is nan"),
        (lambda: hk.PoweredExponential(1, power=2.5), "at most 2"),
        (lambda: hk.Exponential((1, 2, 3)), "one for each axis"),
        (lambda: hk.Exponential((1, 2), angle=(1, 2, 3)), "Give one angle"),
        (lambda: hk.SquaredExponential.from_precision([[1, 2], [2, 1]]), "positive definite"),
        (lambda: make_kernel("exponental", length=1), "Did you mean 'exponential'"),
        (lambda: make_kernel("exponential", length=1, nu=2), "takes no 'nu'"),
        (lambda: make_kernel("powered-exponential", length=1), "needs 'power'"),
        (lambda: np.exp, r"Custom\(function\)"),
        (lambda: hk.Custom(lambda h: np.exp(-abs(h))), "one real number for each row"),
        (lambda: hk.Custom(lambda h: np.exp(-abs(h - 0.01).sum(-1))), "not even"),
        (
            lambda: hk.Custom(lambda h: np.where(h.any(-1), 0.5, np.nan)),
            r"nan at the displacement \[0.0, 0.0\]",
        ),
        (lambda: hk.Custom(lambda h: abs(h).sum(-1)), "variogram"),
    ],
)
def test_bad_kernels_are_refused(build, message):
    with pytest.raises(hk.InputError, match=message):
        hk.CovarianceOperator(hk.Grid((4, 4)), build())
