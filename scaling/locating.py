"""The benchmark of true cells: python -m scaling.locating"""

import copy
import time
from collections.abc import Iterator

import numpy as np

from hpc_kle.geometry.base import Geometry, Placement
from hpc_kle.geometry.corner_points import CornerPoints
from hpc_kle.geometry.elements import Elements
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Polygons, Rectangles
from scaling.sections import Rows, command

PLACE = Placement.turned((512_000, 4_100_000), 25, 0.3048, "feet")
# The six tetrahedra around a diagonal of a hexahedron.
_TETRAHEDRA = [(0, a, b, 6) for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))]


def _faces(n: int) -> np.ndarray:
    """The faces of n columns whose widths span 1 to 20."""
    return np.append(0, np.cumsum(5 + 95 * np.abs(np.linspace(-1, 1, n))))


def _depths(x: np.ndarray, y: np.ndarray, layers: int) -> np.ndarray:
    """The surfaces of dipping, folded layers, some of which pinch out."""
    phases = np.arange(layers).reshape(-1, *[1] * x.ndim)
    thicknesses = np.maximum(0, 4 + 5 * np.sin(x / 900 + y / 1300 + phases))
    return 1000 + 0.1 * x + 30 * np.sin(y / 700) + np.cumsum([0 * x, *thicknesses], axis=0)


def _rings(n: int) -> np.ndarray:
    """The numbers of the corners of n x n cells among (n + 1)² vertices."""
    first = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)[:-1, :-1].reshape(-1, 1)
    return first + np.array([0, 1, n + 2, n + 1])


def layered(n: int, layers: int, *, polygons: bool = False) -> Geometry:
    """Layers over n x n uneven rows and columns, which may be given as polygons."""
    faces = _faces(n)
    z = -_depths(*np.meshgrid(faces[1:], faces[1:]), layers)
    if not polygons:
        return Layers(Rectangles(np.diff(faces), np.diff(faces)), z[:-1], z[1:], PLACE)
    vertices = np.stack(np.meshgrid(faces, faces), axis=-1).reshape(-1, 2)
    z = z.reshape(layers + 1, -1)
    return Layers(Polygons(vertices, _rings(n)), z[:-1], z[1:], PLACE)


def corner_points(n: int, layers: int) -> Geometry:
    """Faulted layers between slanted pillars that fan out."""
    x, y = np.meshgrid(_faces(n), _faces(n))
    coord = np.moveaxis([[x, y, 0 * x], [1.05 * x + 300, 1.02 * y, 0 * x + 3000]], (0, 1), (2, 3))
    x, y = (values.repeat(2, 0).repeat(2, 1)[1:-1, 1:-1] for values in (x, y))
    depths = _depths(x, y, layers) + 25 * (np.arange(2 * n) // 40)
    return CornerPoints((n, n, layers), coord, np.stack([depths[:-1], depths[1:]], axis=1), PLACE)


def elements(n: int, layers: int, kind: str) -> Geometry:
    """Hexahedra or tetrahedra that fill dipping layers."""
    x, y = np.meshgrid(_faces(n), _faces(n))
    z = 0.1 * x + 30 * np.sin(y / 700) + 10 * np.arange(layers + 1).reshape(-1, 1, 1)
    lower = (_rings(n) + x.size * np.arange(layers).reshape(-1, 1, 1)).reshape(-1, 4)
    cells = np.hstack([lower, lower + x.size])
    cells = cells if kind == "hexahedron" else cells[:, _TETRAHEDRA].reshape(-1, 4)
    return Elements(np.stack(np.broadcast_arrays(x, y, z), axis=-1).reshape(-1, 3), [(kind, cells)], PLACE)


def _models(quick: bool) -> Iterator[tuple[str, Geometry]]:
    n, layers = (8, 4) if quick else (200, 25)
    yield "Uneven rows and layers", layered(n, layers)
    yield "Polygons in layers", layered(n, layers, polygons=True)
    yield "Polygons in one layer", layered(5 * n, 1, polygons=True)
    yield "Corner points", corner_points(n, layers)
    yield "Corner points, 4 times the layers", corner_points(n // 2, 4 * layers)
    yield "Hexahedra", elements(n, layers, "hexahedron")
    yield "Tetrahedra", elements(n // 2, round(layers / 1.5), "tetra")


def locate(quick: bool) -> Rows:
    """Seconds to locate 100,000 points at random places in a million cells, with the making of the index."""
    rng = np.random.default_rng(0)
    for name, geometry in _models(quick):
        cells = rng.integers(geometry.size, size=200 if quick else 200_000)
        corners = geometry.corners(cells)
        # In a cell that has all but pinched out, a point is on a face, and as much in the next cell.
        thick = np.flatnonzero(np.diff(corners[..., 2], axis=1).mean(axis=(1, 2)) > 0.01)[: len(cells) // 2]
        cells = cells[thick]
        corners = corners[thick]

        u, v, w = rng.uniform(0.01, 0.99, (3, len(cells), 1))
        a, b, c, d = (corners[:, 0] * (1 - w[..., None]) + corners[:, 1] * w[..., None]).swapaxes(0, 1)
        points = geometry.frame.to_map((a * (1 - u) + b * u) * (1 - v) + (d * (1 - u) + c * u) * v)

        fresh = copy.copy(geometry)  # A copy has nothing that was made on demand.
        start = time.process_time()
        found = fresh.find(points, np.ones(geometry.size, bool)).cells
        seconds = time.process_time() - start
        right = int((found == cells).sum())
        yield {
            "model": name,
            "cells": geometry.size,
            "points": len(cells),
            "in their cell": right,
            "s": seconds,
        }


SECTIONS = {"locate": locate}
main = command(SECTIONS, __doc__)

if __name__ == "__main__":
    main()
