"""A seed's whole fields from each generator that the earlier releases did not pin."""

import warnings
from typing import Any, NamedTuple

import gstools
import numpy as np

import hpc_kle as hk
from tests.release import user_kernels
from tests.release.pickles_3 import data_in, file_name, scattered
from tests.release.record_2 import whole_fields


class Case(NamedTuple):
    """The arguments of `solve`, and the generators that the release takes, as `_taken` names them."""

    grid: Any
    kernel: Any
    generators: str
    options: dict | None = None


def logs(places, length):
    """Exact data in every cell down some wells, on cells of size 1."""
    points = np.array([(*np.atleast_1d(place), z) for place in places for z in range(length)]) + 0.5
    return {"data": hk.Data(points, np.sin(points.sum(axis=1) / 9))}


def equal_cells(*shape):
    """A mesh of cells of size 1. Its distances are full of ties, which must be broken as they were."""
    return hk.Mesh(np.moveaxis(np.indices(shape), 0, -1) + 0.5)


def layered(count, layers):
    """A mesh of level layers, which share one plan."""
    plan = np.broadcast_to(scattered(count, 2).centres, (layers, count, 2))
    heights = np.broadcast_to(np.arange(layers)[:, None, None] / layers, (layers, count, 1))
    return hk.Mesh(np.concatenate([plan, heights], axis=-1))


def in_zones(mesh):
    east = mesh.centres[..., 0]
    return {"zones": np.where(east < 0.04, 4, 1), "scale": 0.5 + east}


RESERVOIR = hk.Grid((46, 112, 22), spacing=(80, 80, 4))
LOGGED = hk.Grid((72, 71), spacing=1)  # This has too many cells for the conditioned root.
PLANE = scattered(2800, 2)
SOLID = scattered(2800, 3)
SMALL_PLANE = scattered(300, 2)
SMALL_SOLID = scattered(300, 3)
EARLY = "Multiscale 1, since embeddings are too large"
CASES = {
    "multiscale sum": Case(RESERVOIR, hk.Matern((9000, 9000, 17.6), azimuth=30, dip=5, nugget=0.1), EARLY),
    "multiscale sum for a gstools model": Case(
        RESERVOIR, gstools.Exponential(dim=3, len_scale=[9000, 9000, 17], angles=[0, 0.09, 0]), EARLY
    ),
    "conditioned root": Case(
        hk.Grid((14, 22), spacing=1), hk.SquaredExponential((6, 2.5)), "conditioned root", logs([2, 9], 14)
    ),
    "second multiscale sum": Case(LOGGED, hk.SquaredExponential((6, 2.5)), "Multiscale 2", logs([2, 9], 14)),
    "second multiscale sum of many terms": Case(
        LOGGED, hk.RationalQuadratic((10, 6)), "Multiscale 2", logs([2, 9], 14)
    ),
    "second multiscale sum from a file": Case(
        LOGGED, hk.Custom(user_kernels.smooth), "Multiscale 2", logs([2, 9], 14)
    ),
    "third multiscale sum": Case(LOGGED, hk.SquaredExponential((15, 3)), "Multiscale 3", logs([2, 9], 14)),
    "embedding without jitter": Case(
        LOGGED, hk.Custom(user_kernels.damped_wave), "Embedding 2", logs([1, 6], 16)
    ),
    "cholesky factor to round-off": Case(
        LOGGED, hk.Custom(user_kernels.long_wave), "CholeskyRoot 3", logs([1, 30], 3)
    ),
    "2-D dense": Case(SMALL_PLANE, hk.Matern((0.3, 0.1), azimuth=30), "dense"),
    "2-D lattice": Case(PLANE, hk.Exponential((0.15, 0.08), angle=30), "lattice"),
    "2-D lattice on equal cells": Case(equal_cells(54, 50), hk.Exponential((9, 7)), "lattice"),
    "2-D head": Case(PLANE, hk.Exponential(20), "head"),
    "2-D separable": Case(PLANE, hk.SeparableExponential((0.2, 0.1)), "separable"),
    "2-D sum with a nugget": Case(
        PLANE, hk.Exponential(20, nugget=0.2) + hk.Spherical(0.3, variance=2), "head + lattice"
    ),
    "2-D lattice from a file": Case(PLANE, hk.Custom(user_kernels.radial, nugget=0.1), "lattice"),
    "2-D lattice with data": Case(
        PLANE, hk.Exponential(0.1), "lattice", {"data": data_in(PLANE, 12), "trend": "linear"}
    ),
    "2-D zones and a scale": Case(
        PLANE,
        {1: hk.Exponential(0.1), 4: hk.Spherical(0.2)},
        "lattice, dense",
        in_zones(PLANE) | {"data": data_in(PLANE, 12, error=0.1)},
    ),
    "2-D refined dense": Case(
        equal_cells(14, 22), hk.Matern((14, 12), 3.5), "refined dense", logs([2, 9], 14)
    ),
    "2-D refined head": Case(equal_cells(52, 51), hk.Matern(20, 2.5), "refined head", logs([5, 20], 14)),
    "2-D refined lattice": Case(
        equal_cells(52, 51), hk.SquaredExponential(2.5), "refined lattice", logs([5, 20], 7)
    ),
    "3-D dense": Case(SMALL_SOLID, hk.Exponential((0.4, 0.3, 0.1), azimuth=30, dip=10), "dense"),
    "3-D lattice": Case(SOLID, hk.Exponential(0.1), "lattice"),
    "3-D lattice on layers": Case(layered(450, 6), hk.Exponential(0.3), "lattice"),
    "3-D head": Case(SOLID, hk.Exponential(20), "head"),
    "3-D separable": Case(equal_cells(16, 15, 11), hk.SeparableExponential((4, 3, 2)), "separable"),
    "3-D sum with a nugget": Case(
        SMALL_SOLID, hk.Spherical(0.5, nugget=0.2) + hk.Exponential((np.inf, np.inf, 0.2)), "dense + dense"
    ),
    "3-D head from a file": Case(SOLID, gstools.Exponential(dim=3, len_scale=[30, 20, 10]), "head"),
    "3-D zones and a scale with data": Case(
        SOLID, hk.Exponential(20), "head, dense", in_zones(SOLID) | {"data": data_in(SOLID, 12)}
    ),
    "3-D refined dense": Case(
        equal_cells(5, 6, 13), hk.Matern((14, 13, 12), 3.5), "refined dense", logs([(1, 1), (3, 4)], 8)
    ),
    "3-D refined head": Case(
        equal_cells(12, 11, 20), hk.Matern(12, 3.5), "refined head", logs([(3, 3), (4, 3)], 8)
    ),
}

