"""The cells of a finite-element mesh."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.errors import InputError
from hpc_kle.geometry.base import Arrays, Geometry, Placement, ends
from hpc_kle.geometry.centres import Centres
from hpc_kle.geometry.plans import centroids, padded
from hpc_kle.geometry.search import (
    BoxIndex,
    Found,
    choose,
    hexahedron_volumes,
    in_polygons,
    in_unit_cube,
    unit_coordinates,
)

# The dimension of each kind of element, and the number of its corners. A polygon may have any number.
KINDS = {
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, None),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
# Any solid is treated as a hexahedron in which some corners coincide. Row n lists the hexahedron's eight
# corners for a solid that has n.
_RINGS = np.zeros((9, 8), int)
_RINGS[[4, 5, 6, 8]] = (0, 1, 2, 2, 3, 3, 3, 3), (0, 1, 2, 3, 4, 4, 4, 4), (0, 1, 2, 2, 3, 4, 5, 5), range(8)


class Elements(Geometry):
    """Cells whose corners are `vertices` (V, 1 to 3). The shape is (cells,), in the order of the blocks.

    A block is a key of KINDS and an array with the numbers of each cell's vertices, in meshio's order.
    Elements of higher order are cut down to their corners. A coordinate at the end that is the same for all
    vertices is dropped. On lines and surfaces that bend in space, a point belongs to the nearest centre.
    """

    kind = "elements"

    def __init__(
        self, vertices: ArrayLike, blocks: Iterable[tuple[str, Any]], placement: Placement | None = None
    ) -> None:
        self.placement = placement or Placement()
        self.vertices = np.array(vertices, float)
        self.vertices = self.vertices.reshape(len(self.vertices), -1)
        named = [(name.rstrip("0123456789"), cells) for name, cells in blocks if len(cells)]
        if unknown := {name for name, _ in named} - KINDS.keys():
            raise InputError(f"The mesh has {min(unknown)} cells, but can have only {', '.join(KINDS)}.")
        if len(dimensions := {KINDS[name][0] for name, _ in named}) != 1:
            raise InputError(
                "The mesh's cells must be all lines, all surfaces or all solids. Leave the others out."
            )
        self.blocks = [
            (name, padded(cells, len(self.vertices))[:, : KINDS[name][1]]) for name, cells in named
        ]
        (self.dimension,) = dimensions
        self.shape = (sum(len(cells) for _, cells in self.blocks),)
        spans = np.ptp(self.vertices, axis=0)
        self._spread = np.flatnonzero(~(spans <= 1e-12 * spans.max()))  # the axes along which vertices differ
        if len(self._spread) < self.dimension:
            raise InputError(f"The mesh's {named[0][0]} cells are all flat. Check its vertices.")
        self.ndim = int(self._spread[-1]) + 1
        self.vertices = self.vertices[:, : self.ndim]
        self.has_corners = self.dimension == self.ndim

    @cached_property
    def _numbers(self) -> np.ndarray:
        """The numbers of each cell's vertices, as (n, rings, corners)."""
        if self.dimension == 3:
            return np.concatenate([cells[:, _RINGS[cells.shape[1]]] for _, cells in self.blocks]).reshape(
                -1, 2, 4
            )
        most = max(cells.shape[1] for _, cells in self.blocks)
        rows = [np.pad(cells, ((0, 0), (0, most - cells.shape[1])), "edge") for _, cells in self.blocks]
        return np.concatenate(rows)[:, None]

    def corners(self, cells: np.ndarray) -> np.ndarray:
        return self.vertices[self._numbers[cells]]

    def centres(self) -> np.ndarray:
        """The mean of each cell's corners, or a polygon's centroid."""
        return np.concatenate([self._centres(name, cells) for name, cells in self.blocks])

    def _centres(self, name: str, cells: np.ndarray) -> np.ndarray:
        if name == "polygon" and self.ndim == 2:
            return centroids(self.vertices[cells])
        return np.asarray(sum(self.vertices[corner] for corner in cells.T) / cells.shape[1])

    def volumes(self) -> np.ndarray:
        return self.measured(self._volumes)

    def _volumes(self, corners: np.ndarray) -> np.ndarray:
        if self.dimension == 3:
            return np.abs(hexahedron_volumes(corners.reshape(-1, 8, 3)))
        sides = np.pad(corners[:, 0, 1:] - corners[:, 0, :1], ((0, 0), (0, 0), (0, 3 - self.ndim)))
        vectors = sides if self.dimension == 1 else np.cross(sides[:, :-1], sides[:, 1:]) / 2
        return np.asarray(np.linalg.norm(vectors.sum(axis=1), axis=1))

    @cached_property
    def _index(self) -> BoxIndex | Centres:
        if len(self._spread) > self.dimension:
            return Centres(self.centres(), np.ones(self.size), self.shape)
        return BoxIndex(self.measured(ends)[..., self._spread])

    def _find(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray | None, slack: float) -> Found:
        if isinstance(self._index, Centres):
            return self._index.find(points, mask)
        points = points[:, self._spread]
        owners, cells = self._index.containing(points, slack)
        if self.dimension == 3:
            inside = self._in_solids(cells, points[owners])
        elif self.dimension == 2:
            inside = in_polygons(self.corners(cells)[:, 0][..., self._spread], points[owners], slack)
        else:
            inside = np.ones(len(cells), bool)
        return choose(len(points), owners[inside], cells[inside], mask)

    def _in_solids(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        numbers = self._numbers[cells]
        corners = self.corners(cells)
        three_sided = numbers[:, 0, 2] == numbers[:, 0, 3]
        pointed = numbers[:, 1, 0] == numbers[:, 1, 2]
        inside = np.zeros(len(cells), bool)
        # A solid with a tip is one tetrahedron, or two if it is a pyramid.
        for rows, ring in (
            (pointed, [0, 1, 2]),
            (pointed & ~three_sided, [0, 2, 3]),
        ):
            inside[rows] |= _in_tetrahedra(corners[rows, 0][:, ring], corners[rows, 1, 0], points[rows])
        # A wedge is half of the hexahedron that one gets by making its triangles into parallelograms.
        boxes = corners[~pointed]
        halved = three_sided[~pointed]
        boxes[halved, :, 2] += boxes[halved, :, 1] - boxes[halved, :, 0]
        places = unit_coordinates(boxes.reshape(-1, 8, 3), points[~pointed])
        inside[~pointed] = in_unit_cube(np.column_stack([places, halved * (places[:, 0] + places[:, 1])]))
        return inside

    def _arrays(self) -> Arrays:
        blocks = {f"block_{k:06d}_{name}": cells for k, (name, cells) in enumerate(self.blocks)}
        return {"vertices": self.vertices, **blocks}

    @classmethod
    def restored(cls, arrays: Arrays, header: Mapping[str, Any], placement: Placement) -> Geometry:
        blocks = [(name.split("_")[2], arrays[name]) for name in sorted(arrays) if name != "vertices"]
        return cls(arrays["vertices"], blocks, placement)


def _in_tetrahedra(bases: np.ndarray, tips: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each point has no negative barycentric coordinate in its tetrahedron."""
    edges = (bases - tips[:, None]).transpose(1, 0, 2)
    normals = np.cross(np.roll(edges, -1, axis=0), np.roll(edges, -2, axis=0))
    with np.errstate(all="ignore"):
        shares = (
            np.einsum("ikx,kx->ki", normals, points - tips)
            / np.einsum("kx,kx->k", normals[0], edges[0])[:, None]
        )
    return in_unit_cube(np.column_stack([shares, shares.sum(axis=1)]))
