"""A grid from a mask file of any format, and values on a grid from files of the same formats."""

import os
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from hpc_kle.domain import Domain, check_domain
from hpc_kle.errors import InputError, did_you_mean, items, number, warn
from hpc_kle.formats.paths import as_path
from hpc_kle.formats.raster import Raster, Wanted, format_shape
from hpc_kle.formats.readers import modflow
from hpc_kle.formats.readers.arrays import ORDERS
from hpc_kle.formats.readers.meshes import DISTANCES, mesh_of_box, mesh_of_cells
from hpc_kle.formats.readers.on_cells import in_shape, read_file, read_layers, read_values, same_angle
from hpc_kle.geometry.base import Geometry
from hpc_kle.grid import Grid, PerAxis, builtin_name, check_shape
from hpc_kle.mesh import Mesh

ACTIVE_RULES = ("nonzero", "positive", "valid")
Source = str | os.PathLike[str]


def read_grid(
    source: Source | Sequence[Source] | Any,
    *,
    shape: int | Sequence[int] | None = None,
    spacing: PerAxis | None = None,
    extent: PerAxis | None = None,
    origin: PerAxis | None = None,
    active: str | None = None,
    invert: bool = False,
    order: str | None = None,
    rotation: float | None = None,
    crs: str | None = None,
    distances: str | None = None,
) -> Grid | Mesh:
    """Read a grid from a model or a mask file, from one file for each layer, or from a built-in mask.

    Parameters
    ----------
    source : path, sequence of paths, str, or FloPy model
        A MODFLOW or Eclipse file, a raster, an outline, an image, or a .npy, text or CSV array; a list of 2-D
        files, the top layer first; the name of a built-in mask; or a FloPy model or its `modelgrid`.
        "file:name" picks an array, a band or a layer of a file.
    shape : int or sequence of int, optional
        Cells along each axis, x first. Images and polygons are rasterised to it, and an array must agree
        with it. A built-in mask needs it, and polygons need it or `spacing`.
    spacing, extent : float or sequence of float, optional
        The size of a cell, or of the whole box, in the grid's unit of length: one value, or one for each
        axis. They serve where the file has no cell size.
    origin : float or sequence of float, optional
        The lower corner of the box, in the same unit. It serves where the file has none. Points then count
        in this box, and not in a model's true cells.
    active : {"nonzero", "positive", "valid"}, optional
        Which values are active cells; by default the nonzero ones, or a MODFLOW 6 model's positive ones.
        NaN and NODATA are never taken.
    invert : bool, default False
        Swap active and inactive cells.
    order : {"map", "eclipse"}, optional
        Whether the first row of a bare text array is north, the default, or south, as Eclipse's J = 1 is.
    rotation : float, optional
        Degrees counter-clockwise from the map's x to the grid's first axis, if the file gives none.
    crs : str, optional
        The coordinate system, as WKT or "EPSG:25832", in place of the file's. Nothing is reprojected. "local"
        says that the coordinates are lengths in no known system. A MODFLOW model in feet is scaled to a map
        in metres by it.
    distances : {"layers", "true"}, optional
        Return a Mesh whatever the source, as `read_mesh` does.

    Returns
    -------
    Grid or Mesh
        A Mesh for uneven MODFLOW rows or columns, DISV, DISU and finite elements, and otherwise a Grid.
        A Grid's mask is indexed [x, y, z], with x east, y north and z up. A model's Grid has level layers
        of equal cells for distances, and knows the model's true cells, in which it places points.

    Raises
    ------
    InputError
        If an argument is invalid, or a file is missing, malformed, too large for memory, at odds with
        `shape`, or without an active cell.

    Warns
    -----
    KLEWarning
        If the file's own spacing or origin overrides an argument, or if its content is ambiguous.

    Examples
    --------
    >>> np.savetxt("ibound.txt", [[1, 1, 0], [1, 1, 1]], fmt="%d")  # the first row is the northern one
    >>> grid = hk.read_grid("ibound.txt", spacing=100)
    >>> grid.shape, grid.n_active
    ((3, 2), 5)
    """
    rule = _choice("active", active, ACTIVE_RULES)
    if not isinstance(invert, bool | np.bool_):
        raise InputError(f"invert is {invert!r}, but must be true or false.")
    cells = None if shape is None else check_shape(shape)
    box: dict[str, Any] = {"spacing": spacing, "extent": extent, "origin": origin}
    if crs is not None and not isinstance(crs, str):
        raise InputError(f'crs is {crs!r}, but must be text, such as "EPSG:25832".')
    turn = number("rotation", 0.0 if rotation is None else rotation)
    wanted = Wanted(
        cells, box, _choice("order", order, ORDERS), crs, turn, _choice("distances", distances, DISTANCES)
    )
    name, raster = _read_mask(source, wanted)
    mask = _active_cells(name, raster.values, rule or raster.rule) ^ invert
    if not mask.any():
        raise InputError(
            f"{name} has no active cell on {format_shape(mask.shape)} cells. Check active and invert."
        )
    if raster.rotation and rotation is not None and not same_angle(turn, raster.rotation):
        warn(f"{name} has its own rotation, {raster.rotation:g}, which is used in place of {turn:g}.")
    crs = None if crs and crs.lower() == "local" else crs or raster.crs
    if raster.is_mesh and raster.geometry:
        _check_mesh_options(name, raster.geometry, wanted)
        return mesh_of_cells(name, raster.geometry, mask, wanted.distances or "layers", crs)
    grid = Grid(
        mask.shape, mask=mask, rotation=raster.rotation or turn, crs=crs, **_placed(name, raster, wanted)
    )
    if wanted.distances:
        return mesh_of_box(name, grid)
    # A user whose origin holds has placed the box, and points then count in that box.
    by_user = wanted.located and np.allclose(grid.origin, Grid(grid.shape, **box).origin, rtol=1e-9, atol=0)
    return grid if by_user or grid.ndim not in (2, 3) else grid.with_geometry(raster.geometry)