# Close exact data have huge kriging weights, which magnify the round-off in which processors differ. These
# limits leave room for that. Another generator would give fields that differ by about 1.
TOLERANCES = dict.fromkeys(CASES, 1e-7) | {
    "conditioned root": 1e-6,
    "second multiscale sum": 1e-4,
    "second multiscale sum of many terms": 1e-3,
    "second multiscale sum from a file": 1e-4,
    "third multiscale sum": 1e-4,
    "embedding without jitter": 1e-6,
    "cholesky factor to round-off": 1e-3,
    "2-D refined dense": 1e-6,
    "2-D refined lattice": 1e-4,
    "3-D refined dense": 1e-6,
    "3-D refined head": 1e-6,
}


def solved(name):
    grid, kernel, _, options = CASES[name]
    with warnings.catch_warnings(action="ignore"):
        return hk.solve(grid, kernel, 2, tol=1e-10, **options or {})


def expansion(name, folder):
    """The expansion of one of CASES. Where the name says so, it comes from the release's file in `folder`."""
    if name.endswith("from a file"):
        return hk.load(folder / "generators" / f"{file_name(name)}.h5")
    return solved(name)


def _taken(kle):
    """The generators that the release has set up. This is for recording alone, since it looks inside.

    A grid's generator is named with its place in the order of trial. A mesh has one for each term and zone.
    """
    from hpc_kle.fields import stationary

    whole = kle._whole
    if whole._set_up.root:
        return "conditioned root"
    if isinstance(kle.grid, hk.Mesh):
        zones = whole._set_up.generators
        return ", ".join(" + ".join(map(_taken_for_term, zone._fields)) for zone in zones)
    (generator,) = whole._set_up.generators
    (zone,) = whole.model.zones
    field = stationary.Stationary(zone.grid, zone.kernel)
    for number, each in enumerate(field.generators(), 1):
        if (type(each), each.draws, each.error) == (type(generator), generator.draws, generator.error):
            early = ", since embeddings are too large" if field._multiscale_first else ""
            return f"{type(generator).__name__} {number}{early}"
    raise AssertionError("The generator is none of the grid's.")


def _taken_for_term(field):
    if type(field).__name__ == "SeparableField":
        return "separable"
    start = "lattice" if field._lattice else "head" if field._neighbours else "dense"
    return f"refined {start}" if field._fine else start


def record(folder):
    (folder / "generators").mkdir()
    fields = {}
    for name, case in CASES.items():
        if name.endswith("from a file"):
            solved(name).save(folder / "generators" / f"{file_name(name)}.h5")
        kle = expansion(name, folder)
        with warnings.catch_warnings(action="error"):  # each generator keeps its promise
            assert _taken(kle) == case.generators, (name, _taken(kle))
        fields[name] = whole_fields(kle)
    np.savez(folder / "fields.npz", **fields)
