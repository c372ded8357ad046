"""Products at scattered centres, against matrices of the kernel's values at all pairs."""

import re
import subprocess
import sys
import threading

import gstools
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.eigen.spectrum import guess_range
from hpc_kle.kernels.base import as_kernel
from hpc_kle.operator.multipole import matrix as mesh_matrix
from hpc_kle.operator.multipole import product as mesh_product
from hpc_kle.operator.multipole.matrix import MeshMatrix
from hpc_kle.operator.multipole.tree import count_planes
from hpc_kle.runtime import team
from hpc_kle.runtime.team import Team
from scaling.speed.meshes import layered, quadtree, radial

CELLS = 1200
EXPONENTIAL = hk.Exponential(0.2)
QUADTREE = quadtree(CELLS)


@pytest.fixture(autouse=True)
def fast_products_on_small_meshes(monkeypatch):
    monkeypatch.setattr(mesh_matrix, "_DENSE", 0)


def distance(lags):
    return np.linalg.norm(lags, axis=1)


def at_random(*sides, cells=CELLS):
    rng = np.random.default_rng(len(sides))
    return rng.random((cells, len(sides))) * sides, rng.lognormal(size=cells)


def true_matrix(centres, kernel):
    values = kernel.evaluate([x[:, None] - x for x in centres.T])
    return values / values[0, 0]


def times(matrix, vectors, threads=1):
    out = np.full_like(vectors, np.nan)
    matrix.operator(Team(threads))(vectors, out)
    return out


def norm(multiply, size):
    """The 2-norm of a symmetric matrix, by subspace iteration."""
    rows = np.random.default_rng(1).standard_normal((4, size))
    for _ in range(8):
        rows = multiply(np.ascontiguousarray(np.linalg.qr(rows.T).Q.T))
    return np.linalg.norm(rows, 2)


def relative_error(centres, volumes, kernel, tol):
    """The norm of the error of √W C √W, over its largest eigenvalue."""
    roots = np.sqrt(volumes / volumes.mean())
    matrix = MeshMatrix(centres, kernel, tol, roots**2)
    truth = true_matrix(centres, kernel)
    error = norm(lambda rows: (times(matrix, rows * roots) - rows * roots @ truth) * roots, len(roots))
    return error / norm(lambda rows: rows * roots @ truth * roots, len(roots))


KERNELS = {
    "exponential": hk.Exponential(0.1, variance=3, nugget=1),
    "squared exponential": hk.SquaredExponential(0.1),
    "rough": hk.PoweredExponential(0.1, power=0.2),
    "spherical": hk.Spherical(0.4),
    "separable": hk.SeparableExponential((0.1, 0.3), angle=20, variance=2),
    "separable, as a function": hk.Custom(lambda h: np.exp(-5 * np.abs(h).sum(axis=1))),
    "anisotropic": hk.Exponential((1, 0.001), angle=30),
    "infinite length": hk.Exponential((0.1, np.inf), angle=30),
    "constant": hk.Exponential(np.inf),
    "far below a cell": hk.Exponential(1e-6),
    "far above the box": hk.Exponential(1e3),
    "zonal sum": hk.Exponential((np.inf, 0.1))
    + hk.Matern(0.05)
    + hk.Spherical(1)
    + hk.SeparableExponential(1),
    "hole effect": hk.Custom(lambda h: np.cos(30 * h[:, 0]) * np.exp(-2 * distance(h))),
    "jump at 0": hk.Custom(lambda h: np.exp(-5 * distance(h)) + ~h.any(axis=1)),
    "narrow peak": hk.Custom(lambda h: np.exp(-5 * distance(h) ** 2) + np.exp(-1e5 * distance(h) ** 2)),
    "GSTools": as_kernel(gstools.Exponential(dim=2, len_scale=[0.3, 0.02], angles=1.0)),
}


@pytest.mark.parametrize("tol", [1e-5, 1e-10])
@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_is_within_half_of_tol(name, tol):
    assert relative_error(*QUADTREE, KERNELS[name], tol) < tol / 2


