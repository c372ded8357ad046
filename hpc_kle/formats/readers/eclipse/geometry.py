"""A deck's true cells and its box. Points in plan are complex numbers, and z is minus the depth."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.formats.raster import Shape, Wanted
from hpc_kle.formats.readers.cells import Cells, is_even
from hpc_kle.formats.readers.eclipse.keywords import Deck, Parsed
from hpc_kle.formats.readers.units import METRES, unit_name
from hpc_kle.geometry.base import Geometry, Placement
from hpc_kle.geometry.corner_points import CornerPoints
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Rectangles

GEOMETRY = ["COORD", "ZCORN", "DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "DEPTHZ", "MAPAXES"]
# The keywords that set a deck's unit of length. A whole deck, which has RUNSPEC, is metric by default.
_SYSTEMS = {"FIELD": "feet", "LAB": "centimetres", "METRIC": "metres", "RUNSPEC": "metres"}
UNITS = ["MAPUNITS", "GRIDUNIT", *_SYSTEMS]
_ALIGNED = 0.9999  # in an irregular grid, I points east if the cosine between them is this (0.8 degrees)
_SKEWED = 0.03  # I and J are not at right angles if the cosine between them is more (1.7 degrees)
_DRIFT = 0.01  # a regular grid is rotated if that moves its far end by this share of a cell


class _Axes(NamedTuple):
    """Where the deck's origin is on the map, where its x and y point, and the length there of its unit."""

    start: complex = 0
    east: complex = 1
    north: complex = 1j
    factor: float = 1.0

    def along(self, step: complex) -> complex:
        return step.real * self.east + step.imag * self.north

    def placement(self, corner: complex, degrees: float, unit: str) -> Placement:
        """The same for true cells, turned further by `degrees` about the deck's point `corner`."""
        turn = cmath.rect(1, math.radians(degrees))
        arm = self.factor * self.along(corner)
        start = self.start + arm * (1 - turn)
        east = self.east * turn
        north = self.north * turn
        origin, x_axis, y_axis = ((point.real, point.imag) for point in (start, east, north))
        return Placement(origin, x_axis, y_axis, self.factor, unit)


def from_deck(values: np.ndarray) -> np.ndarray:
    """(K, J, I) as (x, y, z)."""
    return values.T[:, :, ::-1]


def read_cells(deck: Deck | Parsed, mask: np.ndarray, wanted: Wanted) -> tuple[Cells, Geometry | None]:
    """The cells as far as the deck describes them. The user's rotation serves if the deck has none."""
    nx, ny, nz = shape = mask.shape
    coord = deck.array("COORD", 6 * (nx + 1) * (ny + 1))
    zcorn = deck.array("ZCORN", 8 * nx * ny * nz)
    i = 1 + 0j
    j = 1j
    if coord is not None and zcorn is not None:
        cells, i, j = _corner_point_cells(coord, zcorn, mask)
        if not wanted.distances and i and j and abs(math.cos(cmath.phase(j / i))) > _SKEWED:
            warn(
                f"In {deck.path}, I and J are not at right angles. Points find their true cells, but "
                "distances count as if they were. For true distances, use read_mesh or give distances."
            )
    else:
        tops = deck.array("TOPS", mask.size, nx * ny)
        nodes = deck.array("DEPTHZ", (nx + 1) * (ny + 1))
        if nodes is not None:
            nodes = nodes.reshape(ny + 1, nx + 1)
            tops = _between(nodes).ravel()
        cells = _block_cells(deck, shape, tops)
    unit = unit_name([*deck.words("GRIDUNIT"), ""][0]) or next(
        map(_SYSTEMS.get, filter(deck.has, _SYSTEMS)), ""
    )
    axes = _map_axes(deck, unit or "")
    corner = complex(*cells.corner[:2])
    if wanted.distances and axes == _Axes() and not corner:  # the deck has no place, so the user's serves
        axes = _Axes(complex(*wanted.corner))
    i = axes.along(i)
    j = axes.along(j)
    # A mirrored grid's box stays in the deck's own coordinates. Mirroring its arrays would put exported
    # values in the wrong cells. Its true cells are on the map all the same.
    if (j * i.conjugate()).imag > 0:
        start = axes.start / axes.factor + axes.along(corner)
        angle = round(math.degrees(cmath.phase(i)), 10)
        if start or angle or axes != _Axes():
            cells = replace(cells, corner=(start.real, start.imag, *cells.corner[2:]), rotation=angle)
    placement = axes.placement(corner, 0 if cells.rotation else wanted.rotation, unit or "")
    if coord is not None and zcorn is not None:
        return cells, CornerPoints(shape, coord, zcorn, placement)
    return cells, _blocks(cells, mask, tops, nodes, placement) if cells.widths[2:] else None


