"""What every kernel can do, and sums and products of kernels."""

import itertools
import json
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, number, warn

_MOST_AXES = 32  # of a grid


class Kernel(ABC):
    """A stationary covariance function c(h). Call it on displacements, and combine kernels with `+` and `*`.

    Examples
    --------
    >>> layered = 2 * hk.Spherical((900, 900, np.inf)) * hk.Exponential((np.inf, np.inf, 3))
    >>> layered([[0, 0, 0], [450, 0, 3]]).round(2)
    array([2.  , 0.23])
    """

    nugget: float
    __array_ufunc__ = None  # so that an array times a kernel comes to `__rmul__`, and is refused there

    def __call__(self, lags: ArrayLike) -> np.ndarray:
        """The covariances at some displacements. The nugget counts at zero alone.

        Parameters
        ----------
        lags : array (..., d)
            In the units of the kernel's lengths. With an `azimuth`, they are east, north and up.

        Returns
        -------
        ndarray (...)

        Raises
        ------
        InputError
            If the kernel cannot serve d axes.
        """
        lags = np.asarray(lags, dtype=float)
        if lags.ndim == 0 or lags.shape[-1] == 0:
            raise InputError(f"lags has shape {lags.shape}, but must have shape (..., d), as [[0.1], [0.2]].")
        self.check(lags.shape[-1])
        rows = lags.reshape(-1, lags.shape[-1])
        return (self.evaluate(list(rows.T)) + self.nugget * ~rows.any(axis=1)).reshape(lags.shape[:-1])

    def __add__(self, other: "Kernel") -> "Kernel":
        kernel = _adapted(other)
        return NotImplemented if kernel is None else Sum(_summands(self) + _summands(kernel))

    def __radd__(self, other: Any) -> "Kernel":
        return self if isinstance(other, int) and other == 0 else self.__add__(other)  # `sum` starts from 0

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        if isinstance(other, np.ndarray) and other.ndim:
            raise InputError(
                "A kernel cannot be multiplied by an array. For a standard deviation that varies from cell "
                "to cell, give `scale` to solve."
            )
        if isinstance(other, Real | np.ndarray):
            return self._times(number("The number that multiplies a kernel", other, above=0.0))
        kernel = _adapted(other)
        return NotImplemented if kernel is None else _product((self, kernel), 1.0)

    __rmul__ = __mul__

    def _times(self, weight: float) -> "Kernel":
        """This kernel times a positive number, in the simplest form that it has."""
        return _product((self,), weight)

    @property
    def terms(self) -> tuple["Kernel", ...]:
        """The kernels that this one is the sum of. A product of sums is multiplied out."""
        return (self,)

    def in_axes(self, directions: np.ndarray) -> "Kernel":
        """The kernel for displacements along a grid's own axes. It differs only if there is an `azimuth`.

        Parameters
        ----------
        directions : ndarray (d, d)
            Its columns are the directions of the grid's axes on the map.

        Returns
        -------
        Kernel
        """
        return self

    @abstractmethod
    def evaluate(self, components: Sequence[np.ndarray]) -> np.ndarray:
        """c without the nugget.

        Parameters
        ----------
        components : sequence of ndarray
            The displacements along each axis. They broadcast together.

        Returns
        -------
        ndarray
            Of their common shape.
        """

    @abstractmethod
    def check(self, ndim: int) -> None:
        """Check that the kernel can serve a grid.

        Parameters
        ----------
        ndim : int
            The grid's number of axes.

        Raises
        ------
        InputError
            If it cannot.
        """

    @abstractmethod
    def spec(self) -> dict[str, Any]:
        """A description in plain values, the same for every way of writing this kernel."""


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    """c = c₁ + c₂ + ..., as `k1 + k2` makes it."""

    summands: tuple[Kernel, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "nugget", sum(term.nugget for term in self.summands))

    @property
    def terms(self) -> tuple[Kernel, ...]:
        return tuple(term for summand in self.summands for term in summand.terms)

    def _times(self, weight: float) -> Kernel:
        return Sum(tuple(term._times(weight) for term in self.summands))

    def in_axes(self, directions: np.ndarray) -> Kernel:
        return map_leaves(lambda leaf: leaf.in_axes(directions), self)

    def evaluate(self, components: Sequence[np.ndarray]) -> np.ndarray:
        return reduce(np.add, (term.evaluate(components) for term in self.summands))

    def check(self, ndim: int) -> None:
        for term in self.summands:
            term.check(ndim)

    def spec(self) -> dict[str, Any]:
        return described(self, lambda leaf: leaf.spec())

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.summands))


