"""The paper's validation table, and its count of products."""

import numpy as np
import scipy.linalg

import hpc_kle as hk
from scaling.baseline import dense_matrix, krylov
from scaling.sections import Rows

SKEW = hk.SquaredExponential.from_precision([[18, 10], [10, 18]])
CONFIGURATIONS = [
    ("1-D", hk.Grid(256), hk.SquaredExponential(0.05), 15),
    ("1-D", hk.Grid(4096), hk.SquaredExponential(0.05), 15),
    ("2-D", hk.Grid((32, 32)), hk.SquaredExponential(0.2), 15),
    ("3-D", hk.Grid((8, 8, 8)), hk.SquaredExponential(0.2), 10),
    ("non-separable", hk.Grid((20, 20)), SKEW, 12),
    ("L-shape", hk.Grid((48, 48), mask="l-shape"), hk.SquaredExponential(0.15), 6),
    ("circular cut-out", hk.Grid((48, 48), mask="circular-cutout"), hk.SquaredExponential(0.15), 6),
]


def validation(quick: bool) -> Rows:
    """Against LAPACK on the dense matrix, at tol=0. There is no angle where a repeated eigenvalue is cut."""
    for name, grid, kernel, modes in CONFIGURATIONS:
        if quick and grid.n_active > 2000:
            continue
        matrix = dense_matrix(grid, kernel)
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(len(matrix) - modes, len(matrix) - 1))
        row = {"configuration": name, "N": grid.n_active, "m": modes}
        for solver in ("arpack", "auto"):
            kle = hk.solve(grid, kernel, modes, tol=0, solver=solver)
            u = kle.eigenvectors
            found = kle.eigenvalues
            angle = float(np.arccos(min(1, scipy.linalg.svdvals(vectors.T @ u)[-1])))
            row[f"{solver} eigenvalues"] = float(np.abs(found / values[::-1] - 1).max())
            row[f"{solver} angle"] = None if kle.info.cuts_repeat else angle
            row[f"{solver} residual"] = float(np.linalg.norm(matrix @ u - u * found, axis=0).max() / found[0])
        yield row


def counts(quick: bool) -> Rows:
    """The products that plain eigsh makes for m = 20 from one start vector."""
    for shape, length in ((4096,), 0.05), ((64, 64), 0.2), ((16, 16, 16), 0.2):
        grid = hk.Grid([round(400 ** (1 / len(shape)))] * len(shape) if quick else shape)
        kernel = hk.SquaredExponential(length)
        dense = krylov(dense_matrix(grid, kernel).dot, grid.n_active, 20)[1]
        fft = krylov(hk.CovarianceOperator(grid, kernel).matvec, grid.n_active, 20)[1]
        yield {"grid": " x ".join(map(str, grid.shape)), "dense operator": dense, "FFT operator": fft}