LAYERED = layered(CELLS // 5, 5)
MESHES = {
    "line": at_random(1),
    "square": at_random(1, 1),
    "cube": at_random(1, 1, 1),
    "slab": at_random(1, 1, 0.01),
    "cross-section": at_random(1, 0, 1),
    "radial": radial(CELLS),
    "radial, unweighted": (radial(CELLS).centres, np.ones(len(radial(CELLS).volumes))),
    "thin, oblique and far away": (at_random(100, 0.01)[0] @ [[0.6, 0.8], [-0.8, 0.6]] + 5e6, np.ones(CELLS)),
    "layered": LAYERED,
    "thin layers": (LAYERED.centres * [1, 1, 0.01], LAYERED.volumes),
    "nearly level layers": (LAYERED.centres + 1e-7 * LAYERED.centres[:, [1, 0, 0]], LAYERED.volumes),
    "lattice": (np.indices((40, 30)).reshape(2, -1).T / 40, np.ones(CELLS)),
    "shared centres": (np.repeat(at_random(1, 1, cells=CELLS // 40)[0], 40, axis=0), np.ones(CELLS)),
    "one centre": at_random(0, 0),
    "one cell": at_random(1, 1, cells=1),
}


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
@pytest.mark.parametrize("name", MESHES)
def test_every_mesh_is_within_half_of_tol(name, tol):
    assert relative_error(*MESHES[name], EXPONENTIAL, tol) < tol / 2


@pytest.mark.parametrize("name", ["line", "cube", "layered", "shared centres", "one centre"])
def test_a_separable_exponential_is_exact(name):
    ndim = MESHES[name][0].shape[1]
    kernel = hk.SeparableExponential((0.1, 0.5, 2)[:ndim], angle=(10, 20, 30) if name == "cube" else 0)
    assert relative_error(*MESHES[name], kernel, 1e-4) < 1e-14


def test_dipping_anisotropy_on_layers():
    assert relative_error(*LAYERED, hk.Matern((1, 0.3, 0.05), angle=(30, 10, 0)), 1e-6) < 5e-7


def test_a_large_mesh_is_right_in_its_smallest_cells():
    centres, volumes = radial(60_000)
    weights = volumes / volumes.mean()
    rows = np.append(np.argsort(volumes)[:20], np.arange(0, 59_000, 1000))
    matrix = MeshMatrix(centres, EXPONENTIAL, 1e-7, weights)
    vector = weights * np.cos(9 * centres[:, 0])
    direct = np.array([EXPONENTIAL(centres - centres[row]) @ vector for row in rows])
    assert np.abs(times(matrix, vector[None])[0, rows] - direct).max() < 1e-7 * np.abs(direct).max()
    assert 0 < matrix.error < 1e-8


@pytest.mark.parametrize("name", ["exponential", "zonal sum"])
def test_the_operator_is_symmetric_and_the_same_however_it_is_called(name, monkeypatch):
    matrix = MeshMatrix(QUADTREE.centres, KERNELS[name], 1e-4)
    whole = times(matrix, np.eye(matrix.size))
    assert np.abs(whole - whole.T).max() < 1e-14
    assert np.abs(whole - matrix.dense(Team())).max() > 1e-8  # so symmetry is not a mere result of accuracy
    vectors = np.random.default_rng(0).standard_normal((7, matrix.size))
    expected = vectors @ whole
    monkeypatch.setattr(team, "_LEAST_SECONDS", 1e-9)
    threaded = MeshMatrix(QUADTREE.centres, KERNELS[name], 1e-4)
    np.testing.assert_allclose(times(threaded, vectors, threads=3), expected, atol=1e-11)
    matrix.operator(Team())(vectors, vectors)
    np.testing.assert_allclose(vectors, expected, atol=1e-11)


def test_entries_and_small_meshes_are_exact(monkeypatch):
    monkeypatch.setattr(mesh_matrix, "_DENSE", 2 * CELLS)
    monkeypatch.setattr(mesh_matrix, "_VALUES", 500)
    matrix = MeshMatrix(QUADTREE.centres, KERNELS["exponential"], 1e-4)
    truth = true_matrix(QUADTREE.centres, KERNELS["exponential"])
    rows = np.array([5, 0, 5, 700])
    assert (matrix.unit, matrix.trace) == (3, matrix.size)
    np.testing.assert_allclose(
        matrix.entries(rows, np.arange(matrix.size)[::-1]), truth[rows, ::-1], atol=1e-15
    )
    np.testing.assert_allclose(matrix.dense(Team(2)), truth, atol=1e-15)
    np.testing.assert_allclose(times(matrix, truth[rows]), truth[rows] @ truth, rtol=1e-12)


def test_a_nugget_alone_gives_the_identity():
    matrix = MeshMatrix(np.zeros((5, 2)), hk.Exponential(1, variance=0, nugget=1), 1e-6)
    assert matrix.unit == 0
    np.testing.assert_array_equal([matrix.dense(Team()), times(matrix, np.eye(5))], [np.eye(5)] * 2)


def test_single_precision_and_a_tol_of_0_get_what_round_off_allows():
    single = hk.Custom(lambda h: np.exp(-5 * distance(h)).astype(np.float32))
    assert relative_error(*QUADTREE, single, 1e-10) < 4 * np.finfo(np.float32).eps
    assert relative_error(*QUADTREE, EXPONENTIAL, 0.0) < 256 * np.finfo(float).eps


def test_the_set_up_is_done_once_and_a_users_function_stays_in_one_thread():
    callers = []
    kernel = hk.Custom(lambda h: callers.append(threading.get_ident()) or np.exp(-distance(h)))
    matrix = MeshMatrix(quadtree(5000).centres, kernel, 1e-8)
    matrix.operator(Team(2))
    calls = len(callers)
    times(matrix, np.ones((1, matrix.size)))
    assert callers == [threading.get_ident()] * calls


def test_a_failed_check_refines_the_blocks(monkeypatch):
    monkeypatch.setattr(mesh_product, "_BLOCK_SHARES", (30, 30, 30))
    assert relative_error(*QUADTREE, EXPONENTIAL, 1e-8) < 5e-9
    monkeypatch.setattr(mesh_product, "_ATTEMPTS", 1)
    with pytest.raises(hk.ConvergenceError, match="differ from direct sums"):
        relative_error(*QUADTREE, EXPONENTIAL, 1e-8)


def test_too_little_memory_names_a_tol_that_fits(monkeypatch):
    centres, volumes = quadtree(5000)

    def build(tol, memory):
        monkeypatch.setattr(mesh_product, "available_memory", lambda: memory)
        matrix = MeshMatrix(centres, EXPONENTIAL, tol, volumes / volumes.mean())
        matrix.operator(Team())
        return matrix.error

    with pytest.raises(hk.InputError, match="Use tol=") as caught:
        build(1e-12, 25e6)
    tol = float(re.search(r"Use tol=(.*), which fits", str(caught.value))[1])
    assert build(tol, 25e6) < tol
    with pytest.raises(hk.InputError, match="No tol would fit"):
        build(1e-12, 1e5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda h: 1 - np.exp(-distance(h)), "is not a covariance"),
        (lambda h: (1 + 900 * distance(h)) * np.exp(-300 * distance(h)), "is not a covariance"),
        (lambda h: np.exp(-distance(h)) * (1 + 0.1 * h[:, 0]), "is not even"),
        (lambda h: np.where(distance(h) > 0, 1.0, np.nan), "never NaN"),
        (lambda h: 1e306 * np.exp(-distance(h)), "overflows"),
    ],
)
def test_what_is_no_covariance_is_refused(function, message):
    with pytest.raises(hk.InputError, match=message):
        MeshMatrix(QUADTREE.centres, hk.Custom(function), 1e-6)


def test_evenly_spaced_planes_are_noticed():
    z = 1200 + 0.3 * np.array([0, 1, 1, 4, 2, 6])
    assert [count_planes(x, 1e-9) for x in (z, z[:1], z + 1e-6 * np.eye(6)[3])] == [7, 1, np.inf]


@pytest.mark.parametrize("name", ["radial", "layered", "slab", "line"])
def test_the_spectrum_can_be_guessed(name):
    centres, volumes = MESHES[name]
    volumes = volumes if name in ("radial", "layered") else np.ones(CELLS)
    roots = np.sqrt(volumes / volumes.mean())
    values = np.linalg.eigvalsh(true_matrix(centres, EXPONENTIAL) * roots * roots[:, None])[::-1]
    ratios = guess_range(MeshMatrix(centres, EXPONENTIAL, 1e-6, roots**2), 0, 20) / values[[0, 20]]
    assert ((ratios > 0.5) & (ratios < 2)).all()


def test_planning_loads_no_compiled_code():
    code = """
import sys, numpy as np, hpc_kle as hk
from hpc_kle.operator.multipole.matrix import MeshMatrix
matrix = MeshMatrix(np.random.rand(5000, 2), hk.Exponential(0.1), 1e-6)
assert matrix.coarsened(100).size <= 100 < matrix.memory and "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