def _map_axes(deck: Deck | Parsed, unit: str) -> _Axes:
    """MAPAXES gives a point on the deck's y axis, its origin, and a point on its x axis."""
    points = deck.array("MAPAXES", 6)
    _, relative, *_ = [*deck.words("GRIDUNIT"), "", ""]
    if points is None or not points.any() or relative.upper() == "MAP":
        return _Axes()
    on_y, start, on_x = (complex(x, y) for x, y in points.reshape(3, 2))
    if start in (on_x, on_y):
        raise InputError(f"{deck.path}: MAPAXES needs three different points.")
    # The map is in metres by default, as in OPM. Axes from 0 with no unit name no map, and change no length.
    map_unit = unit_name([*deck.words("MAPUNITS"), ""][0]) or ("metres" if start else unit or "metres")
    if not unit and map_unit != "metres":
        warn(
            f"{deck.path} has its map in {map_unit}, but does not state the unit of its grid, which is taken "
            "to be metres. State it with GRIDUNIT."
        )
    east, north = ((point - start) / abs(point - start) for point in (on_x, on_y))
    return _Axes(start, east, north, METRES[unit or "metres"] / METRES[map_unit])


def _between(values: np.ndarray) -> np.ndarray:
    """The mean of each four neighbours in plan."""
    return (values[:-1, :-1] + values[:-1, 1:] + values[1:, :-1] + values[1:, 1:]) / 4


def _block_cells(deck: Deck | Parsed, shape: Shape, tops: np.ndarray | None) -> Cells:
    nx, ny, nz = shape
    widths = []
    for axis, name in enumerate("XYZ"):
        if (size := deck.array(f"D{name}V", shape[axis])) is not None:
            widths.append(from_deck(size.reshape([-1 if at == axis else 1 for at in (2, 1, 0)])))
        elif (size := deck.array(f"D{name}", nx * ny * nz, nx * ny)) is not None:
            widths.append(from_deck(size.reshape(-1, ny, nx)))
        else:
            return Cells(widths)
    if tops is None:
        return Cells(widths)
    thickness = np.broadcast_to(widths[2], shape)
    top = tops[: nx * ny]
    heights = thickness.cumsum(2) - thickness / 2 - thickness.sum(2, keepdims=True)
    base = -float(top.mean() + nz * widths[2][:, :, ::-1].T.ravel().mean())
    if not math.isfinite(base):
        raise InputError(f"{deck.path}: TOPS or DZ is not set for every cell of the top layer.")
    return Cells(widths, (0.0, 0.0, base), heights=heights - from_deck(top.reshape(1, ny, nx)))


