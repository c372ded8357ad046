"""The Matérn correlation, accurate for every ν at every distance."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

_CLOSED_FORMS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}  # times exp(-x)
_LARGE_NU = 25.0  # from here the terms of Debye's series below reach round-off, and x^ν K_ν(x) would overflow
_DEBYE_TERMS = 14
_FAR = 2000.0  # every correlation below has underflowed to 0 by here


def matern(nu: float, r: np.ndarray) -> np.ndarray:
    """2^(1-ν)/Γ(ν) · x^ν K_ν(x) with x = √(2ν) r."""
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
    """U_k(p) of K_ν's uniform expansion for large ν, by their recurrence."""
    p = Polynomial([0.0, 1.0])
    terms = [Polynomial([1.0])]
    while len(terms) < _DEBYE_TERMS:
        terms.append(p**2 * (1 - p**2) * terms[-1].deriv() / 2 + ((1 - 5 * p**2) * terms[-1]).integ() / 8)
    return terms


def _debye(nu: float, r: np.ndarray) -> np.ndarray:
    """Debye's expansion divided by its own value at r = 0, which cancels Γ(ν) and all that overflows."""
    series = sum((u * (-1 / nu) ** k for k, u in enumerate(_debye_polynomials())), Polynomial([0.0]))
    z_squared = 2 * r * r / nu
    s = np.sqrt(1 + z_squared)
    excess = z_squared / (1 + s)  # s - 1, without the cancellation
    return np.exp(nu * (np.log1p(excess / 2) - excess)) / np.sqrt(s) * series(1 / s) / series(1.0)
