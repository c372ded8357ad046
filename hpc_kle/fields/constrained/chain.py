"""A Markov chain for the drawn cells.

Each step draws the trend's coefficients, then moves each group of screened cells given all other cells, and
then moves all the remaining cells together.
"""

import numpy as np
import scipy

from hpc_kle import runtime
from hpc_kle.errors import InputError
from hpc_kle.fields.constrained import moves
from hpc_kle.fields.constrained.constraints import Constraints
from hpc_kle.fields.constrained.law import Law
from hpc_kle.operator.conditioned import Conditioned

_NARROW = 0.03  # Between bounds that are closer than this many standard deviations, bouncing would be slow.
_SWEEPS = 4  # Each group moves this many times in a step.
_UNIFORMS = 48  # One move of a group may use this many uniform numbers.
_GROUP_WORK = 4000  # That move takes about as long as bouncing takes for this many cells.
_DEPENDENT = 1e-7  # A screen adds nothing to others if they leave this much of its shares, or less.


def _group_labels(constraints: Constraints, unit: float) -> np.ndarray:
    """For each observed cell, the number of its group. It is the number of cells for a cell in no group."""
    count = len(constraints.drawn)
    labels = np.arange(count)
    grouped = constraints.high - constraints.low < _NARROW * unit
    if constraints.averages:
        links = scipy.sparse.csr_array(constraints.averages.shares * constraints.drawn)
        links.eliminate_zeros()
        labels = scipy.sparse.csgraph.connected_components(links.T @ links)[1]
        grouped |= links.sum(axis=0) > 0
    return np.where(grouped, labels, count)