def read_mesh(source: Source | Sequence[Source] | Any, distances: str = "layers", **options: Any) -> Mesh:
    """Read the true cells of a model, a finite-element mesh or a raster.

    Parameters
    ----------
    source : path, sequence of paths, str, or FloPy model
        Whatever `read_grid` takes, which includes the files that meshio reads, such as .vtu and .msh.
    distances : {"layers", "true"}, default "layers"
        Between which points a kernel's distances count. With "layers" they are true in plan, and all layers
        are level and of the mean thickness, so that a field follows the beds. With "true" they are the
        cells' own centres. The two are the same for a source that has no layers.
    **options
        Those of `read_grid`. A model or a mesh file has its own cells, and takes no `spacing` or `extent`.
        If it has no place on the map, `origin` gives it one, as x and y.

    Returns
    -------
    Mesh
        Its shape is (nx, ny, nz) for cells in rows, as a Grid's is, (nlay, ncpl) for DISV, and (cells,) for
        DISU and elements. A MODFLOW model of one layer is 2-D, and has no axis for it.

    Raises
    ------
    InputError
        As for `read_grid`, and if the source does not say where its cells are.
    """
    return cast(Mesh, read_grid(source, distances=str(distances), **options))


def read_field(
    source: Source | Sequence[Source], grid: Domain, name: str = "the field", *, order: str | None = None
) -> np.ndarray:
    """Read values on a grid, such as zones, a scale or a mean, from any file that `read_grid` takes.

    Parameters
    ----------
    source : path or sequence of paths
        One file, or a 2-D file for each layer, the top one first. "file:name" picks an array of a model, as
        in "model.DATA:FIPNUM" and "model.nam:K", a raster's band, or the property of an outline's polygons.
        On a Mesh, it also picks a mesh file's cell data, and a bare array is in the model's order.
    grid : Grid or Mesh
    name : str, default "the field"
        What the values are for. Messages use it, and so do polygons that have a property of this name.
    order : {"map", "eclipse"}, optional
        As for `read_grid`.

    Returns
    -------
    ndarray (*grid.shape)
        In the file's own units, with NaN where it has no value.

    Raises
    ------
    InputError
        If a file is missing or malformed, has no such array, or does not lie on the grid.

    Examples
    --------
    >>> np.savetxt("zones.txt", [[1, 1, 2], [3, 3, 3]], fmt="%d")  # the first row is the northern one
    >>> hk.read_field("zones.txt", hk.Grid((3, 2)))[:, 1].tolist()
    [1.0, 1.0, 2.0]
    """
    paths = [as_path(name, entry) for entry in items(source)]
    wanted = Wanted(check_domain(grid).shape, {}, _choice("order", order, ORDERS), grid=grid, purpose=name)
    return np.array(read_values(paths, grid, wanted))  # a copy, as a .npy file is only mapped


