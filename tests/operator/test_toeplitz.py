import itertools
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings

import hpc_kle as hk
from hpc_kle.eigen.reductions.mirror import sector
from hpc_kle.operator.toeplitz.matrix import tabulate
from hpc_kle.operator.toeplitz.product import FFTProduct
from hpc_kle.runtime import blocks, rates
from hpc_kle.runtime.team import Team
from tests.oracle import cases, dense_matrix, lopsided


@settings(max_examples=150)
@given(cases())
def test_the_operator_is_the_dense_matrix(case):
    matrix = dense_matrix(*case)
    identity = np.eye(case[0].n_active)
    close = {"rtol": 0, "atol": 2e-14 * matrix[0, 0]}
    np.testing.assert_allclose(hk.CovarianceOperator(*case) @ identity, matrix, **close)
    np.testing.assert_allclose(tabulate(*case).dense(Team()) + case[1].nugget * identity, matrix, **close)


def fold(n, parity):
    """Rows that are an orthonormal basis of the even or odd vectors, from the middle outwards."""
    rows = (np.eye(n) + parity * np.eye(n)[::-1])[n // 2 :] if parity else np.eye(n)
    rows = rows[rows.any(axis=1)]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("shape", [(2, 3, 4), (5, 4, 3), (3, 2, 9)])
@pytest.mark.parametrize("length", [0.02, 0.13, 0.7])
@pytest.mark.parametrize("angle", [0, 30])
def test_a_sector_is_the_matrix_in_its_even_or_odd_basis(shape, length, angle):
    grid = hk.Grid(shape)
    kernel = hk.Spherical((3 * length, 2 * length, 4 * length), angle=angle)
    matrix = dense_matrix(grid, kernel)
    whole = tabulate(grid, kernel)
    for parity in itertools.product(*[(0,) if signed else (0, 1, -1) for signed in whole.signed]):
        x, y, z = map(fold, shape, parity)
        basis = np.kron(np.kron(x, y), z)
        part = sector(whole, parity)
        found = np.eye(part.size)
        FFTProduct(part, Team())(found, found)
        np.testing.assert_allclose(found, basis @ matrix @ basis.T, atol=1e-14)
        np.testing.assert_allclose(part.dense(Team()), basis @ matrix @ basis.T, atol=1e-14)


@pytest.mark.parametrize("shape", [(70001,), (301, 260), (45, 38, 41), (400, 30, 3), (13, 12, 11, 14)])
def test_many_tiles_and_threads_give_the_convolution(shape):
    grid = hk.Grid(shape, mask=lopsided(shape))
    kernel = hk.Exponential([0.3, 0.1, 0.2, 0.4][: len(shape)], angle=25 * (len(shape) > 1))
    lags = np.meshgrid(*[np.arange(1 - n, n) / n for n in shape], indexing="ij")
    columns = np.random.default_rng(0).normal(size=(grid.n_active, 3))
    box = np.nan_to_num(grid.unpack(columns[:, 2]))
    expected = scipy.signal.fftconvolve(kernel(np.stack(lags, -1)), box, "valid")[grid.mask]
    one, three = (hk.CovarianceOperator(grid, kernel, threads=threads) for threads in (1, 3))
    np.testing.assert_allclose(one @ columns[:, 2], expected, atol=1e-13 * abs(expected).max())
    np.testing.assert_array_equal(three @ columns[:, 2], one @ columns[:, 2])
    np.testing.assert_array_equal(three @ columns, one @ columns)


def test_it_behaves_as_a_scipy_operator():
    grid = hk.Grid((9, 7), mask="l-shape")
    kernel = hk.Matern(0.3, 0.8, nugget=0.1)
    operator = hk.CovarianceOperator(grid, kernel)
    matrix = dense_matrix(grid, kernel)
    whole = np.arange(grid.n_active)
    for vector in (
        whole,
        whole[::-1] * (1 + 2j),
        np.broadcast_to(1.0, whole.shape),
        whole.astype("f4")[:, None],
    ):
        for same in (operator, operator.T, operator.H, pickle.loads(pickle.dumps(operator))):
            np.testing.assert_allclose(same @ vector, matrix @ vector, rtol=1e-13)


def test_callers_on_several_threads_do_not_mix():
    operator = hk.CovarianceOperator(hk.Grid((100, 100)), hk.Exponential(0.2))
    vectors = np.random.default_rng(0).normal(size=(40, 10_000))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(operator.matvec, vectors)), (operator @ vectors.T).T)


def test_only_the_bounding_box_and_the_kernels_reach_are_padded():
    mask = np.zeros((200, 200, 5), bool)
    mask[20:120, 50:90, 3] = True
    problem = tabulate(hk.Grid(mask.shape, spacing=1, mask=mask), hk.Spherical((7.5, 500, 1)))
    assert (problem.shape, problem.reach, problem.seconds) == (
        (100, 40),
        (7, 39),
        rates.FFT_POINT * (107 * 79),
    )


def test_a_product_allocates_its_result_alone():
    operator = hk.CovarianceOperator(hk.Grid((40, 40, 40)), hk.Exponential(0.3))
    vector = np.ones(40**3)
    operator @ vector
    tracemalloc.start()
    operator @ vector
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert vector.nbytes <= peak < 1.1 * vector.nbytes


@pytest.mark.parametrize(("count", "known"), [(1, 1), (2, 7), (5, 12), (8, 13), (11, 2)])
def test_block_kernels_are_matrix_products(count, known):
    rng = np.random.default_rng(0)
    part = slice(3, 4500)
    rows, basis, weights = (rng.normal(size=size) for size in ((count, 4601), (known, 4601), (count, known)))
    np.testing.assert_allclose(
        blocks.inner(rows, basis, 3, 4500), rows[:, part] @ basis[:, part].T, atol=1e-11
    )
    expected = rows.copy()
    expected[:, part] -= weights @ basis[:, part]
    blocks.subtract(rows, weights, basis, 3, 4500)
    np.testing.assert_allclose(rows, expected, atol=1e-13)