def _blocks(
    cells: Cells, mask: np.ndarray, tops: np.ndarray | None, nodes: np.ndarray | None, placement: Placement
) -> Geometry:
    """The true cells of DX, DY and DZ. `tops` are depths of cells, and `nodes` of the top's corners."""
    nx, ny, nz = shape = mask.shape
    dx, dy, dz = (np.broadcast_to(widths, shape)[:, :, ::-1].T for widths in cells.widths)  # as (K, J, I)
    # A cell with no top of its own lies under the one above. With no TOPS at all, the base is at 0.
    top = np.full(dz.shape, np.nan)
    given = -dz.sum(0, keepdims=True) if tops is None else tops.reshape(-1, ny, nx)
    top[: len(given)] = given
    for k in range(1, nz):
        np.copyto(top[k], top[k - 1] + dz[k - 1], where=np.isnan(top[k]))
    columns = _common(cells.widths[0], mask, 0)
    rows = _common(cells.widths[1], mask, 1)
    if nodes is None and columns is not None and rows is not None:
        return Layers(Rectangles(columns, rows, north_first=False), -top, -top - dz, placement)
    # Otherwise the cells hang on pillars, which run from the top layer's corners to the bottom layer's.
    zcorn = np.empty((nz, 2, ny, 2, nx, 2))
    zcorn[:] = np.stack([top, top + dz], axis=1)[:, :, :, None, :, None]
    for b, a in np.ndindex(2, 2) if nodes is not None else ():
        zcorn[:, :, :, b, :, a] += nodes[b : ny + b, a : nx + a] - top[0]  # type: ignore[index]
    coord = np.zeros((ny + 1, nx + 1, 2, 3))
    for end, (k, depth) in enumerate([(0, zcorn[0, 0].min()), (-1, zcorn[-1, 1].max())]):
        coord[:, 1:, end, 0] = np.pad(dx[k].cumsum(1), ((0, 1), (0, 0)), mode="edge")
        coord[1:, :, end, 1] = np.pad(dy[k].cumsum(0), ((0, 0), (0, 1)), mode="edge")
        coord[:, :, end, 2] = depth
    return CornerPoints(shape, coord.ravel(), zcorn.ravel(), placement)


def _common(widths: np.ndarray, mask: np.ndarray, axis: int) -> np.ndarray | None:
    """The width of each slice along `axis`, if its active cells agree on one. Inactive ones may hold junk."""
    widths, active = (np.moveaxis(np.broadcast_to(each, mask.shape), axis, 0) for each in (widths, mask))
    active = active.reshape(len(widths), -1)
    widths = widths.reshape(len(widths), -1)
    first = widths[np.arange(len(widths)), active.argmax(axis=1)]
    return first if (widths == first[:, None])[active].all() else None


def _corner_point_cells(
    coord: np.ndarray, zcorn: np.ndarray, mask: np.ndarray
) -> tuple[Cells, complex, complex]:
    """The cells, and the directions of I and J."""
    nx, ny, nz = mask.shape
    depths = zcorn.reshape(nz, 2, -1)
    top, bottom = (from_deck(depths[:, side].reshape(nz, ny, 2, nx, 2).mean((2, 4))) for side in (0, 1))
    pillars = _pillars_in_plan(coord.reshape(ny + 1, nx + 1, 2, 3), (top + bottom) / 2, mask)
    steps = np.diff(pillars, axis=1), np.diff(pillars, axis=0)
    dx, dy = (np.linalg.norm(step, axis=-1) for step in steps)
    cells = Cells(
        [(dx[1:] + dx[:-1]).T[..., None] / 2, (dy[:, 1:] + dy[:, :-1]).T[..., None] / 2, bottom - top],
        (*map(float, pillars[0, 0]), -float(depths[-1, 1].mean())),
        heights=-(top + bottom) / 2,
        edges=[dx, dy, depths[:, 1] - depths[:, 0]],
    )
    i, j = (complex(*step.mean((0, 1))) for step in steps)
    if is_even(dx) and is_even(dy):
        aligned = i.real > 0 and abs(i.imag) * max(nx, ny) <= _DRIFT * abs(i)
    else:
        aligned = i.real >= _ALIGNED * abs(i)
    return cells, 1 if aligned else i, j


def _pillars_in_plan(ends: np.ndarray, depths: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each pillar's x and y at the mean depth of the active cells around it, as (J, I, 2)."""
    top = ends[:, :, 0]
    step = ends[:, :, 1] - ends[:, :, 0]
    if not step[..., :2].any() or not mask.any():
        return top[..., :2]
    sums, counts = (_between(np.pad(values.sum(2).T, 1)) for values in (np.where(mask, depths, 0), mask))
    depth = np.where(counts > 0, sums / counts, depths[mask].mean())
    share = np.where(step[..., 2] != 0, (depth - top[..., 2]) / step[..., 2], 0)
    return top[..., :2] + share[..., None] * step[..., :2]
