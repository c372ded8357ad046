"""What facies codes, bounds and screens ask of the Gaussian values of the observed cells."""

import numpy as np
import scipy

from hpc_kle.data import Observations, Shares, name_rows
from hpc_kle.errors import InputError
from hpc_kle.fields.constrained.averages import Averages
from hpc_kle.marginal import Marginal

_MOST_STEPS = 100  # Values are moved towards the screens in at most this many steps.
_FAR = 6.0  # A misfit of this many standard deviations does not come by chance.
# These three are shares of a standard deviation.
_MET = 1e-12  # A screen's level is met to this.
_MARGIN = 1e-10  # Values stay this far within their bounds, so that round-off cannot take them beyond.
_MISSED = 1e-7  # A level that errs by more than this is missed.


def has_constraints(observations: Observations, marginal: Marginal) -> bool:
    """Whether each realisation needs values of its own for some of the observed cells."""
    return observations.shares is not None or bool(marginal.transform and marginal.transform.discrete)


class Constraints:
    """The demands on a vector that has a Gaussian value for each observed cell.

    The plain data have `measured` each cell, with an error of variance `noise`. That is infinite if they have
    not. The cells that are `drawn` must lie between `low` and `high`.

    The screens of several cells are the data's `rows`. Each one's level, plus an error of the standard
    deviation `errors`, is its entry in `targets`, unless that is NaN. The level also lies within `limits`.
    """

    def __init__(self, observations: Observations, marginal: Marginal) -> None:
        data = observations.data
        count = len(observations.cells)
        self._observations = observations
        every = np.arange(len(data))
        shares = observations.shares or Shares(
            every, observations.cells[observations.targets], np.ones(len(data))
        )
        entries = (shares.rows, np.searchsorted(observations.cells, shares.cells))
        self._touches = scipy.sparse.csr_array((shares.shares, entries), (len(data), count))
        single = np.bincount(shares.rows) == 1
        self.rows = np.flatnonzero(~single)
        lower = np.full(len(data), -np.inf) if data.lower is None else data.lower
        upper = np.full(len(data), np.inf) if data.upper is None else data.upper
        weights = observations.weights
        if marginal.transform and marginal.transform.discrete:
            codes = _codes(observations, marginal, self.rows)
            lower = np.where(np.isnan(codes), lower, codes)
            upper = np.where(np.isnan(codes), upper, codes)
            gaussian = np.full(len(data), np.nan)
            weights = np.zeros(len(data))
        else:
            gaussian = marginal.of_data(data)
        low, high = marginal.gaussian_bounds(lower, upper)
        if (bad := low >= high).any():
            raise InputError(
                f"No field can lie within the bounds in {name_rows(data.rows[bad])}. Give them in the "
                "field's own units, and check log and transform."
            )

        targets = observations.targets
        is_measured = np.bincount(targets, weights, count) > 0
        self.measured = np.bincount(targets, weights * np.nan_to_num(gaussian), count)
        self.noise = np.where(is_measured, np.bincount(targets, (weights * data.error) ** 2, count), np.inf)
        self.drawn = (observations.variances == 0) & (self.noise > 0)
        self.low = np.full(count, -np.inf)
        self.high = np.full(count, np.inf)
        np.maximum.at(self.low, targets[single], low[single])
        np.minimum.at(self.high, targets[single], high[single])
        if (bad := self.low >= self.high).any():
            raise InputError(f"No field can lie within all the bounds in {self.rows_at(bad)}. Remove one.")

        self.targets = gaussian[self.rows]
        self.errors = data.error[self.rows]
        self.limits = np.column_stack([low, high])[self.rows]
        named = np.concatenate([gaussian, low, high])
        touched = self._touches[self.rows]
        self.averages = Averages(data, self.rows, touched, marginal, named) if self.rows.size else None

    def rows_at(self, cells: np.ndarray) -> str:
        """The rows that touch the observed cells that are marked in `cells`, for a message."""
        return name_rows(self._observations.data.rows[self._touches @ cells > 0])

    def content(self) -> list[np.ndarray]:
        """Arrays that are equal for two marginals if those make the same demands."""
        tables = [self.averages.knots, self.averages.tables] if self.averages else []
        return [self.measured, self.noise, self.low, self.high, self.targets, self.limits, *tables]

    def start(self, guess: np.ndarray, unit: float) -> np.ndarray:
        """Values near a guess that meet all demands, or an InputError. `unit` is a standard deviation."""
        values = np.where(np.isfinite(self.noise), self.measured, guess)
        if self.averages:
            wanted = np.where(np.isnan(self.targets), self.averages.shares @ values, self.targets)
            weights = self.averages.shares.sum(axis=0)
            spread = wanted.clip(*self.limits.T) @ self.averages.shares
            np.divide(spread, weights, out=values, where=self.drawn & (weights > 0))
        values = self.restored(self.restored(values, unit, 0.3), unit)
        if (missed := self._missed_screens(values, unit)).any():
            rows = self.rows_at(self._touches[self.rows[missed]].sum(axis=0) > 0)
            raise InputError(
                f"The data in {rows} cannot all hold: no values were found that give the screens' means. "
                "Give a screen or a value an error, or remove one."
            )
        return values

    def restored(self, values: np.ndarray, unit: float, margin: float = _MARGIN) -> np.ndarray:
        """The values, moved as little as is needed to meet the demands, by Gauss-Newton steps.

        They are to lie `margin` standard deviations within their bounds, if those are far enough apart.
        """
        values = np.where(self.drawn, _within(values, self.low, self.high, margin * unit), values)
        for _ in range(_MOST_STEPS if self.averages else 0):
            assert self.averages
            levels = self.averages.levels(values)
            misfits = self._misfits(levels, margin * unit)
            if (np.abs(misfits) <= _MET * (unit + np.abs(levels))).all():
                break
            # A cell moves less the closer it is to a bound, and never all the way to it.
            below = np.where(self.drawn, values - self.low, 0)
            above = np.where(self.drawn, self.high - values, 0)
            room = np.minimum(np.minimum(below, above), unit) / unit
            binding = np.flatnonzero(self._exact | (misfits != 0))
            slopes = self.averages.derivatives(values, levels)[binding]
            scaled = scipy.sparse.csr_array(slopes * room)
            gram = scaled @ slopes.T
            gram += scipy.sparse.diags_array(1e-12 * gram.diagonal() + 1e-100)
            step = scipy.sparse.linalg.spsolve(gram.tocsc(), misfits[binding]) @ scaled
            values = values + step.clip(-np.minimum(below / 2, unit), np.minimum(above / 2, unit))
        return values

    @property
    def _exact(self) -> np.ndarray:
        return ~np.isnan(self.targets) & (self.errors == 0)

    def _misfits(self, levels: np.ndarray, margin: float) -> np.ndarray:
        """How far each screen's level must move."""
        return (
            np.where(self._exact, self.targets, _within(levels, self.limits[:, 0], self.limits[:, 1], margin))
            - levels
        )

    def _missed_screens(self, values: np.ndarray, unit: float) -> np.ndarray:
        levels = self.averages.levels(values) if self.averages else np.empty(0)
        return ~(np.abs(self._misfits(levels, 0.0)) <= _MISSED * unit + _MET * np.abs(levels))

    def strain(self, values: np.ndarray, unit: float) -> str:
        """A warning if these typical values show that screens contradict other data, and else nothing."""
        if self.averages is None:
            return ""
        levels = self.averages.levels(values)
        missed = (self.errors > 0) & (np.abs(levels - self.targets) > _FAR * self.errors + _MISSED * unit)
        entries = self.averages.shares.tocoo()
        missed[entries.row[np.abs(values[entries.col] - levels[entries.row]) > _FAR * unit]] = True
        if not missed.any():
            return ""
        rows = self.rows_at(self.averages.shares.T @ missed > 0)
        return (
            f"The data in {rows} seem to contradict each other or the kernel: a screen is missed by over "
            f"{_FAR:g} times its error, or a cell lies that many standard deviations from its screen's mean. "
            "Check them, or give larger errors. Under log, an error is that of the logarithm."
        )

    def are_met(self, values: np.ndarray, unit: float) -> bool:
        """Whether these values honour every code, bound and exact screen."""
        beyond = self.drawn & ((values < self.low) | (values > self.high))
        return not beyond.any() and not self._missed_screens(values, unit).any()


