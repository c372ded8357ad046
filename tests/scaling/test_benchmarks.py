"""The benchmark scripts, at tiny sizes: they run, and what they compare is the same problem."""

import numpy as np
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from scaling.baseline import blob, krylov, paper_method, scipy_product
from scaling.paper import __main__ as paper
from scaling.paper.accuracy import counts, validation
from scaling.speed import __main__ as speed
from tests.oracle import dense_matrix


@pytest.mark.parametrize("grid", [hk.Grid((9, 12)), blob((14, 14)), blob((8, 8, 8))], ids=repr)
def test_the_baseline_solves_the_same_problem(grid):
    kernel = hk.Exponential((0.3, 0.1, 0.2)[: grid.ndim], angle=20)
    matrix = dense_matrix(grid, kernel)
    vector = np.arange(grid.n_active, dtype=float)
    np.testing.assert_allclose(scipy_product(grid, kernel)(vector), matrix @ vector, rtol=1e-12)
    np.testing.assert_allclose(paper_method(grid, kernel, 5), np.linalg.eigvalsh(matrix)[:-6:-1], rtol=1e-12)


def test_the_papers_validation_table_is_reproduced():
    rows = list(validation(quick=True))
    assert [row["N"] for row in rows] == [256, 1024, 512, 400, 1728, 1856]
    for row in rows:
        for solver in ("arpack", "auto"):
            assert max(row[f"{solver} eigenvalues"], row[f"{solver} residual"]) < 1e-14
            assert (row[f"{solver} angle"] or 0) < 2e-7


def test_dense_and_fft_operators_need_the_same_products():
    line = next(iter(counts(quick=True)))
    assert line["dense operator"] == line["FFT operator"]
    # Equal lengths would not do: ARPACK meets its repeated eigenvalues through round-off alone.
    grid = hk.Grid((20, 20))
    kernel = hk.SquaredExponential((0.2, 0.13))
    products = (dense_matrix(grid, kernel).dot, hk.CovarianceOperator(grid, kernel).matvec)
    assert krylov(products[0], 400, 20)[1] == krylov(products[1], 400, 20)[1]


@pytest.mark.parametrize("script", [paper, speed], ids=["paper", "speed"])
def test_quick_mode_prints_every_table(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(script.main, ["--quick"], catch_exceptions=False)
    assert result.output.count("\n|---") == len(script.SECTIONS)
