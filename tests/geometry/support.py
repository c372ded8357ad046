"""Small models with awkward cells, and points whose cells are known by construction."""

import numpy as np

import hpc_kle as hk
from hpc_kle.geometry.base import Placement
from hpc_kle.geometry.corner_points import CornerPoints
from hpc_kle.geometry.elements import Elements
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Polygons, Rectangles

ORIGIN = (512_000.0, 4_100_000.0)
TURN = 25.0


def surfaces(x, y):
    """The top and three bottoms of dipping, lopsided layers. The middle one pinches out in the east."""
    top = 100 - 0.2 * x + 0.05 * y
    thicknesses = [5 + 0.02 * y, np.maximum(0, 12 - 0.06 * x), 20 + 0.03 * x]
    return top - np.cumsum([0 * x, *thicknesses], axis=0)


def layered(placement=None, mask=None):
    """A Grid of 6 x 4 x 3 cells, 50 wide, with those layers as its true cells."""
    z = surfaces(*np.meshgrid(25.0 + 50 * np.arange(6), 175.0 - 50 * np.arange(4)))
    cells = Layers(Rectangles([50] * 6, [50] * 4), z[:-1], z[1:], placement)
    origin = (*cells.placement.origin, 40)
    return hk.Grid((6, 4, 3), spacing=(50, 50, 12), origin=origin, mask=mask).with_geometry(cells)


def quadtree():
    """The vertices and cells of a plan of 300 x 200 with one refined square, and two triangles."""
    squares = [(0, 0, 100), (100, 0, 100), (0, 100, 100), (200, 100, 100)]
    squares += [(100 + i, 100 + j, 50) for i in (0, 50) for j in (0, 50)]
    rings = [[(x, y), (x, y + h), (x + h, y + h), (x + h, y)] for x, y, h in squares]
    rings[1].insert(2, (150, 100))
    rings += [[(200, 0), (200, 100), (300, 100)], [(200, 0), (300, 100), (300, 0)]]
    vertices = sorted({corner for ring in rings for corner in ring})
    return np.array(vertices, float), [[vertices.index(corner) for corner in ring] for ring in rings]


def polygon_layers(placement=None):
    plan = Polygons(*quadtree())
    z = surfaces(*plan.centres().T)
    return Layers(plan, z[:-1], z[1:], placement)


def deck_arrays(shape=(5, 4, 3), fan=0.1, mirrored=False):
    """COORD and ZCORN with slanted pillars that fan out, a dip, a fault and a layer that pinches out."""
    nx, ny, nz = shape
    x, y = np.meshgrid(np.linspace(0, 300, nx + 1), np.linspace(0, 200, ny + 1))
    x = x + 8 * np.sin(y / 50)
    y = -y if mirrored else y
    upper = [x, y, 0 * x + 900]
    lower = [x + 60 + fan * x, y + 20 + fan * y * x / 300, 0 * x + 1200]
    coord = np.moveaxis([upper, lower], (0, 1), (2, 3))
    x, y = (np.repeat(np.repeat(a, 2, 0), 2, 1)[1:-1, 1:-1] for a in (x, y))
    throw = 14.0 * (np.arange(2 * nx) >= 2 * (nx // 2))
    thick = [np.maximum(0, 12 - 0.07 * x) if k == 1 else 6 + 0.01 * np.abs(y) for k in range(nz)]
    depths = 1000 + 0.2 * x + 3e-4 * x * y + throw + np.cumsum([0 * x, *thick], axis=0) * 3 / nz
    return coord.ravel(), np.stack([depths[:-1], depths[1:]], axis=1).ravel()


def corner_points(shape=(5, 4, 3), placement=None, **options):
    return CornerPoints(shape, *deck_arrays(shape, **options), placement)


def inside_hexahedra(corners, rng):
    """A random point in each hexahedron, whose corners (k, 2, 2, 2, 3) are in the order of a cube's."""
    for _ in range(3):
        share = rng.uniform(0.001, 0.999, len(corners)).reshape(-1, *[1] * (corners.ndim - 2))
        corners = corners[:, 0] * (1 - share) + corners[:, 1] * share
    return corners


FEET = Placement.turned(ORIGIN, TURN, 0.3048, "feet")


def solids():
    """A tapering hexahedron, with a pyramid on top and a wedge and a tetrahedron beside it."""
    vertices = [(0, 0, 0), (4, 0, 0), (3, 2, 0), (0, 3, 0), (0, 0, 1), (2, 0, 1), (1.5, 1, 1), (0, 1.5, 1)]
    vertices += [(1, 1, 3), (5, 0, 0), (7, 0, 0), (5, 2, 0), (5, 0, 1), (7, 0, 3), (5, 2, 2), (5, 0, -2)]
    blocks = {"hexahedron": range(8), "pyramid": range(4, 9), "wedge": range(9, 15)}
    blocks["tetra10"] = [9, 10, 11, 15] + [0] * 6
    return Elements(vertices, [(name, np.array([cell])) for name, cell in blocks.items()])


def mesh_of(geometry):
    """The Mesh of a geometry, in which the cells that are pinched out are inactive."""
    mask = (geometry.volumes() > 0).reshape(geometry.shape)
    centres, volumes = geometry.levelled(mask)
    mesh = hk.Mesh(centres.reshape(*mask.shape, -1), volumes.reshape(mask.shape), mask)
    return mesh.with_geometry(geometry)