def _within(values: np.ndarray, low: np.ndarray, high: np.ndarray, margin: float) -> np.ndarray:
    margins = np.minimum(margin, (high - low) / 3)
    return values.clip(low + margins, high - margins)


def _codes(observations: Observations, marginal: Marginal, screens: np.ndarray) -> np.ndarray:
    """For each row that has a code, the commonest code in its cell. In a tie, the highest sample decides."""
    data = observations.data
    if screens.size:
        raise InputError(
            f"The transform is discrete, and codes are never averaged, but there are screens in "
            f"{name_rows(data.rows[screens])}. Give a point or a layer for each code."
        )
    if (bad := data.error > 0).any():
        raise InputError(
            f"The transform is discrete, so the data are codes, but they have an error in "
            f"{name_rows(data.rows[bad])}. Leave it out. For a choice of codes, give lower and upper."
        )
    rows = np.flatnonzero(~np.isnan(data.values))
    values = data.values[rows]
    if (bad := np.greater_equal(*marginal.gaussian_bounds(values, values))).any():
        raise InputError(
            f"The data have codes such as {values[bad][0]:g} in {name_rows(data.rows[rows[bad]])}, which the "
            "transform never gives. Add the code to it, or correct the data."
        )
    targets = observations.targets[rows]
    _, pairs, counts = np.unique(
        np.column_stack([targets, values]), axis=0, return_inverse=True, return_counts=True
    )
    order = np.lexsort((values, *data.points[rows].T, counts[pairs.ravel()], targets))
    last = np.searchsorted(targets[order], targets, side="right") - 1
    codes = np.full(len(data), np.nan)
    codes[rows] = values[order[last]]
    return codes
