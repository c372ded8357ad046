"""The manual's definitions as dense linear algebra. Nothing here comes from the package."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import linalg, special, stats

# Two correct programs may differ by this share of the variance in an entry of a covariance matrix.
ROUNDING = 16 * np.finfo(float).eps


def turn(degrees, first, second, ndim):
    """The rotation that turns the axis `first` towards the axis `second`."""
    matrix = np.eye(ndim)
    if degrees:
        matrix[first, first] = matrix[second, second] = np.cos(np.radians(degrees))
        matrix[second, first] = np.sin(np.radians(degrees))
        matrix[first, second] = -matrix[second, first]
    return matrix


@dataclass
class Cells:
    """A mesh with `centres` (*shape, d) and `volumes`, or else a grid with `spacing` and `origin`."""

    kind: str
    mask: np.ndarray
    centres: np.ndarray | None = None
    volumes: np.ndarray | None = None
    spacing: np.ndarray | None = None
    origin: np.ndarray | None = None
    rotation: float = 0.0

    @property
    def is_grid(self):
        return self.centres is None

    @cached_property
    def points(self):
        """The active centres (n, d). On a grid they count along its own axes, from its origin."""
        return (np.argwhere(self.mask) + 0.5) * self.spacing if self.is_grid else self.centres[self.mask]

    @property
    def size(self):
        return len(self.points)

    @property
    def ndim(self):
        return self.points.shape[1]

    @property
    def weights(self):
        return (
            np.ones(self.size) if self.is_grid else self.volumes[self.mask] / self.volumes[self.mask].mean()
        )

    def on_map(self, points):
        return self.origin + points @ turn(self.rotation, 0, 1, self.ndim).T if self.is_grid else points

    def lags(self, members):
        """Displacements, and for each pair of these cells the number of theirs, whatever its sign."""
        if self.is_grid:
            sides = 2 * np.array(self.mask.shape) - 1
            steps = np.indices(sides).reshape(self.ndim, -1).T - sides // 2
            flat = np.ravel_multi_index(np.argwhere(self.mask)[members].T, sides)
            return steps * self.spacing, flat[:, None] - flat + len(steps) // 2
        rows, columns = np.triu_indices(len(members))
        numbers = np.empty((len(members), len(members)), int)
        numbers[rows, columns] = numbers[columns, rows] = np.arange(len(rows))
        points = self.points[members]
        return points[rows] - points[columns], numbers


def matern(r, nu):
    if nu == np.inf:
        return np.exp(-(r**2) / 2)
    x = np.sqrt(2 * nu) * r
    if nu in (0.5, 1.5, 2.5):  # the Bessel function is slow
        return (1 + (nu > 1) * x + (nu > 2) * x**2 / 3) * np.exp(-x)
    values = np.ones(len(x))
    values[x > 0] = 2 ** (1 - nu) / special.gamma(nu) * x[x > 0] ** nu * special.kv(nu, x[x > 0])
    return values


def _norm(u):
    return np.sqrt(np.einsum("ij,ij->i", u, u))


# Each takes displacements in units of the lengths, along the principal axes, and the family's own argument.
CORRELATIONS = {
    "SquaredExponential": lambda u, _: np.exp(-(_norm(u) ** 2) / 2),
    "Exponential": lambda u, _: np.exp(-_norm(u)),
    "Matern": lambda u, nu: matern(_norm(u), nu),
    "Spherical": lambda u, _: np.polyval([0.5, 0, -1.5, 1], np.minimum(_norm(u), 1)),
    "SeparableExponential": lambda u, _: np.exp(-np.abs(u).sum(axis=1)),
    "PoweredExponential": lambda u, power: np.exp(-(_norm(u) ** power)),
    "RationalQuadratic": lambda u, alpha: np.exp(-alpha * np.log1p(_norm(u) ** 2 / (2 * alpha))),
    "Cauchy": lambda u, power: 1 / (1 + _norm(u) ** power),
    "DampedWave": lambda u, frequency: np.exp(-_norm(u)) * np.cos(frequency * u[:, 0]),
}


@dataclass(frozen=True)
class Leaf:
    """A kernel of one family. If it is `custom`, the package gets it as a user's function."""

    family: str
    lengths: tuple
    argument: float | None = None
    variance: float = 1.0
    nugget: float = 0.0
    angles: tuple = ()
    azimuth: float | None = None
    dip: float = 0.0
    custom: bool = False

    @property
    def leaves(self):
        return [self]

    @property
    def sill(self):
        """The variance with the nugget."""
        return self.variance + self.nugget

    def _axes(self, rotation):
        """The principal axes as columns, in the axes of a grid with this rotation."""
        ndim = len(self.lengths)
        if self.azimuth is None:
            planes = zip(self.angles, [(0, 1), (2, 0), (1, 2)], strict=False)
            return reduce(lambda done, step: turn(step[0], *step[1], ndim) @ done, planes, np.eye(ndim))
        return turn(90 - self.azimuth - rotation, 0, 1, ndim) @ turn(self.dip, 0, 2, ndim)

    def __call__(self, lags, rotation=0.0):
        """The covariances without the nugget."""
        scaled = lags @ self._axes(rotation) / self.lengths
        return self.variance * CORRELATIONS[self.family](scaled, self.argument)


