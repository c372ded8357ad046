"""The slow, independent answers: K from pairwise displacements, and LAPACK on it."""

import numpy as np
from hypothesis import strategies as st

import hpc_kle as hk

SOLVERS = ("auto", "arpack", "block", "dense")


def dense_matrix(grid, kernel):
    points = np.argwhere(grid.mask)
    return kernel((points[:, None] - points[None]) * np.array(grid.spacing))


def check_pairs(matrix, values, rows, tol=1e-10, exact=None):
    """These are the largest eigenpairs of the matrix: none is missing, and each meets the tolerance."""
    exact = np.linalg.eigvalsh(matrix)[::-1] if exact is None else exact
    bound = max(tol, 5e-14) * exact[0]
    np.testing.assert_allclose(values, exact[: len(values)], rtol=0, atol=bound)
    residuals = np.linalg.norm(rows @ matrix - values[:, None] * rows, axis=1)
    assert residuals.max() <= bound
    np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), rtol=0, atol=1e-12)
    return residuals / exact[0]


def check_expansion(kle, tol=1e-10, matrix=None, exact=None):
    matrix = dense_matrix(kle.grid, kle.kernel) if matrix is None else matrix
    residuals = check_pairs(matrix, kle.eigenvalues, kle.eigenvectors.T, tol, exact)
    assert (kle.eigenvalues >= 0).all() and (np.diff(kle.eigenvalues) <= 0).all()
    assert (residuals <= 2 * kle.info.residuals + 3e-14).all(), "info understates a residual"
    np.testing.assert_allclose(kle.energy, kle.eigenvalues.sum() / np.trace(matrix), rtol=1e-12)


def lopsided(shape):
    """A mask with no symmetry that touches every side of its box."""
    x = np.meshgrid(*[(np.arange(n) + 0.5) / n for n in shape], indexing="ij")
    hole = sum((v - c) ** 2 for v, c in zip(x, (0.35, 0.6, 0.45, 0.3), strict=False)) < 0.03
    return ~hole & (sum((k + 1) * v for k, v in enumerate(x)) > 0.2 * len(shape) ** 2 * (len(shape) > 1))


def islands(count, side=3, gap=9):
    """Identical square islands in a row, on cells of size 1."""
    mask = np.zeros((count * (side + gap), side), bool)
    mask[np.arange(len(mask)) % (side + gap) < side] = True
    return hk.Grid(mask.shape, spacing=1.0, mask=mask)


@st.composite
def grids(draw, sides=(150, 20, 8, 4)):
    ndim = draw(st.integers(1, 4))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    shape = rng.integers(1, sides[ndim - 1] + 1, ndim)
    if draw(st.booleans()):
        shape[:] = shape.max()
    mask = rng.random(shape) < draw(st.sampled_from([1.0, 0.8, 0.3]))
    mask[tuple(rng.integers(shape))] = True
    for axis in range(ndim):
        if draw(st.booleans()):
            mask |= np.flip(mask, axis)
    return hk.Grid(shape, extent=draw(st.sampled_from([1.0, rng.uniform(0.5, 2, ndim)])), mask=mask)


@st.composite
def kernels(draw, ndim, summed=True):
    lengths = st.sampled_from([0.01, 0.05, 0.15, 0.4, 2.0])
    options = {
        "length": draw(lengths | st.tuples(*[lengths] * ndim)),
        "variance": draw(st.sampled_from([1.0, 3e-5, 7e4])),
        "angle": draw(st.sampled_from([0.0, 0.0, 30.0, 90.0])) * (ndim > 1),
    }
    options["nugget"] = options["variance"] * draw(st.sampled_from([0.0, 0.0, 0.2]))
    families = [
        hk.SquaredExponential(**options),
        hk.Exponential(**options),
        hk.SeparableExponential(**options),
        hk.Matern(nu=draw(st.sampled_from([0.3, 1.0, 2.5, 40.0])), **options),
        hk.PoweredExponential(power=1.4, **options),
        hk.RationalQuadratic(alpha=0.7, **options),
        *([hk.Spherical(**options)] if ndim < 4 else []),
    ]
    kernel = draw(st.sampled_from(families))
    return kernel + draw(kernels(ndim, False)) if summed and draw(st.integers(0, 5)) == 5 else kernel


@st.composite
def cases(draw, **options):
    grid = draw(grids(**options))
    return grid, draw(kernels(grid.ndim))


def prior_matrix(grid, kernel, scale=None, zones=None):
    """D K D, with K block diagonal over the zones."""
    labels = np.zeros(grid.n_active, int) if zones is None else zones[grid.mask]
    matrix = np.zeros((grid.n_active,) * 2)
    for label in np.unique(labels):
        own = dense_matrix(grid, kernel[label] if isinstance(kernel, dict) else kernel)
        matrix += own * np.outer(labels == label, labels == label)
    return matrix if scale is None else matrix * np.outer(scale[grid.mask], scale[grid.mask])


def cell_centres(grid):
    return (np.argwhere(grid.mask) + 0.5) * grid.spacing + grid.origin


def dense_kriging(matrix, grid, data, ordinary=False):
    """The weights (n_active, n) from the textbook system, with a row for every datum, and the covariance."""
    cells = np.abs(cell_centres(grid)[:, None] - data.points).sum(axis=-1).argmin(axis=0)
    system = matrix[np.ix_(cells, cells)] + np.diag(data.error**2)
    right = matrix[cells]
    if ordinary:
        system = np.block([[system, np.ones((len(cells), 1))], [np.ones(len(cells)), 0]])
        right = np.vstack([right, np.ones(len(matrix))])
    solution = np.linalg.solve(system, right)
    return solution[: len(cells)].T, matrix - right.T @ solution, cells


def universal_kriging(matrix, cells, error, terms):
    """The weights (n_active, n) and the covariance from the textbook system, with `terms` as rows."""
    terms = np.reshape(terms, (-1, len(matrix)))
    at_data = terms[:, cells]
    zeros = np.zeros((len(terms),) * 2)
    system = np.block([[matrix[np.ix_(cells, cells)] + np.diag(error**2), at_data.T], [at_data, zeros]])
    right = np.vstack([matrix[cells], terms])
    solution = np.linalg.solve(system, right)
    return solution[: len(cells)].T, matrix - right.T @ solution


def wells(grid, count, error=0.0, seed=0):
    """Data in distinct active cells, away from their centres."""
    rng = np.random.default_rng(seed)
    points = rng.permutation(cell_centres(grid))[:count]
    points += rng.uniform(-0.4, 0.4, points.shape) * grid.spacing
    return hk.Data(points, rng.normal(size=count), error)


def tail_covariance(kle):
    """The exact covariance of the draws behind the tails, from the sampler's map applied to unit vectors."""
    whole = kle._whole
    columns = np.empty((whole.draws, kle.grid.n_active))
    for i, column in enumerate(columns):
        whole.draw(np.eye(1, whole.draws, i)[0], column)
    return columns.T @ columns