class _Group:
    """The cells that screens tie together, or one cell between close bounds. They are `own` among the drawn.

    `precision` holds their rows of the inverse covariance, and `start` meets all the constraints.
    """

    def __init__(
        self,
        constraints: Constraints,
        cells: np.ndarray,
        own: slice,
        precision: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.own = own
        count = len(cells)
        covariance = np.linalg.inv((precision[:, own] + precision[:, own].T) / 2)
        self._gain = covariance @ precision
        self._bounds = np.column_stack([constraints.low[cells], constraints.high[cells]])
        self._shares, self._screens, self.first, fixing = _screens_of(constraints, cells, start)
        size = len(self.first)
        covariance = scipy.linalg.block_diag(covariance, np.eye(size - count))
        weights = self._shares[:fixing]
        self._precision = np.ascontiguousarray(np.linalg.inv(weights @ covariance @ weights.T))
        self._directions = covariance @ weights.T @ self._precision
        self._linear_levels = weights @ self.first
        spreads, axes = np.linalg.eigh(covariance)
        projection = np.eye(size) - self._directions @ weights
        self._root = projection @ (axes * np.sqrt(np.abs(spreads))) @ axes.T
        self.is_free = np.abs(projection[:count]).max(axis=1) > _DEPENDENT

    def move(
        self,
        state: np.ndarray,
        residuals: np.ndarray,
        noise: np.ndarray,
        uniforms: np.ndarray,
        tables: np.ndarray,
        unit: float,
    ) -> None:
        """Move the group's `state`, and update the `residuals` of all drawn cells from their mean."""
        count = len(self._bounds)
        before = state[:count].copy()
        mean = np.zeros(len(state))
        mean[:count] = before - self._gain @ residuals
        start = self._linear_levels - self._shares[: len(self._precision)] @ mean
        fixed = (self._directions, self._precision, self._shares, self._screens, self._bounds, tables)
        moves.slide(state, mean, self._root @ noise, start, *fixed, uniforms, unit)
        residuals[self.own] += state[:count] - before


def _screens_of(
    constraints: Constraints, cells: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """For some cells: the `shares` and `screens` of `moves.slide`, a first state, and the size of s."""
    averages = constraints.averages
    if averages is None:
        return np.empty((0, len(cells))), np.empty((0, 5)), start[cells], 0
    shares = averages.shares[:, cells].toarray()
    rows = np.flatnonzero(shares.any(axis=1))
    noisy = constraints.errors[rows] > 0
    shares = np.hstack([shares[rows], np.diag(constraints.errors[rows])[:, noisy]])
    fixing = np.flatnonzero(~np.isnan(constraints.targets[rows]))
    if fixing.size:
        triangle, order = scipy.linalg.qr(shares[fixing].T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT)
        if rank < len(fixing) and np.ptp(averages.kinds[rows[fixing]]):
            marked = np.isin(np.arange(len(start)), cells)
            raise InputError(
                f"The same cells have both an arithmetic and a geometric mean in "
                f"{constraints.rows_at(marked)}. Give one of them an error."
            )
        fixing = np.sort(fixing[order[:rank]])
    sums = averages.sums(start, ~constraints.drawn)
    screens = np.column_stack([averages.kinds, sums, constraints.targets, constraints.limits])[rows]
    errors = (constraints.targets - averages.levels(start))[rows[noisy]] / constraints.errors[rows[noisy]]
    order = np.append(fixing, np.setdiff1d(np.arange(len(rows)), fixing))
    return shares[order], screens[order], np.append(start[cells], errors), len(fixing)


class Chain:
    """The chain for these constraints. `mean` is the prior one, and `unit` a standard deviation.

    A state is a list with the values of each group, and last those of the other cells. `drawn` has the places
    of all those cells among the observed ones, in that order. `work` counts the arithmetic so far.
    """

    def __init__(self, matrix: Conditioned, constraints: Constraints, mean: np.ndarray, unit: float) -> None:
        self._unit = unit
        self._start = constraints.start(mean, unit)
        labels = _group_labels(constraints, unit)
        self.drawn = np.flatnonzero(constraints.drawn)
        self.drawn = self.drawn[np.argsort(labels[self.drawn], kind="stable")]
        self._law = Law(matrix, constraints, self.drawn, mean)
        sizes = np.unique(labels[self.drawn][labels[self.drawn] < len(labels)], return_counts=True)[1]
        grouped = int(sizes.sum())
        precision = self._law.solved(np.eye(len(self.drawn), grouped)).T
        self._groups = [
            _Group(constraints, self.drawn[own], own, precision[own], self._start)
            for own in map(slice, np.cumsum(sizes) - sizes, np.cumsum(sizes))
        ]
        averages = constraints.averages
        self._tables = np.vstack([averages.knots, averages.tables]) if averages else np.zeros((3, 2))

        factor = self._law.factor
        self._rest = slice(grouped, None)
        self._low = constraints.low[self.drawn[grouped:]]
        self._high = constraints.high[self.drawn[grouped:]]
        self._root = factor[grouped:, grouped:]
        self._covariance = np.ascontiguousarray(self._root @ self._root.T)
        self._regression = np.linalg.solve(factor[:grouped, :grouped].T, factor[grouped:, :grouped].T).T
        self.is_free = np.concatenate(
            [*(group.is_free for group in self._groups), np.ones(len(self._low), bool)]
        )
        self.work = 0.0

    def first(self) -> list[np.ndarray]:
        """A state that meets the constraints."""
        return [*(group.first.copy() for group in self._groups), self._start[self.drawn[self._rest]]]

    def values(self, state: list[np.ndarray]) -> np.ndarray:
        """The values of the `drawn` cells in a state."""
        grouped = (each[: len(group.is_free)] for each, group in zip(state, self._groups, strict=False))
        return np.concatenate([*grouped, state[-1]])

    def step(self, state: list[np.ndarray], seed: np.random.SeedSequence, *, cooling: bool = False) -> bool:
        """Move a state in place, and return whether the bouncing ended in time. If not, it is undone.

        A first state is far too rough for a smooth kernel, and bounces very fast. While `cooling`, the
        bouncing is cut short and kept, which is no step of the chain but soon leads to its law.
        """
        sizes = [len(self._law.terms), len(state[-1]), *(_SWEEPS * len(each) for each in state[:-1])]
        noise = np.split(runtime.normals.fill(seed, np.empty(sum(sizes))), np.cumsum(sizes[:-1]))
        words = np.random.PCG64(seed).random_raw(1 + _SWEEPS * len(self._groups) * _UNIFORMS)
        uniforms = ((words >> np.uint64(12)) + 0.5) * 2.0**-52
        values = self.values(state)
        mean = self._law.drawn_mean(values, noise[0])
        residuals = values - mean
        for sweep, rows in enumerate(uniforms[1:].reshape(_SWEEPS, -1 if self._groups else 0, _UNIFORMS)):
            for group, own, normal, row in zip(self._groups, state, noise[2:], rows, strict=False):
                group.move(own, residuals, normal[sweep::_SWEEPS], row, self._tables, self._unit)
        self.work += _SWEEPS * _GROUP_WORK * len(self._groups) + len(values) ** 2 / 2
        if not len(state[-1]):
            return True

        centre = mean[self._rest] + self._regression @ residuals[: self._rest.start]
        places = state[-1] - centre
        most = 2 * len(places) + 100 if cooling else 100 * len(places) + 10_000
        time = np.pi / 2 * (0.7 + 0.6 * uniforms[0])
        speeds = self._root @ noise[1]
        bounces = moves.bounce(
            places, speeds, self._low - centre, self._high - centre, self._covariance, time, most
        )
        self.work += bounces * (len(places) + 20)
        if bounces < most or cooling:
            state[-1] = (places + centre).clip(self._low, self._high)
        return bounces < most
