"""VTK's XML files: image data (.vti) for a box, and an unstructured grid (.vtu) for any cells."""

import base64
import html
from pathlib import Path

import numpy as np

from hpc_kle.domain import Domain
from hpc_kle.geometry.base import Geometry
from hpc_kle.geometry.coordinates import axis_directions
from hpc_kle.geometry.elements import Elements
from hpc_kle.geometry.search import signed_areas
from hpc_kle.grid import Grid

_HIDDEN_CELL = 32  # in VTK's ghost array, which is how a file leaves cells blank
# VTK's numbers for the kinds of cells, and its names for the kinds of numbers.
_CELL_TYPES = {"vertex": 1, "line": 3, "triangle": 5, "polygon": 7, "quad": 9, "tetra": 10}
_CELL_TYPES |= {"hexahedron": 12, "wedge": 13, "pyramid": 14, "polyhedron": 42}
_NUMBERS = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8"), "u": ("UInt8", "u1")}
# The kind of a cell, by the number of its rings and of the corners in each.
_KINDS = {(1, 1): "vertex", (1, 2): "line", (1, 3): "triangle", (1, 4): "quad"}
_KINDS |= {(2, 3): "wedge", (2, 4): "hexahedron"}
_WEDGE = [0, 2, 1, 3, 5, 4]  # a wedge's triangles run clockwise in VTK, unlike in meshio
_STRAIGHT = 1e-7  # radians: a polygon's corner that turns less than this is a mere point on an edge


def write_vti(path: Path, grid: Grid, name: str, values: np.ndarray) -> None:
    """`values` as cell data, with the inactive cells hidden."""
    extent = " ".join(f"0 {n}" for n in (*grid.shape, 0, 0)[:3])
    origin = " ".join(map(repr, (*grid.origin, 0.0, 0.0)[:3]))
    spacing = " ".join(map(repr, (*grid.spacing, 1.0, 1.0)[:3]))
    matrix = " ".join(map(repr, axis_directions(grid).ravel().tolist()))  # row by row
    direction = f' Direction="{matrix}"' if grid.rotation else ""
    cell_data = _cell_data(name, values.ravel("F"), grid.mask.ravel("F"))  # x runs fastest
    attributes = f' WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}"{direction}'
    _write(path, "ImageData", attributes, f'<Piece Extent="{extent}">\n{cell_data}')


class Unstructured:
    """The true cells of a grid or a mesh, on the map and in the model's order, ready to be written."""

    def __init__(self, grid: Domain) -> None:
        geometry = grid.true_cells()
        self._order = geometry.model_order()
        self._mask = grid.mask.ravel()[self._order]
        points, arrays = (
            _elements(geometry) if isinstance(geometry, Elements) else _rings(geometry, self._order)
        )
        points = np.pad(np.nan_to_num(points, posinf=0, neginf=0), ((0, 0), (0, 3 - points.shape[1])))
        self._cells = (
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{geometry.size}">\n'
            f"<Points>\n{_data_array('Points', points)}</Points>\n"
            f"<Cells>\n{''.join(_data_array(name, array) for name, array in arrays.items())}</Cells>\n"
        )

    def write(self, path: Path, name: str, values: np.ndarray) -> None:
        """`values` as cell data, with the inactive cells hidden."""
        _write(
            path,
            "UnstructuredGrid",
            "",
            self._cells + _cell_data(name, values.ravel()[self._order], self._mask),
        )


def _elements(geometry: Elements) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The mesh's own vertices, and the arrays that describe its cells."""
    numbers = []
    counts = []
    types = []
    for kind, cells in geometry.blocks:
        ordered = cells[:, _WEDGE] if kind == "wedge" else cells
        real = np.diff(ordered, prepend=-1) != 0 if kind == "polygon" else np.ones(cells.shape, bool)
        numbers.append(ordered[real])
        counts.append(real.sum(axis=1))
        types.append(np.full(len(cells), _CELL_TYPES[kind]))
    return geometry.frame.to_map(geometry.vertices), _cell_arrays(
        *map(np.concatenate, (numbers, counts, types))
    )


