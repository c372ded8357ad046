"""A file's values in the shape that is wanted: as a mask, or on the cells of a grid."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, did_you_mean, items, warn
from hpc_kle.formats.raster import Raster, Shape, Wanted, format_shape
from hpc_kle.formats.readers.choose import parse, split_source
from hpc_kle.formats.readers.rasters import warn_of_other_crs
from hpc_kle.formats.text import require_room_for
from hpc_kle.grid import BUILTIN_MASKS, Grid, check_shape
from hpc_kle.resampling.map_box import map_box


def read_file(source: Path, wanted: Wanted) -> Raster:
    """The file's content in the wanted shape."""
    return in_shape(str(source), _parsed(source, wanted), wanted)


def _parsed(source: Path, wanted: Wanted) -> Raster:
    path, part = split_source(source)
    if os.path.lexists(path):
        return parse(path, part, wanted)
    if wanted.grid:
        raise InputError(f"The file {path}, given for {wanted.purpose}, does not exist. Check the path.")
    hint = "" if path.suffix else f" Nor is it a built-in mask. {did_you_mean(path.name, BUILTIN_MASKS)}"
    raise InputError(f"The mask file {path} does not exist.{hint or ' Check the path.'}")


def in_shape(name: str, raster: Raster, wanted: Wanted) -> Raster:
    """The raster in the wanted shape, which may differ from its own only by axes of one cell at the end."""
    found = raster.values.shape
    shape = wanted.shape or check_shape(found)
    if _without_trailing_ones(found) != _without_trailing_ones(shape):
        remedy = f"shape is {format_shape(shape)}. Correct shape, or leave it out."
        if wanted.grid:
            remedy = wanted.misfit(raster.values.size)
        raise InputError(f"{name} holds {format_shape(found)} cells (x first), but {remedy}")
    require_room_for(Path(name), 4 * raster.values.size)
    axes = slice(len(shape))
    return replace(
        raster, values=raster.values.reshape(shape), spacing=raster.spacing[axes], origin=raster.origin[axes]
    )


def _without_trailing_ones(shape: Shape) -> Shape:
    return _without_trailing_ones(shape[:-1]) if shape[-1:] == (1,) else shape


def read_layers(paths: list[Path], wanted: Wanted) -> Raster:
    """A mask from a 2-D file for each layer, the top one first."""
    shape = wanted.shape
    if shape is not None and shape[2:] != (len(paths),):
        raise InputError(
            f"There are {len(paths)} layer files, but shape is {format_shape(shape)}. "
            f"Give (columns, rows, {len(paths)}), or leave it out."
        )
    # Each layer is 2-D, so it gets only the x and y parts of the box. A single value serves for both.
    box = {key: None if value is None else (items(value) * 2)[:2] for key, value in wanted.box.items()}
    in_plan = replace(wanted, shape=shape and shape[:2], box=box, distances=None)
    layers = [read_file(path, in_plan) for path in paths]
    top = layers[0]
    for path, layer in zip(paths, layers, strict=True):
        if layer.is_mesh:
            raise InputError(f"{path} has cells of its own, and cannot be stacked as a layer. Give it alone.")
        if layer.values.ndim != 2:
            raise InputError(
                f"{path} holds {format_shape(layer.values.shape)} cells, but a layer must be 2-D."
            )
        if _describe(layer) != _describe(top):
            raise InputError(
                f"{path} has {_describe(layer)}, but {paths[0]} has {_describe(top)}. Layers must share one "
                "grid; for polygons, give origin and extent."
            )
    return replace(top, values=np.stack([layer.values for layer in reversed(layers)], axis=-1), geometry=None)


def read_values(paths: list[Path], grid: Domain, wanted: Wanted) -> np.ndarray:
    """Values on the grid from one file, or from a file for each layer, the top one first."""
    is_box = grid.plain_cells().structured
    in_rows = is_box or grid.true_cells().structured
    if grid.geometry and not is_box and not grid.geometry.north_first:
        wanted = replace(wanted, order=wanted.order or "eclipse")  # the model's own order
    if len(paths) == 1:
        return _on_cells(paths[0], grid, wanted) if in_rows else _in_order(paths[0], grid, wanted, grid.shape)
    if (grid.shape[2:] if in_rows else grid.shape[:-1]) != (len(paths),):
        raise InputError(
            f"{wanted.purpose} has {len(paths)} files, but the grid has {format_shape(grid.shape)} cells. "
            "Give one file, or one for each layer."
        )
    if not in_rows:
        layers = [_in_order(path, grid, wanted, grid.shape[1:]) for path in paths]
        return np.stack([values[k] if values.ndim == 2 else values for k, values in enumerate(layers)])
    if box := grid.plain_box():
        grid = Grid(
            box.shape[:2], spacing=box.spacing[:2], origin=box.origin[:2], rotation=box.rotation, crs=box.crs
        )
    in_plan = replace(wanted, shape=grid.shape[:2], grid=grid)
    layers = [_on_cells(path, grid, in_plan) for path in reversed(paths)]
    return np.stack([values[..., k] if values.ndim == 3 else values for k, values in enumerate(layers)], -1)


