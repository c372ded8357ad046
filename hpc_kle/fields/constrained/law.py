"""The Gaussian law of the drawn cells, given the plain data alone."""

from dataclasses import replace

import numpy as np
import scipy

from hpc_kle.errors import InputError
from hpc_kle.fields.constrained.constraints import Constraints
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.kriging import Kriging

_JITTERS = (
    1e-13,
    1e-11,
    1e-9,
    1e-7,
    1e-5,
)  # The first of these shares of the variance that gives a factor is added.


class Law:
    """The law of the observed cells at the places `drawn`. The argument `mean` has all their prior means.

    Given the trend's coefficients b, their mean is  `mean` + b · `terms`,  and their covariance is L L',
    where L is `factor`. The coefficients have a flat prior, as in universal kriging.
    """

    def __init__(
        self, matrix: Conditioned, constraints: Constraints, drawn: np.ndarray, mean: np.ndarray
    ) -> None:
        observations = matrix.observations
        cells = observations.cells[drawn]
        terms = matrix.terms.at(observations.cells)
        _refuse_open_trend(constraints, terms)
        covariance = matrix.prior.entries(cells, cells)
        variances = covariance.diagonal().copy()
        self.mean = mean[drawn]
        self.terms = terms[:, drawn]
        precision = np.zeros((len(terms), len(terms)))
        self._evidence = np.zeros(len(terms))
        if (plain := np.flatnonzero(np.isfinite(constraints.noise))).size:
            measured = replace(
                observations, cells=observations.cells[plain], variances=constraints.noise[plain]
            )
            kriging = Kriging(matrix.prior, measured, np.empty((0, len(plain))))
            kept = plain[kriging.kept]
            along = kriging.whiten(matrix.prior.entries(cells, kriging.cells))
            white = kriging.whiten((constraints.measured - mean)[None, kept])[0]
            white_terms = kriging.whiten(terms[:, kept])
            covariance -= along @ along.T
            self.mean += along @ white
            self.terms -= white_terms @ along.T
            precision = white_terms @ white_terms.T
            self._evidence = white_terms @ white
        self.factor = _factor(covariance, variances)
        self._weights = self.solved(self.terms.T).T
        self._trend_root = np.linalg.inv(np.linalg.cholesky(precision + self._weights @ self.terms.T))

    def solved(self, columns: np.ndarray) -> np.ndarray:
        """The inverse of the covariance, times these columns."""
        return (
            scipy.linalg.cho_solve((self.factor, True), columns, check_finite=False)
            if columns.size
            else columns
        )

    def drawn_mean(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The cells' mean, under coefficients that this noise draws given the cells' values."""
        white = self._trend_root @ (self._evidence + self._weights @ (values - self.mean)) + noise
        return self.mean + white @ self._trend_root @ self.terms


def _factor(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    diagonal = covariance.diagonal().copy()
    for jitter in _JITTERS:
        np.fill_diagonal(covariance, diagonal + jitter * variances)
        factor, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True)
        if not failed:
            return factor
    raise InputError(
        "The kernel is not a covariance on the data's cells: its matrix is indefinite. Use one that is "
        "positive definite in this many dimensions."
    )


def _refuse_open_trend(constraints: Constraints, terms: np.ndarray) -> None:
    """Refuse data that would still hold if the trend's coefficients went to infinity in some direction."""
    if not len(terms):
        return
    rows = terms.T
    from_below = np.isfinite(constraints.low) | np.isfinite(constraints.noise)
    from_above = np.isfinite(constraints.high) | np.isfinite(constraints.noise)
    if constraints.averages:
        rows = np.vstack([rows, constraints.averages.shares @ rows])
        sides = np.isfinite(constraints.limits) | np.isfinite(constraints.targets)[:, None]
        from_below = np.append(from_below, sides[:, 0])
        from_above = np.append(from_above, sides[:, 1])
    # A direction d is open if  walls · d ≥ 0.  The largest sum of those numbers, each at most 1, shows it.
    walls = np.vstack([rows[from_below], -rows[from_above]])
    is_open = not len(walls) or np.linalg.matrix_rank(walls, rtol=1e-7) < len(terms)
    if not is_open:
        between = scipy.optimize.LinearConstraint(walls, 0, 1)
        found = scipy.optimize.milp(-walls.sum(axis=0), constraints=between, bounds=(-np.inf, np.inf))
        is_open = bool(found.success and found.fun < -0.5)
    if is_open:
        raise InputError(
            "The data cannot fix the unknown constant or the trend. They limit it from one side only, as "
            "codes of a single facies do, or give only means over cells in which a term differs. Solve with "
            "fewer terms or with kriging='simple', and give `mean`."
        )