@dataclass(frozen=True, repr=False)
class Product(Kernel):
    """c = weight · c₁ · c₂ · ..., as `k1 * k2` makes it.

    Each factor counts with its nugget at 0. So the product's nugget is weight · (Π (vᵢ + nᵢ) - Π vᵢ), where
    the factors have the variances vᵢ and the nuggets nᵢ.
    """

    factors: tuple[Kernel, ...]
    weight: float = 1.0

    def __post_init__(self) -> None:
        # The nugget must be known before the grid is, so it is taken in the first dimension that serves.
        for ndim in range(1, _MOST_AXES + 1):
            with suppress(Exception):  # a user's function may fail in any way on too few coordinates
                object.__setattr__(self, "nugget", self._nugget_in(ndim))
                return
        object.__setattr__(self, "nugget", self._nugget_in(2))  # this raises the factor's own error

    def _nugget_in(self, ndim: int) -> float:
        if len(self.factors) == 1 or not any(factor.nugget for factor in self.factors):
            return self.weight * self.factors[0].nugget
        variance = self.weight
        nugget = 0.0
        for factor in self.factors:  # this order of operations has no cancellation
            factor.check(ndim)
            own = float(factor.evaluate(list(np.zeros((ndim, 1))))[0])
            nugget = nugget * (own + factor.nugget) + variance * factor.nugget
            variance = variance * own
        return nugget

    @property
    def terms(self) -> tuple[Kernel, ...]:
        if not any(isinstance(factor, Sum) for factor in self.factors):
            return (self,)
        choices = itertools.product(*(factor.terms for factor in self.factors))
        return tuple(_product(choice, self.weight) for choice in choices)

    def in_axes(self, directions: np.ndarray) -> Kernel:
        return map_leaves(lambda leaf: leaf.in_axes(directions), self)

    def evaluate(self, components: Sequence[np.ndarray]) -> np.ndarray:
        return self.weight * reduce(np.multiply, (factor.evaluate(components) for factor in self.factors))

    def check(self, ndim: int) -> None:
        for factor in self.factors:
            factor.check(ndim)
        if not math.isclose(self._nugget_in(ndim), self.nugget, rel_tol=1e-6):
            raise InputError(
                f"The nugget of {self} depends on the value of your function at 0, which has changed or "
                "depends on the number of axes. Multiply the kernels without nuggets, and add a nugget as "
                "Exponential(1, variance=0, nugget=...)."
            )

    def spec(self) -> dict[str, Any]:
        return described(self, lambda leaf: leaf.spec())

    def __repr__(self) -> str:
        words = [f"({factor})" if isinstance(factor, Sum) else repr(factor) for factor in self.factors]
        return " * ".join(words if self.weight == 1 else [repr(self.weight), *words])