def _choice(name: str, value: str | None, choices: tuple[str, ...]) -> str | None:
    word = None if value is None else str(value).strip().lower()
    if word is not None and word not in choices:
        raise InputError(f"{name} is {value!r}. {did_you_mean(word, choices)}")
    return word


def _read_mask(source: Any, wanted: Wanted) -> tuple[str, Raster]:
    """The source's name for messages, and its content."""
    if modflow.is_flopy(source):
        return modflow.FLOPY, in_shape(modflow.FLOPY, modflow.read_flopy(source, wanted), wanted)
    sources = items(source)
    if not sources or not all(isinstance(entry, str | os.PathLike) for entry in sources):
        raise InputError(
            "A mask is a path, a list of paths, a built-in name or a FloPy model. For an array, use "
            "Grid(shape, mask=...)."
        )
    paths = [as_path("mask", entry) for entry in sources]
    if builtin := builtin_name(source):
        if wanted.shape is None:
            raise InputError(f"The built-in mask {builtin!r} has no size of its own. Give shape.")
        return builtin, Raster(Grid(wanted.shape, mask=builtin).mask)
    if isinstance(source, str | os.PathLike):
        return str(source), read_file(paths[0], wanted)
    return ", ".join(map(str, sources)), read_layers(paths, wanted)


def _active_cells(name: str, values: np.ndarray, rule: str | None) -> np.ndarray:
    if values.dtype == bool:
        return np.array(values)
    if rule is None and (negative := np.count_nonzero(values < 0)):
        warn(
            f"{name}: {negative} cells are negative and count as active, as in MODFLOW's IBOUND. Set active "
            'to "positive" if they are inactive (IDOMAIN), or to "nonzero" to confirm.'
        )
    if rule == "positive":
        return np.array(values > 0)
    return np.array(~np.isnan(values) & ((values != 0) | (rule == "valid")))


def _check_mesh_options(name: str, geometry: Geometry, wanted: Wanted) -> None:
    if wanted.sized:
        raise InputError(
            f"{name} has cells of its own, which are read as a Mesh. Leave out spacing and extent."
        )
    if wanted.shape not in (None, geometry.shape, geometry.shape[:2], geometry.shape[-1:]):
        raise InputError(f"{name} is a mesh of {format_shape(geometry.shape)} cells. Leave out shape.")
    if wanted.located and (own := tuple(geometry.placement.origin)) != wanted.corner:
        warn(f"{name} has its own origin, {own}, which is used in place of {wanted.corner}.")


def _placed(name: str, raster: Raster, wanted: Wanted) -> dict[str, Any]:
    """The spacing and origin for `Grid`. The file's own hold, and the user's fill the axes that it lacks."""
    if not raster.spacing and (wanted.located or not raster.origin):
        return wanted.box
    shape = raster.values.shape
    asked = Grid(shape, **wanted.box)
    if 0 < len(raster.spacing) < len(shape) and not wanted.sized:
        raise InputError(
            f"{name}: the cell size is {raster.spacing}, with none for the other axis. Give spacing or "
            f"extent for all {len(shape)} axes."
        )
    box = {}
    for key, own, given in (
        ("spacing", raster.spacing, wanted.sized),
        ("origin", raster.origin, wanted.located),
    ):
        theirs = getattr(asked, key)
        box[key] = own + theirs[len(own) :]
        if given and not np.allclose(box[key], theirs, rtol=1e-9, atol=0):
            warn(f"{name} has its own {key}, {box[key]}, which is used in place of {theirs}.")
    return box