@dataclass(frozen=True)
class Combined:
    """A number times the sum or the product of kernels."""

    operation: str
    terms: tuple
    factor: float = 1.0

    @property
    def leaves(self):
        return [leaf for term in self.terms for leaf in term.leaves]

    @property
    def sill(self):
        return self._joined([term.sill for term in self.terms])

    def __call__(self, lags, rotation=0.0):
        return self._joined([term(lags, rotation) for term in self.terms])

    def _joined(self, values):
        return self.factor * reduce(np.add if self.operation == "sum" else np.multiply, values)


def prior_covariance(cells, kernels, zones, scale):
    """K before any data. `kernels` has one for each zone's number."""
    matrix = np.zeros((cells.size, cells.size))
    for label, kernel in kernels.items():
        members = np.flatnonzero(zones == label)
        lags, numbers = cells.lags(members)
        block = kernel(lags, cells.rotation)[numbers]
        np.fill_diagonal(block, kernel.sill)
        matrix[np.ix_(members, members)] = block
    return matrix * scale * scale[:, None]


def trend_terms(cells, zones, trend):
    """F, with a column for each unknown coefficient. They are scaled, and centred beside a constant."""
    names = [term for term in trend if isinstance(term, str)]
    columns = [term for term in trend if not isinstance(term, str)]
    if "linear" in names:
        columns += [x for x in cells.points.T if np.ptp(x) > 0]
    if names:
        groups = zones if "zones" in names else np.zeros(cells.size)
        columns = [column - column.mean() for column in columns]
        columns += [1.0 * (groups == label) for label in np.unique(groups)]
    return np.reshape([column / np.abs(column).max() for column in columns], (-1, cells.size)).T


@dataclass
class Measurements:
    """For each datum, the number of its active cell, its error, and its value in the Gaussian field."""

    cells: np.ndarray
    errors: np.ndarray
    values: np.ndarray

    def combined(self):
        """One for each cell. They are weighted by their precision, and exact ones outweigh the others."""
        cells = np.unique(self.cells)
        errors = np.zeros(len(cells))
        values = np.zeros(len(cells))
        for number, cell in enumerate(cells):
            here = self.cells == cell
            if (exact := here & (self.errors == 0)).any():
                values[number] = self.values[exact].mean()
            else:
                precisions = self.errors[here] ** -2.0
                errors[number] = precisions.sum() ** -0.5
                values[number] = np.average(self.values[here], weights=precisions)
        return Measurements(cells, errors, values)


