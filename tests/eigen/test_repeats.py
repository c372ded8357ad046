"""Repeated eigenvalues: none is dropped, and their modes follow one rule."""

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.eigen.determinism import probes
from tests.oracle import SOLVERS, check_expansion, dense_matrix, islands

CASES = {
    "cube": (hk.Grid((12, 12, 12)), hk.SquaredExponential(0.2), range(1, 42)),
    "cut-out": (hk.Grid((21, 21), mask="circular-cutout"), hk.Exponential(0.3), range(1, 25)),
    "few islands": (islands(7), hk.Spherical(5.0), range(1, 64)),
    "many islands": (islands(60, side=2, gap=4), hk.Spherical(3.0), [1, 2, 9, 27, 28, 59, 60, 61, 70]),
    "identity": (hk.Grid((15, 14), mask="l-shape"), hk.SquaredExponential(1e-4), [1, 2, 30]),
}


def rule(matrix, count):
    """The determinism rule spelt out: Gram-Schmidt on the probes' projections, one eigenspace at a time."""
    values, vectors = np.linalg.eigh(matrix)
    values = values[::-1]
    modes = []
    while len(modes) < count:
        space = vectors[:, ::-1][:, abs(values - values[len(modes)]) < 1e-12 * values[0]]
        for probe in probes(space.shape[1], len(matrix))[: count - len(modes)]:
            mode = space @ (space.T @ probe)
            for earlier in modes * 2:
                mode -= earlier * (earlier @ mode)
            modes.append(mode / np.linalg.norm(mode))
    return values, np.transpose(modes)


@pytest.mark.parametrize("name", CASES)
def test_every_truncation_is_complete_and_follows_the_rule(name):
    grid, kernel, counts = CASES[name]
    matrix = dense_matrix(grid, kernel)
    exact, modes = rule(matrix, max(counts))
    for solver in SOLVERS:
        for count in counts[2:3] if solver == "dense" and len(matrix) > 1000 else counts:
            kle = hk.solve(grid, kernel, count, solver=solver)
            check_expansion(kle, matrix=matrix, exact=exact)
            np.testing.assert_allclose(
                kle.eigenvectors, modes[:, :count], atol=1e-7, err_msg=f"{solver} {count}"
            )
            cut = count < len(exact) and exact[count - 1] - exact[count] < 1e-12 * exact[0]
            assert kle.info.cuts_repeat == cut


@pytest.mark.parametrize("solver", ["arpack", "block"])
def test_nothing_is_dropped_at_machine_precision_either(solver):
    grid, kernel, _ = CASES["cube"]
    exact = np.linalg.eigvalsh(dense_matrix(grid, kernel))[::-1]
    for count in range(2, 42):
        kle = hk.solve(grid, kernel, count, solver=solver, tol=0)
        np.testing.assert_allclose(kle.eigenvalues, exact[:count], rtol=1e-13)


@pytest.mark.parametrize("solver", ["auto", "arpack", "block"])
def test_a_cut_through_a_large_eigenspace_follows_the_rule_at_machine_precision(solver):
    grid = hk.Grid((40, 20))
    kernel = hk.Exponential((1e-4, 0.1))  # 40 uncoupled columns
    kle = hk.solve(grid, kernel, 5, tol=0, solver=solver)
    np.testing.assert_allclose(kle.eigenvectors, rule(dense_matrix(grid, kernel), 5)[1], atol=1e-9)


def test_the_probes_never_change():
    # SplitMix64's published first outputs from the state 0.
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    np.testing.assert_array_equal(probes(1, 3)[0], [(value >> 11) / 2**53 for value in expected])

    def splitmix(index):
        x = index * 0x9E3779B97F4A7C15 % 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    assert probes(3, 5)[2, 4] == (splitmix(2 * 2**32 + 5) >> 11) / 2**53 - 0.5
