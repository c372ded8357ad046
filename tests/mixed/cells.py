"""Random grids and meshes of about a given size."""

import numpy as np
from scipy import spatial

from tests.mixed.oracle import Cells, turn


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def pick(rng, options):
    return options[rng.integers(len(options))]


def _shape(rng, size, ndim):
    if rng.random() < 0.15:
        return (round(size ** (1 / ndim)),) * ndim
    sides = log_uniform(rng, 1, 3, ndim)
    if ndim > 1 and rng.random() < 0.06:
        return (*_shape(rng, size, ndim - 1), 1)
    return tuple(np.rint(sides * (size / sides.prod()) ** (1 / ndim)).astype(int).tolist())


def _mask(rng, points):
    """A mask for points (..., d) that keeps at least half of them."""
    unit = (points - points.min(axis=tuple(range(points.ndim - 1)))).reshape(-1, points.shape[-1])
    unit = unit / np.where(unit.max(axis=0) > 0, unit.max(axis=0), 1)
    heights = {
        "none": np.zeros(len(unit)),
        "hole": -np.linalg.norm(unit - 0.5, axis=1).round(9),
        "slope": unit @ rng.normal(size=unit.shape[1]),
        "islands": np.sin(unit @ rng.normal(0, 7, unit.shape[1])),
        "speckled": rng.random(len(unit)),
    }[pick(rng, ["none", "none", "hole", "slope", "islands", "speckled"])]
    return (heights <= np.quantile(heights, rng.uniform(0.6, 0.9))).reshape(points.shape[:-1])


def _origin(rng, ndim, unit):
    """Near 0, or as far away as a map's coordinates are."""
    return unit * pick(rng, [0, 1, 1000]) * rng.uniform(-1, 5, ndim)


def grid(rng, size):
    ndim = pick(rng, [1, 2, 2, 2, 3, 3])
    shape = _shape(rng, size, ndim)
    unit = log_uniform(rng, 0.1, 1e4)
    spacing = unit / max(shape) * (log_uniform(rng, 0.5, 2, ndim) if rng.random() < 0.6 else np.ones(ndim))
    if ndim == 3 and rng.random() < 0.5:
        spacing[2] /= 30
    rotation = rng.uniform(-180, 180) if ndim > 1 and rng.random() < 0.4 else 0.0
    mask = _mask(rng, np.moveaxis(np.indices(shape), 0, -1))
    return Cells("grid", mask, spacing=spacing, origin=_origin(rng, ndim, unit), rotation=rotation)


def _rectilinear(rng, size):
    """Rows and columns that widen away from a well."""
    centres = []
    widths = []
    for count in _shape(rng, size, pick(rng, [1, 1, 2, 2, 3])):
        away = np.abs(np.linspace(0, 1, count) - rng.random())
        width = log_uniform(rng, 2, 300) ** away
        widths.append(width / width.sum())
        centres.append(np.cumsum(widths[-1]) - widths[-1] / 2)
    volumes = np.prod(np.meshgrid(*widths, indexing="ij"), axis=0)
    return np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1), volumes


def _tree(rng, size, ndim=None):
    """A quadtree or an octree, which is refined towards a few wells."""
    ndim = ndim or pick(rng, [2, 2, 2, 3])
    wells = spatial.KDTree(rng.random((rng.integers(1, 5), ndim)))
    corners = np.indices((2,) * ndim).reshape(ndim, -1).T - 0.5
    centres = np.full((1, ndim), 0.5)
    sides = np.ones(1)
    nearest = log_uniform(rng, 0.003, 0.1)
    while len(sides) < size:
        cell = np.argmax(sides / (wells.query(centres)[0] + nearest))
        centres = np.vstack([np.delete(centres, cell, axis=0), centres[cell] + corners * sides[cell] / 2])
        sides = np.append(np.delete(sides, cell), [sides[cell] / 2] * len(corners))
    return centres, sides**ndim


def _layered(rng, size):
    """One plan in several layers, which are level and even, or else uneven and dipping."""
    count = rng.integers(2, 7)
    plan, areas = _tree(rng, size // count, 2) if rng.random() < 0.5 else _cloud(rng, size // count, 2)
    even = rng.random() < 0.6
    thickness = np.full(count, 0.01) if even else log_uniform(rng, 0.002, 0.03, count)
    heights = (thickness / 2 - np.cumsum(thickness))[:, None] + (0 if even else 0.02) * np.sin(3 * plan[:, 0])
    return np.dstack([np.broadcast_to(plan, (count, *plan.shape)), heights]), np.outer(thickness, areas)


def _cloud(rng, size, ndim=None):
    """Scattered centres, with volumes that are equal or very unequal. A few may coincide."""
    centres = rng.random((size, ndim or pick(rng, [1, 2, 2, 3]))) ** pick(rng, [1, 1, 3])
    if rng.random() < 0.2:
        centres[:5] = centres[-5:]
    return centres, rng.lognormal(0, pick(rng, [0, 1, 4]), size)


def _radial(rng, size):
    """Rings around a well, whose areas differ by up to a million times."""
    sectors = rng.integers(6, 20)
    radii = np.geomspace(log_uniform(rng, 5e-4, 0.05), 0.5, size // sectors)[:, None]
    angles = 2 * np.pi * (np.arange(sectors) + rng.random()) / sectors
    return np.dstack([radii * np.cos(angles), radii * np.sin(angles)]), radii**2 * np.ones(sectors)


MESHES = {"rectilinear": _rectilinear, "tree": _tree, "layered": _layered, "cloud": _cloud, "radial": _radial}


def mesh(rng, size):
    kind = pick(rng, list(MESHES))
    centres, volumes = MESHES[kind](rng, size)
    mask = _mask(rng, centres)
    ndim = centres.shape[-1]
    if ndim > 1 and rng.random() < 0.3:
        centres = centres @ turn(rng.uniform(-180, 180), 0, 1, ndim).T
    unit = log_uniform(rng, 0.1, 1e4)
    return Cells(f"{kind} mesh", mask, unit * centres + _origin(rng, ndim, unit), unit**ndim * volumes)
