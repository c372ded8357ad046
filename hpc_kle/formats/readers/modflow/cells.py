"""From the `modelgrid` that FloPy has read to cells on the map."""

import cmath
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.errors import InputError, number, warn
from hpc_kle.formats.raster import Point, Raster, Wanted, from_map
from hpc_kle.formats.readers.cells import Cells, equal_cells
from hpc_kle.formats.readers.modflow.files import Loaded, no_outlines
from hpc_kle.formats.readers.units import map_factor, unit_name
from hpc_kle.formats.text import to_number
from hpc_kle.geometry.base import Geometry, Placement
from hpc_kle.geometry.layers import Layers, Prisms
from hpc_kle.geometry.plans import Polygons, Rectangles

Faces = tuple[np.ndarray, np.ndarray] | None  # the top and the bottom of each cell, in the model's order


def with_cells(name: str | Path, model: Loaded, wanted: Wanted) -> Raster:
    """The values with their cells. A model of one layer is 2-D, unless the user's shape has that axis."""
    grid = model.grid
    if grid and grid.grid_type != "structured" and not wanted.grid and not grid.is_valid:
        raise no_outlines(name)
    if model.values is None:
        values = np.ones(grid.nnodes if grid.nlay else grid.ncpl)
    else:
        values = _doubles(model.values)
    if grid is None or grid.grid_type == "structured":
        values = values.reshape(-1, *((grid.nrow, grid.ncol) if grid else values.shape[-2:]))
        values = from_map(values if len(values) > 1 or len(wanted.shape or ()) > 2 else values[0])
    elif (
        grid.grid_type == "vertex"
        and not wanted.grid
        and (values.size > grid.ncpl or len(wanted.shape or ()) > 1)
    ):
        values = values.reshape(-1, grid.ncpl)
    else:
        values = values.ravel()
    if wanted.grid or grid is None:
        if not (wanted.grid or wanted.sized):
            warn(f"{name} has no DIS package beside it, so the box is the unit cube. Give spacing.")
        return Raster(values, rule=model.rule)
    raster = Raster(values, rotation=float(grid.angrot or 0), crs=_crs(model), rule=model.rule, is_mesh=True)
    corner, factor, unit = _on_map(name, model, wanted.crs or raster.crs)
    faces = _elevations(grid, exact=values.ndim == 3)
    if grid.grid_type == "structured" and not wanted.distances:
        raster = _with_box(name, raster, grid, faces, corner, wanted)
    if raster.is_mesh and wanted.located and not any(corner):
        corner = wanted.corner
        factor = map_factor(name, unit, wanted.crs or raster.crs)
    placement = Placement.turned(corner, raster.rotation or wanted.rotation, factor, unit)
    geometry = _geometry(grid, faces, placement)
    if raster.is_mesh and geometry is None:
        raise InputError(f"{name} has several layers, but no tops and bottoms. Give it those.")
    return replace(raster, geometry=geometry)


def _with_box(
    name: str | Path, raster: Raster, grid: Any, faces: Faces, corner: Point, wanted: Wanted
) -> Raster:
    """The raster with a box of equal cells, unless its rows or columns are uneven and the user gives none."""
    mask = np.atleast_3d(raster.values > 0 if raster.rule == "positive" else raster.values != 0)
    widths = [_doubles(grid.delr).reshape(-1, 1, 1), _doubles(grid.delc)[::-1].reshape(1, -1, 1)]
    cells = Cells(widths, corner, raster.rotation)
    if raster.values.ndim == 3 and faces:
        top, bottom = map(from_map, faces)
        base = float(bottom[..., 0].mean())
        cells = Cells([*widths, top - bottom], (*corner, base), raster.rotation, (top + bottom) / 2)
    spacing, origin, uneven = equal_cells(name, cells, mask)
    if uneven and wanted.sized:
        spacing = ()
        origin = cells.corner
    elif uneven.strip("z"):
        return raster
    if wanted.located and not any(corner):  # FloPy puts a model at 0 if it has no place
        origin = ()
    return replace(raster, spacing=spacing, origin=origin, is_mesh=False)


