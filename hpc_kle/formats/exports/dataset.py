"""Fields with named dimensions and coordinates, by the CF conventions: NetCDF-4 files and xarray Datasets."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_kle._version import __version__
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError
from hpc_kle.formats.exports.names import Labels
from hpc_kle.formats.exports.rasters import parse_crs
from hpc_kle.formats.extras import library
from hpc_kle.grid import Grid
from hpc_kle.resampling.map_box import map_box
from hpc_kle.runtime.resources import require_memory

if TYPE_CHECKING:
    from hpc_kle.expansion import Expansion

Variable = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]  # dimensions, values and attributes

_SOURCE = {"source": f"hpc-kle {__version__}"}
_LONGEST_NAME = 255  # bytes


def to_xarray(kle: "Expansion") -> Any:
    """The modes on the grid, their eigenvalues, and the mask."""
    xarray = library("xarray", "to_xarray")
    grid = kle.grid
    task = f"Putting {kle.n_modes:,} modes on the grid"
    require_memory(8 * kle.n_modes * grid.mask.size, task, "Truncate the expansion first")
    modes = grid.unpack(kle.eigenvectors.T)
    attributes = _field_attributes(grid)
    if box := map_box(grid):
        axes = _dimensions(box.grid)
        coordinates = _coordinates(box.grid)
        place = _place(box.grid)
        modes = box.arranged(np.moveaxis(modes, 0, -1)).T
        mask = box.grid.mask.T.copy()
    else:
        axes, cells = _model_axes(grid)
        place = {}
        coordinates = _cell_coordinates(grid, axes, cells)
        modes = modes.reshape(len(modes), -1)[:, cells]
        mask = grid.mask.ravel()[cells]
    variables = {
        "modes": (("mode", *axes), modes, attributes),
        "eigenvalues": ("mode", kle.eigenvalues.copy()),
        "mask": (axes, mask, attributes),
    }
    totals = {"trace": kle.trace, "energy": kle.energy}
    return xarray.Dataset(
        variables, {"mode": np.arange(kle.n_modes), **coordinates}, _SOURCE | place | totals
    )


def _model_axes(mesh: Domain) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the axes of the model's own arrays, and the numbers of the cells as such an array."""
    geometry = mesh.true_cells()
    shape = mesh.model_shape()
    axes = ("layer", "row", "column") if geometry.structured else ("layer", "cell")[-len(shape) :]
    return axes, geometry.model_order().reshape(shape[::-1] if geometry.structured else shape)


def _cell_coordinates(mesh: Domain, axes: tuple[str, ...], cells: np.ndarray) -> dict[str, Variable]:
    """Each cell's true centre on the map, and the numbers from 1 along each of the model's axes."""
    centres = zip("xyz", np.moveaxis(mesh.points().reshape(-1, mesh.ndim)[cells], -1, 0), strict=False)
    found: dict[str, Variable] = {
        n: (axes, x, {"long_name": f"{n} of the cell's centre"}) for n, x in centres
    }
    for axis, count in zip(axes, cells.shape, strict=True):
        words = "layer, from the top" if axis == "layer" else f"{axis}, in the model's order"
        found[axis] = (axis,), np.arange(1, count + 1), {"long_name": words}
    return found | _spatial_ref(mesh)


def write_netcdf(
    path: Path, grid: Grid, fields: Iterable[np.ndarray], stack: dict[str, Labels], name: str, fill: float
) -> None:
    """Write the variable `name`, a field at a time.

    `stack` has the name and the numbers of the axis along which the fields lie. It is empty for one field.
    """
    h5netcdf = library("h5netcdf", "Writing NetCDF")
    coordinates = _coordinates(grid) | {axis: ((axis,), np.array(n), {}) for axis, n in stack.items()}
    sizes = {axis: len(n) for axis, n in stack.items()}
    sizes.update(zip(_dimensions(grid), grid.shape[::-1], strict=True))
    _check_name(name, taken=sorted({*sizes, *coordinates}))
    with h5netcdf.File(path, "w") as file:
        file.dimensions = sizes
        _set(file, _SOURCE | _place(grid))
        for key, (dimensions, values, attributes) in coordinates.items():
            if values.dtype.kind == "U":  # members' names, in the type that h5py takes for text
                values = values.astype(np.dtype(object, metadata={"vlen": str}))
            _set(file.create_variable(key, dimensions, values.dtype, data=values), attributes)
        variable = file.create_variable(name, tuple(sizes), float, fillvalue=fill)
        _set(variable, _field_attributes(grid))
        if auxiliary := [key for key in coordinates if key not in sizes]:
            _set(variable, {"coordinates": " ".join(auxiliary)})
        for index, field in enumerate(fields):
            variable[index if stack else ...] = field.T


def _set(owner: Any, attributes: dict[str, Any]) -> None:
    """Store text as NetCDF's classic characters where it can be, since more programs read those."""
    for key, value in attributes.items():
        owner.attrs[key] = np.bytes_(value) if isinstance(value, str) and value.isascii() else value


def _check_name(name: str, taken: list[str]) -> None:
    if name in taken:
        raise InputError(f"name is {name!r}, but the file's coordinates are {', '.join(taken)}. Use another.")
    if not re.fullmatch(r"\w[^/]*(?<! )", name) or len(name.encode()) > _LONGEST_NAME:
        raise InputError(
            f"name is {name!r}, but a NetCDF name is short, starts with a letter or a digit, has no slash "
            "and does not end in a space. Give a plain word, such as 'conductivity'."
        )


def _dimensions(grid: Grid) -> tuple[str, ...]:
    """The names of the axes of a transposed field: (z, y, x), or (z, j, i) on a rotated grid."""
    letters = "ijz" if grid.rotation else "xyz"
    return tuple(letters[axis] if axis < 3 else f"axis_{axis}" for axis in reversed(range(grid.ndim)))


def _coordinates(grid: Grid) -> dict[str, Variable]:
    """The cell centres on the map, and the coordinate system if there is one."""
    names = _dimensions(grid)[::-1]
    found: dict[str, Variable] = {n: ((n,), axis, {}) for n, axis in zip(names, grid.centres(), strict=True)}
    if grid.rotation:
        # i and j get no coordinates of their own, since a GIS would take those for positions on the map.
        del found["i"], found["j"]
        x, y = grid.points().reshape(*grid.shape[:2], -1).T[:2]
        found |= {"x": (("j", "i"), x, {}), "y": (("j", "i"), y, {})}
    for name in found.keys() & set("xyz"):
        attributes = found[name][2]
        attributes["long_name"] = f"{name} of the cell's centre"
        if name in names:
            attributes["axis"] = name.upper()
        if name == "z":
            attributes["positive"] = "up"
    return found | _spatial_ref(grid)


def _spatial_ref(grid: Domain) -> dict[str, Variable]:
    if not grid.crs:
        return {}
    wkt = grid.crs if re.match(r"\s*\w+\s*\[", grid.crs) else parse_crs(grid.crs).to_wkt()
    return {"spatial_ref": ((), np.array(0, np.int32), {"crs_wkt": wkt, "spatial_ref": wkt})}


def _field_attributes(grid: Domain) -> dict[str, Any]:
    """The attribute that ties a field to its coordinate system."""
    return {"grid_mapping": "spatial_ref"} if grid.crs else {}


def _place(grid: Grid) -> dict[str, Any]:
    """Where the grid lies, in the order x, y, z."""
    return {"origin": np.array(grid.origin), "spacing": np.array(grid.spacing), "rotation": grid.rotation}
