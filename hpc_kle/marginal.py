"""What turns a Gaussian field into the user's field, and back: a mean, and a logarithm or a transform."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from hpc_kle.arrays import numbers, on_cells
from hpc_kle.data import Data, name_rows
from hpc_kle.domain import Domain, on_active_cells
from hpc_kle.errors import InputError, number

# A forward run without a transform should not wait for this module, which loads SciPy.
if TYPE_CHECKING:
    from hpc_kle.transforms import Transform

LogBase = Literal["e", 10] | None
FARTHEST_SCORE = 8.2  # Bounds and screens concern the normal scores up to this size.
_RETURNS = 1e-6  # how closely a datum must come back from its score, relative to its size and the spread
_ZEROS = (
    "If 0 stands for a value below a detection limit, give that limit as its upper bound, with NaN as its "
    "value, or write it like <0.01 in a table. If the field can be 0, use a NormalScore (normal-score) as "
    "the transform instead."
)


def log_base(log: Any) -> LogBase:
    """The one spelling of the argument `log`, or an InputError."""
    if log is None or log in ("e", math.e):
        return log and "e"
    if log in (10, "10"):
        return 10
    raise InputError(f"log is {log!r}, but must be 'e' or 10, the base of the logarithm.")


def refuse_both(log: Any, transform: Any) -> None:
    """Refuse a logarithm beside a transform."""
    if log and transform:
        raise InputError(
            "Both log and transform are given, but a transform alone gives the field its distribution, in "
            "the field's own units. Leave one of them out."
        )


def _named(data: Data, bad: np.ndarray) -> str:
    """The start of a message about these rows."""
    values = data.values[bad]
    rows = name_rows(data.rows[bad])
    if (values == values[0]).all():
        return f"The data's value is {values[0]:g} in {rows}"
    return f"The data have values such as {values[0]:g} in {rows}"


@dataclass(frozen=True, eq=False)
class Marginal:
    """The user's field is  mean + g,  a base to that power, or its `transform`. g is Gaussian, of mean 0.

    `mean` is the mean before any data. It is a number, or holds a value for each active cell, or a row of
    such values for each field.
    """

    mean: np.ndarray | float = 0.0
    log: LogBase = None
    transform: "Transform | None" = None

    def __post_init__(self) -> None:
        refuse_both(self.log, self.transform)

    @classmethod
    def checked(
        cls,
        grid: Domain,
        mean: Any = 0.0,
        log: Any = None,
        transform: Any = None,
        *,
        data: Data | None = None,
        fields: tuple[int, ...] = (),
    ) -> Self:
        """The value for a user's arguments, or an InputError.

        The transform `normal-score` is that of `data`. `fields` is the shape of a stack of fields, each of
        which may have a mean of its own.
        """
        from hpc_kle.transform_text import as_transform

        return cls(_checked_mean(grid, mean, fields), log_base(log), as_transform(transform, data))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Marginal)
            and (self.log, self.transform) == (other.log, other.transform)
            and np.array_equal(self.mean, other.mean)
        )

    def each(self) -> list[Self]:
        """A marginal for each row of the mean, or this one alone if all fields share the mean."""
        return (
            [replace(self, mean=row) for row in np.asarray(self.mean)] if np.ndim(self.mean) > 1 else [self]
        )

    @property
    def gaussian_name(self) -> str:
        """What a message calls the Gaussian value behind the field's. It is empty if they are the same."""
        return "logarithm" if self.log else "normal score" if self.transform else ""

    @property
    def ln_base(self) -> float:
        """The natural logarithm of the base."""
        return math.log(10) if self.log == 10 else 1.0

    def to_field(self, gaussian: np.ndarray) -> np.ndarray:
        """Turn Gaussian values, which include their mean, into the field's. This works in place."""
        if self.log:
            gaussian *= self.ln_base
            np.exp(gaussian, out=gaussian)
        elif self.transform:
            for row in np.ndindex(gaussian.shape[:-1]):
                gaussian[row] = self.transform.to_field(gaussian[row])
        return gaussian

    def to_gaussian(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `to_field`. It leaves `values` as they are."""
        if self.transform:
            scores = _scores(self.transform, values, "a field cannot be projected")
            if (bad := ~np.isfinite(scores)).any():
                raise InputError(f"The field has the value {values[bad][0]:g}, {_outside(self.transform)}")
            return scores
        if self.log and (values <= 0).any():
            raise InputError("A log-normal field is positive, but this one is not. Leave `log` out.")
        return np.log(values) / self.ln_base if self.log else values

    def of_data(self, data: Data) -> np.ndarray:
        """The data's values as Gaussian ones. NaN stays, and an error names any rows that have none."""
        values = data.values
        if self.transform:
            scores = _scores(self.transform, values, "this task cannot use facies codes")
            # A value in a gap of the distribution has a score, but that leads to another value.
            allowed = _RETURNS * (np.abs(values) + np.ptp(self.transform.to_field([-1.0, 1.0])))
            back = self.transform.to_field(np.where(finite := np.isfinite(scores), scores, 0))
            if (bad := ~(finite & (np.abs(back - values) <= allowed)) & ~np.isnan(values)).any():
                raise InputError(
                    f"{_named(data, bad)}, " + _outside(self.transform, zeros=not values[bad].any())
                )
            return scores
        if self.log and (bad := values <= 0).any():
            remedy = "Give the values themselves, and not their logarithms." if (values < 0).any() else _ZEROS
            raise InputError(f"{_named(data, bad)}, but a log-normal field is positive. {remedy}")
        return self.to_gaussian(values)

    def gaussian_bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the Gaussian values at which the field lies within these bounds, or on them."""
        if self.transform:
            return _last_score(self.transform, lower, -1.0), _last_score(self.transform, upper, 1.0)
        if not self.log:
            return lower, upper
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(lower, 0)) / self.ln_base, np.log(np.maximum(upper, 0)) / self.ln_base


def _last_score(transform: "Transform", bounds: np.ndarray, side: float) -> np.ndarray:
    """The outermost score at which the field is not beyond each bound. `side` is 1 for upper ones, or -1.

    Bisection finds it, since a transform may have jumps and flat parts.
    """
    distinct, places = np.unique(bounds, return_inverse=True)

    def holds(scores: np.ndarray) -> np.ndarray:
        return side * transform.to_field(scores) <= side * distinct

    outer = np.full(len(distinct), side * FARTHEST_SCORE)
    inner = -outer
    always = holds(outer)
    never = ~holds(inner)
    for _ in range(0 if (always | never).all() else 52):
        within = holds(middle := (inner + outer) / 2)
        inner = np.where(within, middle, inner)
        outer = np.where(within, outer, middle)
    return np.select([always, never], [side * np.inf, -side * np.inf], inner)[places]


def _checked_mean(grid: Domain, mean: Any, fields: tuple[int, ...]) -> np.ndarray | float:
    """Only an array with more axes than the grid has a mean for each field, so no shape is ambiguous."""
    mean = numbers("mean", on_cells("mean", mean, grid))
    if not mean.ndim:
        return number("mean", mean)
    stack = mean.shape[: -len(grid.shape)]
    own = mean.shape[-len(grid.shape) :]
    if not stack or not fields:
        return on_active_cells(grid, "mean", mean)
    if stack == (1,) * len(fields):
        return on_active_cells(grid, "mean", mean.reshape(own))
    if stack != fields:
        raise InputError(
            f"mean has shape {mean.shape}. Give one on the grid, of shape {grid.shape}, or one for each "
            f"field, of shape {(*fields, *grid.shape)}."
        )
    rows = np.empty((math.prod(fields), grid.n_active))
    for row, index in zip(rows, np.ndindex(fields), strict=True):
        row[:] = on_active_cells(grid, f"mean{list(index)}", mean[index])
    return rows


def _scores(transform: "Transform", values: np.ndarray, consequence: str) -> np.ndarray:
    if transform.discrete:
        raise InputError(
            f"The transform is discrete, so a value fixes no Gaussian value, and {consequence}. That "
            "needs a continuous distribution."
        )
    return transform.to_gaussian(values)


def _outside(transform: "Transform", *, zeros: bool = False) -> str:
    """The end of a message about values that the transform never gives. With `zeros`, they are data of 0."""
    low, high = transform.bounds
    remedy = "Give the values in the field's own units, or widen the distribution."
    return (
        f"which the transform {transform} never gives. Its values lie between {low:g} and {high:g}. "
        f"{_ZEROS if zeros and low == 0 else remedy}"
    )


def lognormal_parameters(mean: float, std: float, log: LogBase = "e") -> tuple[float, float]:
    """The parameters of a log-normal field's logarithm.

    Parameters
    ----------
    mean, std : float
        The mean and standard deviation of the field itself, in its own units.
    log : {"e", 10}
        The base of the logarithm.

    Returns
    -------
    mu, variance : float
        The `mean` for `sample`, and the `variance` for the kernel.

    Raises
    ------
    InputError
        If `mean` is not positive, or `std` is negative.

    Examples
    --------
    >>> mean, variance = hk.lognormal_parameters(2e-5, 1.6e-5, log=10)
    >>> round(mean, 2), round(variance, 3)
    (-4.81, 0.093)
    """
    mean = number("mean", mean, above=0.0)
    std = number("std", std, least=0.0)
    variance = math.log1p((std / mean) ** 2)
    ln_base = Marginal(log=log_base(log or "")).ln_base
    return (math.log(mean) - variance / 2) / ln_base, variance / ln_base**2