def _geometry(grid: Any, faces: Faces, placement: Placement) -> Geometry | None:
    top, bottom = faces or (None, None)
    if not faces and (grid.nlay or 1) > 1:
        return None
    if grid.grid_type == "structured":
        return Layers(Rectangles(_doubles(grid.delr), _doubles(grid.delc)), top, bottom, placement)
    # FloPy's public coordinates are on the map. Its private ones are the model's own, free of round-off.
    listed = np.array([tuple(vertex)[:3] for vertex in grid._vertices], float)
    vertices = np.full((int(listed[:, 0].max()) + 1, 2), np.nan)
    vertices[listed[:, 0].astype(int)] = listed[:, 1:]
    if grid.grid_type == "vertex":
        cells = sorted(grid.cell2d, key=lambda cell: cell[0])
        plan = Polygons(vertices, [cell[4:] for cell in cells], [cell[1:3] for cell in cells])
        return Layers(plan, top, bottom, placement)
    # Each layer may have cells of its own, or all may share those of the first.
    repeats = grid.nnodes // len(grid.iverts)
    rings = [_ring(vertices, cell) for cell in grid.iverts]
    plan = Polygons(vertices, rings * repeats, np.tile(np.column_stack([grid._xc, grid._yc]), (repeats, 1)))
    if top is None or bottom is None:
        return Prisms(plan, 1.0, 0.0, placement, np.ones(grid.nnodes))
    layers = np.repeat(np.arange(1, grid.nlay + 1), grid.ncpl) if grid.nlay > 1 else None
    return Prisms(plan, top, bottom, placement, layers)


def _ring(vertices: np.ndarray, cell: list[int]) -> list[int]:
    """A cell's corners in plan. A grid specification file lists those of its top, and then of its bottom."""
    half = len(cell) // 2
    return cell[:half] if half > 2 and (vertices[cell[0]] == vertices[cell[half]]).all() else cell


def _crs(model: Loaded) -> str | None:
    grid = model.grid
    crs = str(model.reference.get("crs") or grid.crs or grid.epsg or grid.proj4 or "").strip()
    return f"EPSG:{crs}" if crs.isdigit() else crs or None


def _on_map(name: str | Path, model: Loaded, crs: str | None) -> tuple[Point, float, str]:
    """The model's lower left corner on the map, the length there of its unit, and the name of that unit."""
    grid = model.grid
    reference = model.reference
    corner = complex(grid.xoffset or 0, grid.yoffset or 0)
    referred = unit_name(reference.get("length_units"))
    unit = unit_name(grid.units) or referred
    if referred not in ("", unit):
        warn(
            f"{name} is in {unit}, as its DIS package says, but usgs.model.reference has "
            f"{referred}. Check both."
        )
    if "length_multiplier" in reference:
        factor = number(
            f"The length_multiplier of {name}", to_number(reference["length_multiplier"]), above=0.0
        )
    else:  # FloPy puts a model at 0 if it has no place, and points then count in the model's own unit
        factor = map_factor(name, unit, crs) if corner else 1.0
    if factor != 1 and reference.get("xul") is not None and reference.get("yul") is not None:
        # FloPy has found the lower corner from the upper one as if the map had the model's unit.
        side = cmath.rect(factor * _doubles(grid.delc).sum(), math.radians(grid.angrot or 0)) * 1j
        corner = complex(float(reference["xul"]), float(reference["yul"])) - side
    return (corner.real, corner.imag), factor, unit


def _elevations(grid: Any, *, exact: bool) -> Faces:
    """The top and bottom of each cell, the top layer first. `exact` restores the file's decimals."""
    if grid.top is None or grid.botm is None:
        return None
    convert = _doubles if exact else np.float64
    if grid.grid_type == "unstructured":
        return np.ravel(grid.top), np.ravel(grid.botm)
    surfaces = np.concatenate([convert(z).reshape(-1, *grid.shape[1:]) for z in (grid.top, grid.botm)])
    # A confining bed below a layer has a surface of its own, but no cells.
    beds = np.not_equal(grid.laycbd, 0) if len(surfaces) > grid.nlay + 1 else np.zeros(grid.nlay, int)
    tops = np.arange(grid.nlay) + np.cumsum(beds) - beds
    return surfaces[tops], surfaces[tops + 1]


def _doubles(values: Any) -> np.ndarray:
    """FloPy keeps some arrays in single precision. This gives back the file's 0.1, and not 0.10000000149."""
    values = np.asarray(values)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    if values.dtype.kind != "f" or not np.array_equal(single, values):
        return values.astype(float)
    distinct, places = np.unique(single, return_inverse=True)
    return distinct.astype(str).astype(float)[places].reshape(values.shape)