class Kriging:
    """Universal kriging from one bordered system. It may have no terms, and no data.

    `weights` has a row for each cell, and a column for each of the combined `data`. An error of e times the
    two standard deviations in each entry of K changes entry (i, j) of the kriged covariance by at most
    e · reach[i] · reach[j], to first order. All allowances for round-off come from that.
    """

    def __init__(self, prior, measurements, terms):
        self.prior = prior
        self.data = measurements.combined()
        cells = self.data.cells
        self._sizes = np.sqrt(prior.diagonal()[cells] + self.data.errors**2)
        among = (prior[np.ix_(cells, cells)] + np.diag(self.data.errors**2)) / np.outer(
            self._sizes, self._sizes
        )
        self.least_eigenvalue = np.linalg.eigvalsh(among).min(initial=1.0)
        terms = terms * (self._sizes.mean() if len(cells) else 1.0)
        border = terms[cells] / self._sizes[:, None]
        self._system = np.block([[among, border], [border.T, np.zeros((terms.shape[1],) * 2)]])
        self._across = np.hstack([prior[:, cells] / self._sizes, terms])

    @cached_property
    def _solution(self):
        return np.linalg.solve(self._system, self._across.T).T

    @cached_property
    def weights(self):
        return self._solution[:, : len(self._sizes)] / self._sizes

    @cached_property
    def reach(self):
        # With sums w of the weights and m of the Lagrange multipliers, errors in K count by w w', and those
        # in F by w m' + m w'. For any a from 1 up, (a w + m / a)(a w + m / a)' covers both.
        weights = np.sqrt(self.prior.diagonal()) + np.abs(self.weights) @ self._sizes
        multipliers = np.abs(self._solution[:, len(self._sizes) :]).sum(axis=1)
        balance = np.sqrt(max(1.0, multipliers.max() / weights.max()))
        return balance * weights + multipliers / balance

    def conditioned(self, covariance):
        """The covariance that is left when a field with this one is measured, and its estimate subtracted."""
        cells = self.data.cells
        left = covariance - self.weights @ covariance[cells]
        return left - (left[:, cells] - self.weights * self.data.errors**2) @ self.weights.T

    @cached_property
    def covariance(self):
        return self.conditioned(self.prior)

    @cached_property
    def variance_meant(self):
        """The variance of which `tail_error` is a share."""
        return np.maximum(self.prior.diagonal(), self.covariance.diagonal())

    def estimate(self, residuals, precision=ROUNDING):
        """The estimate from values at the data, and how far errors of this precision in K could move it."""
        right = np.zeros(len(self._system))
        right[: len(residuals)] = residuals / self._sizes
        dual = np.linalg.solve(self._system, right)
        return self.weights @ residuals, precision * self.reach * np.abs(dual).sum()


def weighted(matrix, weights):
    """√W K √W, whose eigenvalues are the expansion's."""
    return matrix * np.sqrt(weights) * np.sqrt(weights)[:, None]


def spectrum(matrix):
    return linalg.eigvalsh(matrix, check_finite=False)[::-1]


@dataclass
class Marginal:
    """What turns a Gaussian field into the user's: a `log`, a `distribution`, a `sample`, or nothing."""

    kind: str = "Gaussian"
    log: object = None
    distribution: object = None
    sample: np.ndarray | None = None

    @property
    def limit(self):
        """Beyond this size, a Gaussian value is lost in the field's round-off, or overflows."""
        if self.kind == "Gaussian":
            return np.inf
        return 100.0 if self.log else 5.0

    def to_field(self, gaussian):
        if self.log:
            return np.exp(gaussian) if self.log == "e" else 10.0**gaussian
        if self.distribution is not None:
            return self.distribution.ppf(special.ndtr(gaussian))
        if self.sample is not None:
            middles = (np.arange(len(self.sample)) + 0.5) / len(self.sample)
            return np.interp(gaussian, stats.norm.ppf(middles), np.sort(self.sample))
        return gaussian