def _summands(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.summands if isinstance(kernel, Sum) else (kernel,)


def _product(kernels: Sequence[Kernel], weight: float) -> Kernel:
    """The product of these kernels and a number, in which no factor is itself a product."""
    factors: list[Kernel] = []
    for kernel in kernels:
        factors += kernel.factors if isinstance(kernel, Product) else [kernel]
        weight *= kernel.weight if isinstance(kernel, Product) else 1.0
    return factors[0] if len(factors) == weight == 1 else Product(tuple(factors), weight)


def operands(kernel: Kernel) -> tuple[Kernel, ...]:
    """What a sum adds or a product multiplies. Any other kernel has none."""
    if isinstance(kernel, Product):
        return kernel.factors
    return kernel.summands if isinstance(kernel, Sum) else ()


def leaves(kernel: Kernel) -> list[Kernel]:
    """The kernels within sums and products at any depth, in the order in which they were written."""
    return [leaf for operand in operands(kernel) for leaf in leaves(operand)] or [kernel]


def map_leaves(function: Callable[[Kernel], Kernel], kernel: Kernel) -> Kernel:
    """The same sums and products, with `function(leaf)` in place of each of the `leaves`, in their order."""
    if not (old := operands(kernel)):
        return function(kernel)
    new = tuple(map_leaves(function, operand) for operand in old)
    if all(map(operator.is_, new, old)):
        return kernel
    return Product(new, kernel.weight) if isinstance(kernel, Product) else Sum(new)


def described(kernel: Kernel, describe: Callable[[Kernel], dict[str, Any]]) -> dict[str, Any]:
    """A kernel as a job's keys, given those of each leaf. The order of its terms makes no difference."""
    if not operands(kernel):
        return describe(kernel)
    terms = [described(operand, describe) for operand in operands(kernel)]
    terms.sort(key=lambda term: json.dumps(term, sort_keys=True))
    if isinstance(kernel, Product):
        return {"kernel": "product", "terms": terms if kernel.weight == 1 else [kernel.weight, *terms]}
    return {"kernel": "sum", "terms": terms}


def has_azimuth(kernel: Kernel) -> bool:
    """Whether any part of the kernel has its direction on the map."""
    return any(getattr(leaf, "azimuth", None) is not None for leaf in leaves(kernel))


# Each of these turns another library's object into a kernel, and returns None for any other object.
ADAPTERS: list[Callable[[Any], Kernel | None]] = []


def _adapted(value: Any) -> Kernel | None:
    return (
        value if isinstance(value, Kernel) else next(filter(None, (make(value) for make in ADAPTERS)), None)
    )


def as_kernel(value: Any) -> Kernel:
    """`value` itself if it is a kernel, or the kernel for a GSTools covariance model."""
    if (kernel := _adapted(value)) is None:
        if isinstance(getattr(value, "kernel", None), Kernel):  # as the result of `fit` has
            raise InputError(f"kernel is a {type(value).__name__}. Give its attribute `kernel`.")
        raise InputError(
            f"kernel is {value!r}, but must be a kernel such as Matern(length=0.1, nu=1.5) or a GSTools "
            "model. Wrap a function in Custom(function)."
        )
    return kernel


def in_axes_of(grid: Domain, kernel: Kernel) -> Kernel:
    """The kernel as solvers need it, for displacements along the grid's own axes."""
    if not has_azimuth(kernel):
        return kernel
    return kernel.in_axes(grid.directions()[: grid.ndim, : grid.ndim])


def check_on(grid: Domain, kernel: Kernel) -> None:
    """Check that the kernel can serve the grid. Warn of a GSTools model that the grid turns on the map."""
    kernel.check(grid.ndim)
    for leaf in leaves(kernel):
        model: Any = getattr(getattr(leaf, "function", None), "model", None)
        if hasattr(model, "isometrize") and grid.ndim in (2, 3):
            # Compare the model's measure of distance along the grid's axes with that along the map's.
            own = model.isometrize(np.eye(grid.ndim))
            turned = own @ grid.directions()[: grid.ndim, : grid.ndim]
            if not np.allclose(
                own.T @ own, turned.T @ turned, rtol=1e-6, atol=1e-9 * np.abs(own[:, :2]).max() ** 2
            ):
                warn(
                    "The GSTools model is anisotropic in plan, and its angles count from the grid's axes, "
                    "which are rotated or mirrored on the map. For a direction on the map, use a built-in "
                    "kernel with an azimuth."
                )
