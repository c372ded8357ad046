"""Random kernels that suit given cells."""

from dataclasses import replace

import numpy as np

from tests.mixed.cells import log_uniform, pick
from tests.mixed.oracle import Combined, Leaf

# Each family, with the values that its own argument may take. The last two are not built in.
ARGUMENTS = {
    "SquaredExponential": [None],
    "Exponential": [None],
    "Matern": [0.3, 0.5, 1.0, 1.5, 1.5, 2.5, 2.5, 2.5, 4.2, np.inf],
    "Spherical": [None],
    "SeparableExponential": [None],
    "PoweredExponential": [0.4, 1.0, 1.5, 1.9, 2.0],
    "RationalQuadratic": [0.3, 1.0, 5.0],
    "Cauchy": [1.0, 1.7],
    "DampedWave": [1.0, 4.0],
}
USERS = ("Cauchy", "DampedWave")
_ANY = [*ARGUMENTS, "SquaredExponential", "Matern", "Matern", "Exponential"]
_SMOOTH = ["SquaredExponential", "Matern", "Matern", "RationalQuadratic"]


def _orientation(rng, ndim, custom):
    """A user's function knows nothing of the map, so it has no azimuth."""
    way = pick(rng, ["none", "none", "angle", "azimuth"]) if ndim > 1 else "none"
    tilt = pick(rng, [0, 2, 40]) if ndim == 3 else 0
    if way == "none":
        return {}
    if way == "azimuth" and not custom:
        return {"azimuth": rng.uniform(0, 360), "dip": tilt * rng.uniform(-1, 1)}
    tilts = (tilt * rng.uniform(-1, 1, 2)).tolist() if tilt else []
    return {"angles": (rng.uniform(-180, 180), *tilts)}


def _leaf(rng, cells, smooth):
    family = pick(rng, _SMOOTH if smooth else _ANY)
    extent = np.ptp(cells.points, axis=0)
    lengths = np.full(cells.ndim, extent.max() * log_uniform(rng, 0.25 if smooth else 0.03, 3))
    if rng.random() < 0.6:
        lengths *= log_uniform(rng, 0.4, 2.5, cells.ndim)
    if cells.ndim == 3 and extent[2] and rng.random() < 0.7:
        lengths[2] *= extent[2] / extent.max()
    custom = family in USERS or rng.random() < 0.06
    variance = log_uniform(rng, 0.2, 2)
    nugget = variance * log_uniform(rng, 1e-6, 0.5) if rng.random() < 0.2 else 0.0
    orientation = _orientation(rng, cells.ndim, custom)
    argument = pick(rng, ARGUMENTS[family])
    return Leaf(family, tuple(lengths.tolist()), argument, variance, nugget, custom=custom, **orientation)


def _in_plan_and_height(rng, cells, smooth):
    """A kernel that does not change along the last axis, and one that changes along no other."""
    level = {"angles": (), "azimuth": None, "dip": 0.0}
    plan = _leaf(rng, cells, smooth)
    height = _leaf(rng, cells, smooth)
    turned = {"angles": plan.angles[:1], "dip": 0.0} if cells.ndim == 3 else level
    return (
        replace(plan, lengths=(*plan.lengths[:-1], np.inf), **turned),
        replace(height, lengths=(*[np.inf] * (cells.ndim - 1), height.lengths[-1]), **level),
    )


def aligned(rng, cells, sill):
    """A kernel along the cells' own axes. Most such are separable."""
    family = pick(rng, ["SquaredExponential", "SquaredExponential", "SeparableExponential", "Exponential"])
    lengths = _leaf(rng, cells, smooth=rng.random() < 0.7).lengths
    return Leaf(
        family, lengths, variance=sill, nugget=pick(rng, [0.0, 0.0, 0.05 * sill]), custom=rng.random() < 0.2
    )


def kernel(rng, cells, sill, smooth):
    """A kernel whose variance and nugget add up to `sill`. If `smooth`, it is also long."""
    form = pick(rng, ["one"] * 9 + ["sum", "sum", "product", "product", "nested"])
    if form == "one":
        leaf = _leaf(rng, cells, smooth)
        return replace(leaf, variance=leaf.variance * sill / leaf.sill, nugget=leaf.nugget * sill / leaf.sill)
    if cells.ndim > 1 and rng.random() < 0.3:
        terms = _in_plan_and_height(rng, cells, smooth)
    else:
        terms = (_leaf(rng, cells, smooth), _leaf(rng, cells, smooth))
    if form == "nested":
        inner, form = rng.permutation(["sum", "product"]).tolist()
        terms = (Combined(inner, terms), _leaf(rng, cells, smooth))
    return Combined(form, terms, sill / Combined(form, terms).sill)
