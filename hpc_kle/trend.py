"""The trend: functions of place whose multiples are unknown parts of the mean.

`Trend` is the user's choice of terms. `Terms` holds their values at some places, which are a model's active
cells or bare points. Kriging depends only on the space that the terms span. So they are centred, scaled and
made orthogonal at the data, and large coordinates cost no digits. `TrendCoefficients` gives the user the
coefficients of the original terms.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from hpc_kle.arrays import numbers
from hpc_kle.domain import Domain, on_active_cells
from hpc_kle.errors import InputError, did_you_mean, listed

WORDS = ("constant", "linear", "zones")
_DEPENDENT = 1e-6  # A term is a combination of others if they leave this share of its spread, or less.
_ROUND_OFF = 1e-13  # They may also leave this share of its largest value.


@dataclass(frozen=True, eq=False)
class Named:
    """An array that messages call by this name, such as that of its file."""

    name: str
    values: Any


@dataclass(frozen=True, eq=False, repr=False)
class Trend:
    """Checked terms: some of the `WORDS`, in that order, and `arrays` with a value for each place.

    "constant" is among the words whenever one of the others is. `true_cells` is the digest of the geometry
    that gives "linear" its coordinates, if there is one.
    """

    words: tuple[str, ...] = ()
    arrays: tuple[Named, ...] = ()
    true_cells: str = ""

    @classmethod
    def checked(cls, value: Any, places: Domain | int) -> Self:
        """The trend for the argument `trend`, on a domain or at so many points. Otherwise an InputError."""
        several = _is_list_of_terms(value, places.shape if isinstance(places, Domain) else (places,))
        words = set()
        arrays = []
        for index, term in enumerate(value if several else [value]):
            if isinstance(term, str):
                words |= {"constant", _word(term)}
                continue
            name = f"trend[{index}]" if several else "trend"
            name, values = (term.name, term.values) if isinstance(term, Named) else (name, term)
            arrays.append(Named(name, _at_places(name, values, places)))
        geometry = places.geometry if isinstance(places, Domain) and "linear" in words else None
        return cls(tuple(sorted(words)), tuple(arrays), geometry.digest if geometry else "")

    def __repr__(self) -> str:
        words = self.words[1:] or self.words  # the later words imply the constant
        return " + ".join([*words, *(array.name for array in self.arrays)])


@dataclass(frozen=True, eq=False, repr=False)
class TrendCoefficients:
    """What the data say of the trend. `Expansion.trend_coefficients` returns one. Print it for a table.

    Attributes
    ----------
    estimates : dict of float
        By term: "constant" or "zone 1" and so on, then "x", "y" and "z" on the map, and then each array by
        its name, such as "trend[1]". A constant is the trend's value where all other terms are 0.
    std : dict of float
        Their standard errors, if the kernel is right.
    """

    estimates: dict[str, float]
    std: dict[str, float]

    def __repr__(self) -> str:
        width = max(map(len, ["term", *self.std]))
        rows = [f"{term:{width}} {self.estimates[term]:16.9g} {std:15.3g}" for term, std in self.std.items()]
        return "\n".join([f"{'term':{width}} {'estimate':>16} {'standard error':>15}", *rows])


def _is_list_of_terms(value: Any, shape: tuple[int, ...]) -> bool:
    """Whether `value` lists terms. A list of numbers, or of rows that fill `shape`, is a single array."""
    if not isinstance(value, list | tuple):
        return False
    lengths = []
    first = value
    while isinstance(first, list | tuple) and first:
        lengths.append(len(first))
        first = first[0]
    is_array = isinstance(first, Real) and (len(lengths) == 1 or tuple(lengths) == shape)
    return not is_array or any(isinstance(term, str) for term in value)


def _word(term: str) -> str:
    if (word := term.strip().lower()) not in WORDS:
        raise InputError(
            f"trend has no term {term!r}. {did_you_mean(term, WORDS)} A term may also be an array on the "
            "cells, as read_field(path, grid) gives."
        )
    return word


def _at_places(name: str, values: Any, places: Domain | int) -> np.ndarray:
    if values is None or isinstance(values, Real):
        raise InputError(f"{name} is {values!r}, but must be an array or one of {', '.join(WORDS)}.")
    if isinstance(places, Domain):
        return on_active_cells(places, name, values) + 0.0  # which turns -0.0 into 0.0
    values = numbers(name, values)
    if values.shape != (places,) or not np.isfinite(values).all():
        raise InputError(
            f"{name} must have a finite value for each of the {places} data. Its shape is {values.shape}. "
            "For an array on the cells, give the grid."
        )
    return values


class Terms:
    """The values of `count` terms at `size` places. The constants come first, and then the `rows`.

    There are `constants` of the former: none, one, or one for each zone. Zones cost one number for each
    place, however many they are, because `_zone` only says which constant a place has.
    """

    def __init__(self, size: int, constants: int = 0, zone: np.ndarray | None = None) -> None:
        self.size = size
        self.constants = constants
        self.rows = np.empty((0, size))
        self._zone = np.broadcast_to(0, size) if zone is None else zone

    @classmethod
    def on_cells(
        cls, trend: Trend, grid: Domain, observed: np.ndarray, labels: np.ndarray | None = None
    ) -> Self:
        """The terms at the active cells, which have these zones' `labels`. Data lie in the `observed` ones.

        An InputError names a term that those data cannot fix.
        """
        if "linear" not in trend.words:
            points: np.ndarray = np.empty((grid.n_active, 0))
        elif grid.plain_box():
            points = np.argwhere(grid.mask)  # these span the same functions as the centres, and are exact
        else:
            points = grid.points()[grid.mask]
        return cls.at_points(trend, points, observed, labels)

    @classmethod
    def at_points(
        cls,
        trend: Trend,
        points: np.ndarray,
        observed: np.ndarray | None = None,
        labels: np.ndarray | None = None,
    ) -> Self:
        """The terms at points (size, d), as for `on_cells`. By default every point has a datum."""
        observed = np.arange(len(points)) if observed is None else observed
        if "zones" in trend.words:
            terms = cls(len(points), *_zones_with_data(labels, observed))
        else:
            terms = cls(len(points), int("constant" in trend.words))
        wanted = list(trend.arrays)
        if "linear" in trend.words:
            wanted[:0] = [Named(f"'linear' in {axis.name}", axis.values) for axis in terms._axes(points)]
        earlier = ["'zones'" if "zones" in trend.words else "'constant'"] * bool(terms.constants)
        for term in wanted:
            if not terms._add(term.values, observed):
                count = terms.constants + len(wanted)
                raise InputError(_not_told_apart(term.name, earlier, count, len(np.unique(observed))))
            earlier.append(term.name)
        return terms

    @property
    def count(self) -> int:
        """The number of unknown coefficients."""
        return self.constants + len(self.rows)

    def at(self, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The terms' values at these places, as an array (count, places)."""
        return np.vstack([self._zone[places] == np.arange(self.constants)[:, None], self.rows[:, places]])

    def dots(self, vectors: np.ndarray) -> np.ndarray:
        """The inner products (vectors, count) of each row of `vectors` with each term."""
        if self.constants > 1:
            sums = np.array([np.bincount(self._zone, vector, self.constants) for vector in vectors])
        else:
            sums = vectors.sum(axis=1) if self.constants else np.empty(0)
        return np.hstack([sums.reshape(len(vectors), self.constants), vectors @ self.rows.T])

    def add_to(self, vectors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Add to each row of `vectors` the trend with that row of `coefficients`. This works in place."""
        for vector, row in zip(vectors, coefficients, strict=True):
            if self.constants:
                vector += row[self._zone] if self.constants > 1 else row[0]
            if len(self.rows):
                vector += row[self.constants :] @ self.rows
        return vectors

    def as_given(
        self, trend: Trend, grid: Domain, observed: np.ndarray, labels: np.ndarray | None
    ) -> tuple[list[str], np.ndarray]:
        """The names of the user's terms, and the matrix that turns coefficients of these terms into theirs.

        The arguments are those of `on_cells`.
        """
        names = ["constant"] * self.constants
        if "zones" in trend.words and labels is not None:
            names = [f"zone {label}" for label in np.unique(labels)]
        given = [*(self._axes(grid.points()[grid.mask]) if "linear" in trend.words else ()), *trend.arrays]
        values = np.reshape([term.values[observed] for term in given], (len(given), len(observed)))
        constants, rows = np.vsplit(self.at(observed), [self.constants])
        # At the data, the rows are orthogonal to the constants and each other, with a mean square of 1.
        centres = values @ constants.T / constants.sum(axis=1)
        slopes = np.linalg.inv(rows @ (values - centres @ constants).T / len(observed))
        change = np.eye(self.count)
        change[:, self.constants :] = np.vstack([-centres.T @ slopes, slopes])
        return names + [term.name for term in given], change

    def _axes(self, points: np.ndarray) -> list[Named]:
        """The coordinates. One that adds nothing anywhere is left out, as z is in a single flat layer."""
        spanned = Terms(self.size, self.constants, self._zone)
        names = [*"xyz", *map(str, range(4, 65))]
        axes = map(Named, names, points.T)
        return [axis for axis in axes if spanned._add(axis.values, np.arange(self.size))]

    def _add(self, values: np.ndarray, observed: np.ndarray) -> bool:
        """Add a term, less its least-squares fit at the `observed` places by the earlier ones.

        If nothing is left of it there, the result is False, and it is not added.
        """
        largest = float(np.abs(values).max())
        row = np.ldexp(values.astype(float), -np.frexp(largest)[1])  # a power of two changes no digit
        spread = row.std() if self.constants else np.sqrt(np.mean(row**2))
        zone = self._zone[observed]
        earlier = self.rows[:, observed]
        for _ in range(2):  # the second pass removes the round-off of the first
            if self.constants:
                row -= (np.bincount(zone, row[observed]) / np.bincount(zone))[self._zone]
            row -= (earlier @ row[observed] / len(observed)) @ self.rows
        left = np.sqrt(np.mean(row[observed] ** 2))
        if left <= max(_DEPENDENT * spread, _ROUND_OFF):
            return False
        self.rows = np.vstack([self.rows, row / left])
        return True


def _zones_with_data(labels: np.ndarray | None, observed: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of zones, and each place's zone counted from 0. Every zone must hold a datum."""
    if labels is None:
        raise InputError("trend has the term 'zones', but there are no zones. Give zones, or use 'constant'.")
    distinct, zone = np.unique(labels, return_inverse=True)
    if (empty := np.setdiff1d(distinct, labels[observed])).size:
        raise InputError(
            f"trend has the term 'zones', but there is no datum in zone {listed(empty)} to fix its constant. "
            "Add one, or give each zone's level in `mean`. For a constant in some zones alone, give arrays "
            "such as zones == 1 as the terms."
        )
    return len(distinct), zone


def _not_told_apart(name: str, earlier: list[str], count: int, places: int) -> str:
    if places < count:
        return (
            f"The trend has {count} unknown coefficients, but there are data at only {places} "
            f"place{'s' * (places > 1)}, which leaves the term {name} open. Add data, or use fewer terms."
        )
    if not earlier:
        return f"The trend's term {name} is 0 at all the data, so they cannot fix it. Leave it out."
    remedy = "Leave it out, or add data where they differ."
    if name.startswith("'linear'"):
        remedy = (
            "Add data off the line or plane in which these lie. Or give 'constant' and single coordinates, "
            "such as grid.points()[..., 0], as the terms."
        )
    return (
        f"The data cannot tell the trend's term {name} from {' and '.join(earlier)}: at their places it is "
        f"{'a combination of those' if earlier[1:] else 'a multiple of that'}. {remedy}"
    )