def _in_order(path: Path, grid: Domain, wanted: Wanted, shape: Shape) -> np.ndarray:
    """Values of this shape for cells that are not in rows. A map gives values for all layers."""
    size = math.prod(shape)
    raster = _on_map(path, grid, replace(wanted, shape=(size,), order="eclipse"))  # lines may end anywhere
    if raster.everywhere:
        return raster.values
    if raster.values.squeeze().shape not in ((size,), tuple(n for n in shape if n > 1)):
        misfit = replace(wanted, shape=shape).misfit(raster.values.size)
        raise InputError(f"{path} holds {format_shape(raster.values.shape)} values, but {misfit}")
    return raster.values.reshape(shape)


def _on_map(path: Path, grid: Domain, wanted: Wanted) -> Raster:
    """The file's content. On a mesh, a raster that has a place gives each cell the value at its centre."""
    raster = _parsed(path, wanted)
    warn_of_other_crs(path, raster.crs, grid.crs)
    if grid.plain_cells().structured or not (axes := len(raster.spacing)):
        return raster
    values = raster.values
    bands = raster.values.shape[axes:]
    if axes > grid.ndim or bands not in ((), (1,), grid.shape[2:]):
        raise InputError(
            f"{path} has {_describe(raster)}, which do not fit a mesh of {format_shape(grid.shape)} cells in "
            f"{grid.ndim}-D. Give a map in plan, or one for each layer."
        )
    origin = (*raster.origin, *[0.0] * axes)[:axes]
    box = Grid(values.shape[:axes], spacing=raster.spacing, origin=origin, rotation=raster.rotation)
    cells = box.locate(grid.points()[..., :axes].reshape(-1, axes))
    found = values.reshape(box.mask.size, -1)[cells, np.arange(len(cells)) % math.prod(bands)]
    if not (cells[grid.mask.ravel()] >= 0).any():
        warn(f"{path} has {_describe(raster)}, and covers no active cell. Check its coordinates.")
    return Raster(np.where(cells < 0, np.nan, found).reshape(grid.shape), everywhere=True)


def _on_cells(path: Path, grid: Domain, wanted: Wanted) -> np.ndarray:
    """Values in the wanted shape for cells in rows. Polygons give values for all layers."""
    raster = _on_map(path, grid, wanted)
    if raster.everywhere:
        return raster.values
    if grid.geometry and raster.values.shape == (grid.mask.size,):
        return grid.geometry.from_model(raster.values).reshape(grid.shape)
    raster = in_shape(str(path), raster, wanted)
    if not isinstance(grid, Grid) or not raster.spacing + raster.origin or not (box := map_box(grid)):
        return raster.values
    if _lies_on(raster, box.grid) and same_angle(raster.rotation, box.grid.rotation):
        return box.arranged(raster.values)
    if not _lies_on(raster, grid):
        raise InputError(
            f"{path} has {_describe(raster)}, but the grid's are {box.grid.spacing} from {box.grid.origin}. "
            "Resample the file to the grid."
        )
    if not same_angle(raster.rotation, grid.rotation):
        raise InputError(
            f"{path} is rotated by {raster.rotation:g} degrees, but the grid by {grid.rotation:g}. "
            "Resample the file to the grid."
        )
    return raster.values


def _lies_on(raster: Raster, grid: Grid) -> bool:
    given = grid.spacing[: len(raster.spacing)] + grid.origin[: len(raster.origin)]
    return np.allclose(raster.spacing + raster.origin, given, rtol=1e-9, atol=1e-6 * min(grid.spacing))


def _describe(raster: Raster) -> str:
    size = f" of size {raster.spacing} from {raster.origin}" if raster.spacing else ""
    turn = f", rotated by {raster.rotation}" if raster.rotation else ""
    return f"{format_shape(raster.values.shape)} cells{size}{turn}"


def same_angle(one: float, other: float) -> bool:
    """Whether two angles in degrees give one direction."""
    return abs(math.remainder(one - other, 360)) < 1e-6
