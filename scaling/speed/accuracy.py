"""How the cost follows `tol` and `energy`."""

from functools import partial

import numpy as np

import hpc_kle as hk
from scaling.baseline import blob, scipy_product, timed
from scaling.peak import measure
from scaling.sections import Rows
from scaling.speed.fields import wells

# The shape, which is masked, the kernel, the modes and the tolerance.
CASES = {
    "I": ((1024, 1024), hk.Exponential(0.1), 200, 1e-6),
    "J": ((1024, 1024), hk.Matern(0.1, 2.5), 200, 1e-10),
    "K": ((1024, 1024), hk.SquaredExponential((0.1, 0.05), angle=30), 200, 1e-10),
    "L": ((128, 128, 128), hk.Matern(0.2, 1.5), 100, 1e-6),
    "M": ((1024, 1024), hk.Matern(0.1, 1.5), 200, 1e-10),
    "C": ((256, 256), hk.Exponential(0.1), 500, 1e-6),
    "E": ((48, 48, 48), hk.Matern(0.2, 1.5), 200, 1e-6),
    "N": ((1152, 1152), hk.Exponential(0.1), 1000, 1e-6),
}
_MEASURED = 10  # pairs whose residuals are measured with SciPy's FFTs


def _true_residual(kle: hk.Expansion) -> float:
    """The largest ‖K u - λ u‖ / λ₁ among the first, the last, and the pairs with the largest bounds."""
    assert kle.kernel is not None
    product = scipy_product(kle.grid, kle.kernel)
    worst = np.argsort(kle.info.residuals)[2 - _MEASURED :]
    pairs = ((kle.mode(k)[kle.grid.mask], kle.eigenvalues[k]) for k in (0, -1, *worst))
    return float(max(np.linalg.norm(product(u) - value * u) for u, value in pairs) / kle.eigenvalues[0])


def coarse(quick: bool) -> Rows:
    """Seconds for `block` (once) and `auto` (median of 3), and `auto`'s peak GiB in a fresh process."""
    for name, (shape, kernel, modes, tol) in list(CASES.items())[: 1 if quick else None]:
        grid, modes = (blob((30, 30)), 5) if quick else (blob(shape), modes)
        row = {"case": name, "cells": grid.n_active, "tol": tol}
        for solver, repeats in (("block", 1), ("auto", 3)):
            times = []
            for _ in range(repeats):
                kle = None  # so that two results are never held at once
                seconds, kle = timed(partial(hk.solve, grid, kernel, modes, tol=tol, solver=solver))
                times.append(seconds)
            assert kle is not None
            row |= {solver: float(np.median(times)), f"its residual ({solver})": _true_residual(kle)}
            route = kle.info.route
            vectors = 8 * modes * grid.n_active
            kle = None
        row |= {"ratio": row["block"] / row["auto"], "route": route, "eigenvectors": vectors / 2**30}
        yield row | {"peak": measure(grid, kernel, modes=modes, tol=tol).peak / 2**30}


def tolerance(quick: bool) -> Rows:
    """Seconds for 1,000 modes of an exponential kernel on 160² masked cells: the least of 3 runs in turn."""
    grid, modes = (blob((30, 30)), 5) if quick else (blob((160, 160)), 1000)
    ways = {
        tol: partial(hk.solve, grid, hk.Exponential(0.1), modes, tol=tol) for tol in (1e-10, 1e-8, 1e-6, 1e-4)
    }
    infos = [{tol: way().info for tol, way in ways.items()} for _ in range(1 if quick else 3)]
    for tol, info in infos[0].items():
        yield {
            "tol": tol,
            "seconds": min(run[tol].seconds for run in infos),
            "products": info.products,
            "route": info.route,
        }


def energy(quick: bool) -> Rows:
    """Seconds for an energy, and for the number of modes that it gave, on masked cells: one run of each."""
    cases = [
        ((100, 100), hk.Exponential(0.1), 0.95),
        ((256, 256), hk.Exponential(0.1), 0.8),
        ((256, 256), hk.Matern(0.1), 0.99),
        ((256, 256), hk.SquaredExponential(0.05), 0.999),
        ((40, 40, 40), hk.Matern(0.2), 0.9),
    ]
    for shape, kernel, share in [((30, 30), *cases[1][1:])] if quick else cases:
        asked, kle = timed(partial(hk.solve, blob(shape), kernel, energy=share))
        counted, _ = timed(partial(hk.solve, kle.grid, kernel, kle.n_modes))
        row = {"case": f"{shape}, {kernel}", "energy": share, "modes": kle.n_modes}
        yield row | {"by energy": asked, "by modes": counted, "ratio": asked / counted}


def _covariance_error(kle: hk.Expansion) -> float:
    """The largest error that inexact modes cause in a whole field's covariance, on the worst cells' columns.

    That covariance is U Λ U' + (I - P) K (I - P), with P = U U'. The worst cells have the largest residuals.
    """
    assert kle.kernel is not None
    grid = kle.grid
    prior = scipy_product(kle.grid, kle.kernel)
    roots = np.sqrt(kle.eigenvalues)
    points = kle.data.points if kle.data else np.empty((0, grid.ndim))
    data = np.searchsorted(np.flatnonzero(grid.mask), grid.locate(points))
    inverse = np.linalg.inv(kle.kernel(points[:, None] - points))
    mean = kle.field(0 * roots)

    def covariance(v: np.ndarray) -> np.ndarray:
        image = prior(v)
        return image - prior(np.bincount(data, inverse @ image[data], len(v))) if len(data) else image

    def along(v: np.ndarray) -> np.ndarray:
        return kle.project(grid.unpack(v) + mean) * roots

    def combined(weights: np.ndarray) -> np.ndarray:
        return (kle.field(weights / roots) - mean)[grid.mask]

    mixtures = np.random.default_rng(0).normal(size=(3, kle.n_modes))
    residuals = sum((covariance(combined(g)) - combined(g * kle.eigenvalues)) ** 2 for g in mixtures)
    errors = []
    for cell in np.argsort(residuals)[[-1, -10, -100]]:
        unit = np.eye(1, grid.n_active, cell)[0]
        rest = covariance(unit - combined(dots := along(unit)))
        whole = combined(dots * kle.eigenvalues - along(rest)) + rest
        errors.append(np.abs(whole - covariance(unit)).max())
    return float(max(errors))


def ample(quick: bool) -> Rows:
    """What `tol` does to a whole field's covariance: the largest error found, as a share of the variance."""
    cases = [
        ((512, 512), hk.Exponential(0.1), 200, 0),
        ((512, 512), hk.Exponential(0.1), 200, 100),
        ((512, 512), hk.Matern(0.3, 2.5), 50, 0),
        ((80, 80, 80), hk.Matern(0.3), 50, 0),
    ]
    for shape, kernel, modes, count in [((30, 30), hk.Exponential(0.1), 5, 3)] if quick else cases:
        grid = blob(shape)
        row = {"case": f"{shape}, {kernel}, m = {modes}, {count} data"}
        for tol in (1e-4, 1e-5, 1e-6):
            kle = hk.solve(grid, kernel, modes, tol=tol, data=wells(grid, count) if count else None)
            row |= {f"error at {tol:g}": _covariance_error(kle), f"seconds at {tol:g}": kle.info.seconds}
        yield row
