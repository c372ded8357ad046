"""The built-in kernels. Each is its formula in r, the distance in units of `length`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from numbers import Real
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from hpc_kle.errors import InputError
from hpc_kle.kernels.base import Kernel, leaves
from hpc_kle.kernels.scaled import Scaled, angles_of, explains_keywords

_CLOSED_FORMS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}  # times exp(-x)
# From this ν on, Debye's series is exact to round-off, while x^ν K_ν(x) would soon overflow.
_LARGE_NU = 25.0
_DEBYE_TERMS = 14
_FAR = 2000.0  # every correlation below has underflowed to 0 by here


class SquaredExponential(Scaled):
    """variance · exp(-r²/2)."""

    name = "squared-exponential"

    def correlation(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * r * r)

    @classmethod
    def from_precision(cls, A: ArrayLike, *, variance: float = 1.0, nugget: float = 0.0) -> Self:
        """The kernel variance · exp(-h'Ah).

        Parameters
        ----------
        A : array (d, d)
            Symmetric and positive definite, in the grid's units to the power -2.
        variance, nugget : float
            As for the class.

        Returns
        -------
        SquaredExponential

        Raises
        ------
        InputError
            If A is not symmetric positive definite.
        """
        matrix = np.atleast_2d(np.asarray(A, dtype=float))
        usable = matrix.shape == (len(matrix),) * 2 and np.isfinite(matrix).all()
        if usable and np.abs(matrix - matrix.T).max() <= 1e-12 * np.abs(matrix).max():
            values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
            if values[0] > 0:
                lengths = ((2 * values) ** -0.5).tolist()
                return cls(lengths, angle=angles_of(axes) or 0.0, variance=variance, nugget=nugget)
        raise InputError(f"A is {matrix.tolist()}, but must be a symmetric positive definite matrix.")


class Exponential(Scaled):
    """variance · exp(-r)."""

    name = "exponential"

    def correlation(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-r)


class SeparableExponential(Exponential):
    """variance · exp(-|h₁|/ℓ₁ - |h₂|/ℓ₂ - ...), along the principal axes."""

    name = "separable-exponential"
    isotropic_norm = False

    def distance(self, scaled: Sequence[np.ndarray]) -> np.ndarray:
        return reduce(np.add, (np.abs(x) for x in scaled))


class Spherical(Scaled):
    """variance · (1 - 3r/2 + r³/2) up to r = 1, and 0 beyond. A covariance in up to three dimensions."""

    name = "spherical"

    def correlation(self, r: np.ndarray) -> np.ndarray:
        r = np.minimum(r, 1.0)
        return (1 - r) ** 2 * (1 + r / 2)


@explains_keywords
@dataclass(frozen=True, repr=False)
class Matern(Scaled):
    """variance · 2^(1-ν)/Γ(ν) · x^ν K_ν(x), with x = √(2ν) r.

    nu : float
        The smoothness ν > 0, which may be infinite.
    """

    name = "matern"
    nu: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.nu, Real) and self.nu == math.inf:
            object.__setattr__(self, "nu", math.inf)
        else:
            self._require("nu", above=0.0)

    def correlation(self, r: np.ndarray) -> np.ndarray:
        return matern(self.nu, r)


@explains_keywords
@dataclass(frozen=True, repr=False)
class PoweredExponential(Scaled):
    """variance · exp(-r^power).

    power : float
        Above 0, and at most 2.
    """

    name = "powered-exponential"
    power: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("power", above=0.0, most=2.0)

    def correlation(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-(r**self.power))


@explains_keywords
@dataclass(frozen=True, repr=False)
class RationalQuadratic(Scaled):
    """variance · (1 + r²/(2α))^(-α).

    alpha : float
        The shape α > 0.
    """

    name = "rational-quadratic"
    alpha: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("alpha", above=0.0)

    def correlation(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-self.alpha * np.log1p(r * r / (2 * self.alpha)))


def needs_bessel(kernel: Kernel) -> bool:
    """Whether any part of the kernel is a Matérn kernel without a closed form, which is slow to evaluate."""
    orders = {leaf.nu for leaf in leaves(kernel) if isinstance(leaf, Matern)}
    return bool(orders - {*_CLOSED_FORMS, math.inf})


def matern(nu: float, r: np.ndarray) -> np.ndarray:
    """2^(1-ν)/Γ(ν) · x^ν K_ν(x) with x = √(2ν) r, accurate for every ν at every distance."""
    if nu == math.inf:
        return np.exp(-0.5 * r * r)
    if nu >= _LARGE_NU:
        return _debye(nu, np.minimum(r, _FAR))
    x = np.minimum(math.sqrt(2 * nu) * r, _FAR)
    if nu in _CLOSED_FORMS:
        return np.polyval(_CLOSED_FORMS[nu], x) * np.exp(-x)
    # The Bessel function is slow, and a grid has many displacements of the same size.
    distinct, where = np.unique(x, return_inverse=True)
    return _bessel(nu, distinct)[where].reshape(x.shape)


def _bessel(nu: float, x: np.ndarray) -> np.ndarray:
    from scipy.special import kve

    # Near 0 the formula is 0 · inf. The correlation is 1 - O(x^min(2ν, 2)) there.
    result = np.ones_like(x)
    away = x > (1e-9 if nu > 1 else 0.0)
    x = x[away]
    half = np.exp(-x / 2)  # in two halves, so that exp(-x) does not underflow before the product does
    result[away] = 2 ** (1 - nu) / math.gamma(nu) * (x**nu * kve(nu, x)) * half * half
    return np.minimum(result, 1.0)


@cache
def _debye_polynomials() -> list[Polynomial]:
    """U_k(p) of K_ν's uniform expansion for large ν, by their recurrence (NIST DLMF, section 10.41)."""
    p = Polynomial([0.0, 1.0])
    terms = [Polynomial([1.0])]
    while len(terms) < _DEBYE_TERMS:
        terms.append(p**2 * (1 - p**2) * terms[-1].deriv() / 2 + ((1 - 5 * p**2) * terms[-1]).integ() / 8)
    return terms


def _debye(nu: float, r: np.ndarray) -> np.ndarray:
    """Debye's expansion. Dividing it by its value at r = 0 cancels Γ(ν) and the other huge factors."""
    series = sum((u * (-1 / nu) ** k for k, u in enumerate(_debye_polynomials())), Polynomial([0.0]))
    z_squared = 2 * r * r / nu
    s = np.sqrt(1 + z_squared)
    excess = z_squared / (1 + s)  # s - 1, without the cancellation
    return np.exp(nu * (np.log1p(excess / 2) - excess)) / np.sqrt(s) * series(1 / s) / series(1.0)