def _rings(geometry: Geometry, order: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The corners of each cell in turn, and the arrays that describe the cells."""
    corners = geometry.frame.to_map(geometry.corners(order))
    if corners.shape[2] > 2:
        clockwise = signed_areas(corners[..., :2].mean(axis=1)) < 0
        corners[clockwise] = corners[clockwise, :, ::-1]
        corners = corners if geometry.structured else _fewest_corners(corners)
    count, rings, sides, ndim = corners.shape
    kind = _KINDS.get((rings, sides), "polyhedron" if rings == 2 else "polygon")
    numbers = np.arange(count * rings * sides).reshape(count, -1)
    ordered = numbers[:, _WEDGE] if kind == "wedge" else numbers
    arrays = _cell_arrays(ordered.ravel(), np.full(count, rings * sides), np.full(count, _CELL_TYPES[kind]))
    return corners.reshape(-1, ndim), arrays | (_prism_faces(numbers) if kind == "polyhedron" else {})


def _fewest_corners(corners: np.ndarray) -> np.ndarray:
    """The same cells, all with as many corners as the one that needs the most.

    Other cells get spare corners along their last edge. meshio mixes up the values of polyhedra that differ
    in their number of corners.
    """
    real = _turning(corners[:, 0, :, :2])
    sides = real.sum(axis=1, keepdims=True)
    steps = np.arange(sides.max())
    chosen = np.take_along_axis(
        np.argsort(~real, axis=1, kind="stable"), np.minimum(steps, sides - 1), axis=1
    )
    kept = np.take_along_axis(corners, chosen[:, None, :, None], axis=2)
    shares = np.maximum(steps - sides + 1, 0) / (len(steps) - sides + 1)
    return np.asarray(kept + shares[:, None, :, None] * (kept[:, :, :1] - kept))


def _turning(polygons: np.ndarray) -> np.ndarray:
    """Which corners of polygons (k, corners, 2) are neither repeats nor points on a straight edge.

    Without those, the cells of a quadtree are all hexahedra, which more programs read than polyhedra.
    """
    z = polygons[..., 0] + 1j * polygons[..., 1]
    arriving = z - np.roll(z, 1, axis=1)
    leaving = np.roll(arriving, -1, axis=1)
    for _ in range(z.shape[1]):  # the edge that leaves a repeated corner is the next that has a length
        leaving = np.where(leaving == 0, np.roll(leaving, -1, axis=1), leaving)
    real = (arriving != 0) & (np.abs(np.angle(leaving * arriving.conj())) > _STRAIGHT)
    return real | (real.sum(axis=1, keepdims=True) < 3)


def _prism_faces(numbers: np.ndarray) -> dict[str, np.ndarray]:
    """The faces of prisms, each of which has a row of `numbers` with its lower ring and then its upper one.

    A prism lists the number of its faces, and then for each face the number of its points and those points.
    """
    lower, upper = np.split(numbers, 2, axis=1)
    count, sides = lower.shape
    walls = np.stack([lower, np.roll(lower, -1, axis=1), np.roll(upper, -1, axis=1), upper], axis=1).T
    columns = [np.full((count, 1), sides + 2)]
    for face in (lower[:, ::-1], upper, *walls.swapaxes(1, 2)):
        columns += [np.full((count, 1), face.shape[1]), face]
    faces = np.hstack(columns)
    return {"faces": faces.ravel(), "faceoffsets": faces.shape[1] * np.arange(1, count + 1)}


def _cell_arrays(numbers: np.ndarray, counts: np.ndarray, types: np.ndarray) -> dict[str, np.ndarray]:
    return {"connectivity": numbers, "offsets": np.cumsum(counts), "types": types.astype(np.uint8)}


def _cell_data(name: str, values: np.ndarray, mask: np.ndarray) -> str:
    ghosts = _data_array("vtkGhostType", np.where(mask, 0, _HIDDEN_CELL).astype(np.uint8))
    return f"<CellData Scalars={_quoted(name)}>\n{_data_array(name, values)}{ghosts}</CellData>\n"


def _data_array(name: str, values: np.ndarray) -> str:
    kind, dtype = _NUMBERS[values.dtype.kind]
    data = values.astype(dtype).tobytes()
    components = ' NumberOfComponents="3"' * (values.ndim > 1)
    encoded = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return (
        f'<DataArray type="{kind}" Name={_quoted(name)}{components} format="binary">{encoded}</DataArray>\n'
    )


def _write(path: Path, kind: str, attributes: str, piece: str) -> None:
    path.write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f"<{kind}{attributes}>\n{piece}</Piece>\n</{kind}>\n</VTKFile>\n",
        encoding="utf-8",
    )


def _quoted(text: str) -> str:
    """The value of an XML attribute. xml.sax would do this too, but takes long to import."""
    return f'"{html.escape(text)}"'
