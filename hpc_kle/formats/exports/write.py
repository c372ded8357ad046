"""Fields as files for other programs."""

import csv
import math
import os
import re
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, did_you_mean, integer, number, warn
from hpc_kle.formats.atomic import check_target, replacing
from hpc_kle.formats.exports.dataset import write_netcdf
from hpc_kle.formats.exports.eclipse import choose_keyword, write_grid, write_property, write_true_grid
from hpc_kle.formats.exports.names import Labels, has_pattern, numbered, tag, with_range_checked
from hpc_kle.formats.exports.rasters import prj_text, write_esri, write_geotiff
from hpc_kle.formats.exports.vtk import Unstructured, write_vti
from hpc_kle.formats.npy import write_npy
from hpc_kle.formats.paths import as_path
from hpc_kle.formats.raster import NODATA, as_fields, to_map
from hpc_kle.resampling.map_box import MapBox, map_box
from hpc_kle.runtime.resources import require_memory


class Format(NamedTuple):
    """A kind of file. `fill` is its default value at inactive cells."""

    suffixes: tuple[str, ...]
    fill: float
    holds: str  # what one file holds: a "stack" of fields, a "field" or a "layer"
    nodata: bool = False  # whether the file declares that the fill means no value


FORMATS = {
    "npy": Format((".npy",), math.nan, "stack"),
    "esri": Format((".asc",), NODATA, "layer", nodata=True),
    "modflow": Format((".ref", ".txt", ".dat"), 0.0, "layer"),
    "grdecl": Format((".grdecl", ".inc"), 0.0, "field"),
    "vtk": Format((".vti",), math.nan, "field"),
    "vtu": Format((".vtu",), math.nan, "field"),
    "geotiff": Format((".tif", ".tiff"), math.nan, "field", nodata=True),
    "netcdf": Format((".nc",), math.nan, "stack", nodata=True),
    "csv": Format((".csv",), math.nan, "stack"),
}
_ON_THE_MAP = ("esri", "geotiff", "netcdf", "vtk")  # these place a box of equal cells on the map
UNNAMED = "values"  # the name of values that the user did not name


def export(
    path: str | os.PathLike[str],
    grid: Domain,
    values: ArrayLike | None = None,
    *,
    format: str | None = None,
    name: str = UNNAMED,
    fill: float | None = None,
    start: int = 0,
    overwrite: bool = False,
) -> list[Path]:
    """Write a field, a stack of fields, or the mask, for another program.

    Except in .npy, CSV and NetCDF, each field of a stack gets its own file (k_0000.ref). In ESRI and MODFLOW
    so does each layer, counted from the top (k_0000_layer1.ref). In GeoTIFF the layers are bands.

    Parameters
    ----------
    path : path
        The file to write, or the name from which numbered files get theirs. In it, %d or %04d stands for
        a field's number, as in poro_%d.grdecl. Missing folders are made.
    grid : Grid or Mesh
        The cells of the values. Only .npy and NetCDF hold more than three axes, and ESRI holds no rotation.
        ESRI, GeoTIFF, NetCDF and .vti need a Grid. MODFLOW, GRDECL, .vtu and CSV keep the model's order.
    values : array_like, shape grid.shape or (n, *grid.shape), optional
        Real numbers, finite at active cells, written in their own units. Without them the mask is written.
    format : {"npy", "esri", "modflow", "grdecl", "vtk", "vtu", "geotiff", "netcdf", "csv"}, optional
        By default the suffix of `path` tells it.
    name : str, default "values"
        The name of the array, band or variable. In GRDECL it is the keyword, and PERMX by default.
    fill : float, optional
        The value at inactive cells. By default -9999 in ESRI, 0 in MODFLOW and GRDECL, and otherwise NaN.
    start : int, default 0
        The number of a stack's first field, in its file name or NetCDF's coordinate `sample`.
    overwrite : bool, default False
        Replace files that exist.

    Returns
    -------
    list of Path
        The files written. Each appears whole or not at all. The .prj beside an ESRI grid is not listed.

    Raises
    ------
    InputError
        If an option is invalid, the values do not fit the grid or the format, the format's library is
        missing, or a file exists and `overwrite` is false.
    OSError
        If a file cannot be written.

    Warns
    -----
    KLEWarning
        If a GRDECL keyword is not given, or is not one that simulators usually know. If the name is that of
        a porosity or a permeability, and the values are impossible for one.

    Examples
    --------
    >>> kle = hk.solve(hk.Grid((30, 20)), hk.Exponential(0.3), modes=10, tol=1e-4)
    >>> fields = kle.sample(2, seed=1, mean=2, log=10, tail=True)
    >>> [path.name for path in hk.export("perm.grdecl", kle.grid, fields, name="PERMX")]
    ['perm_0000.grdecl', 'perm_0001.grdecl']
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(grid, Domain):
        raise InputError(
            "export takes a path, a grid and values, as in export('k.asc', kle.grid, kle.mode(0))."
        )
    writer = Writer(as_path("path", path), grid, format=format, name=name, fill=fill, overwrite=overwrite)
    if values is None:
        return writer.write_mask()
    fields, several = as_fields(grid, values)
    start = integer("start", start, least=0)
    return writer.write(fields, range(start, start + len(fields)) if several else None)


class Writer:
    """The checked options of one export. It takes fields one at a time, so they need not fit in memory.

    `stack` is what NetCDF calls the axis along which the fields are numbered. Without `number_lone_layer`,
    the only layer of a model has no number in its file's name.
    """

    def __init__(
        self,
        path: Path,
        grid: Domain,
        *,
        format: str | None,
        name: str,
        fill: float | None,
        overwrite: bool,
        stack: str = "sample",
        number_lone_layer: bool = True,
    ) -> None:
        self.path = path
        self.grid = grid
        self.name = str(name)
        self.overwrite = overwrite
        self.stack = stack
        self.shape = grid.shape
        self.structured = grid.true_cells().structured
        self.format = self._checked_format(format)
        self.number_lone_layer = number_lone_layer
        if path.is_dir():
            check_target(path, overwrite=overwrite)
        if self.format == "grdecl" and not re.fullmatch(r"[A-Za-z][\w-]{0,7}", self.name, re.ASCII):
            raise InputError(
                f"name is {name!r}, but a keyword has up to 8 letters and digits, such as PERMX."
            )
        if not self.name.strip() or not self.name.isprintable() or name == "vtkGhostType":
            raise InputError(f"name is {name!r}. Give a plain word, such as 'conductivity'.")
        self.fill = FORMATS[self.format].fill if fill is None else number("fill", fill)

    def _checked_format(self, format: str | None) -> str:
        chosen = format_of(self.path, format)
        grid = self.grid
        if chosen in _ON_THE_MAP and not self._map_box:
            raise InputError(
                f"{self.path.name} would need equal cells, as all {chosen} files do, but this is a Mesh. "
                "Write .vtu, .csv, .npy or the model's own arrays, or resample the fields to a Grid."
            )
        if chosen == "grdecl" and grid.geometry and not grid.geometry.structured:
            raise InputError(
                "GRDECL needs cells in rows and columns, and this mesh has none. Write .vtu, .csv or MODFLOW "
                "arrays (.ref), or resample the fields to a Grid."
            )
        if chosen == "csv" and grid.plain_box():
            raise InputError("CSV has a row for each point. Give --points FILE, or use .npy, .asc or .ref.")
        if grid.ndim > 3 and FORMATS[chosen].holds != "stack":
            raise InputError(f"The grid has {grid.ndim} axes, but {chosen} holds at most 3. Use .npy.")
        if chosen == "esri" and self._box.grid.rotation:
            raise InputError(
                f"The grid is turned {self._box.grid.rotation:g}°, which ESRI ASCII cannot hold. Write a "
                "GeoTIFF (.tif), or resample to a grid that is not rotated."
            )
        if chosen in _ON_THE_MAP and (misfit := self._box.misfit[:2].max()) > 0.5:
            warn(
                f"{self.path.name} holds equal cells, and the model's are up to {misfit:.2g} cells from "
                "those. For true places, write .vtu, or resample to a grid of your own."
            )
        return chosen

    @cached_property
    def _map_box(self) -> MapBox | None:
        return map_box(self.grid)

    @property
    def _box(self) -> MapBox:
        """The box for a format that needs one. `_checked_format` has refused such formats for a mesh."""
        assert self._map_box
        return self._map_box

    @cached_property
    def _unstructured(self) -> Unstructured:
        return Unstructured(self.grid)

    @cached_property
    def _rows(self) -> np.ndarray:
        return self.grid.true_cells().model_order()

    def write_mask(self) -> list[Path]:
        """1 at active cells. GRDECL gets the whole grid, with the mask as its ACTNUM."""
        grid = self.grid
        if self.format != "grdecl":
            return self.write([np.ones(grid.shape)], None)
        with replacing(self.path, overwrite=self.overwrite) as temporary:
            if (box := self._map_box) and box.exact and box.grid == grid:
                write_grid(temporary, box.grid)
            elif grid.geometry:
                write_true_grid(temporary, grid.geometry, grid.mask)
            else:
                write_property(temporary, "ACTNUM", grid.mask.reshape(-1, 1, 1).astype(int))
        return [self.path]

    def paths(self, numbers: Labels | None) -> list[Path]:
        """The files that `write` makes for these `numbers`, without any .prj beside them."""
        holds = FORMATS[self.format].holds
        if holds == "stack" and not has_pattern(self.path):
            return [self.path]
        count = self._layer_count() if holds == "layer" else 0
        layers = (
            [f"_layer{k + 1}" for k in range(count)]
            if count > 1 or (count and self.number_lone_layer)
            else [""]
        )
        return [numbered(self.path, label, k) for label in _each(numbers) for k in layers]

    def sidecars(self, paths: list[Path]) -> list[Path]:
        """The .prj files that go with these."""
        return [path.with_suffix(".prj") for path in paths if self.format == "esri" and self.grid.crs]

    def write(self, fields: Iterable[np.ndarray], numbers: Labels | None) -> list[Path]:
        """Write `fields`, with `numbers` in their file names. None stands for one field with no number."""
        name = self.name
        holds = FORMATS[self.format].holds
        if self.format == "grdecl":
            name = choose_keyword(None if name == UNNAMED else name)
        if self.stack in ("sample", "mean"):  # modes and variances are no values of the property
            unnamed = name in (
                UNNAMED,
                self.stack,
                f"{self.stack}s",
            )  # the file's name then says what the values are
            subject = re.split(r"[\W_]", self.path.name)[0] if unnamed else name
            fields = with_range_checked(fields, self.grid.mask, subject)
        filled = map(self._filled, fields)
        if holds == "stack" and not has_pattern(self.path):
            with replacing(self.path, overwrite=self.overwrite) as temporary:
                self._write_stack(temporary, filled, numbers)
            return [self.path]
        paths = self.paths(numbers)
        prj = prj_text(self.grid.crs) if self.format == "esri" and self.grid.crs else None
        for path in paths + (self.sidecars(paths) if prj else []):
            check_target(path, overwrite=self.overwrite)
        for path, part in zip(paths, (part for field in filled for part in self._parts(field)), strict=True):
            with replacing(path, overwrite=self.overwrite) as temporary:
                self._write_part(temporary, part, name)
            if prj:
                with replacing(path.with_suffix(".prj"), overwrite=self.overwrite) as temporary:
                    temporary.write_text(prj, encoding="utf-8")
        return paths

    def _filled(self, field: np.ndarray) -> np.ndarray:
        """The values to write for a field."""
        values = self._fill_outside(self.grid.mask, field)
        if self.format == "csv":
            return values.ravel()[self._rows]
        return self._box.arranged(values) if self.format in _ON_THE_MAP else values

    def _fill_outside(self, mask: np.ndarray, values: np.ndarray) -> np.ndarray:
        active = values[mask]
        if not np.isfinite(active).all():
            raise InputError(
                "A field is NaN or infinite at an active cell, or masked there. Check its grid, mean and "
                "variance."
            )
        if FORMATS[self.format].nodata and np.isclose(active, self.fill, rtol=1e-9, atol=0).any():
            raise InputError(f"An active cell holds {self.fill:g}, which means NODATA. Choose another fill.")
        return np.where(mask, np.asarray(values, dtype=float), self.fill)

    def _positions(self) -> np.ndarray:
        """The coordinates of each row of a table."""
        return self.grid.points().reshape(-1, self.grid.ndim)[self._rows]

    def _write_stack(self, path: Path, fields: Iterable[np.ndarray], numbers: Labels | None) -> None:
        stack = {} if numbers is None else {self.stack: numbers}
        if self.format == "npy":
            write_npy(path, (*map(len, stack.values()), *self.shape), fields)
        elif self.format == "csv":
            _write_csv(path, self._positions(), [self.name + tag(each) for each in _each(numbers)], fields)
        else:
            write_netcdf(path, self._box.grid, fields, stack, self.name, self.fill)

    def _layer_count(self) -> int:
        """The number of layers, if the values have an axis for them, and otherwise 0."""
        if self.structured:
            return self.shape[2] if len(self.shape) == 3 else 0
        return self.shape[0] if self.grid.geometry and len(self.shape) == 2 else 0

    def _parts(self, field: np.ndarray) -> Iterable[np.ndarray]:
        """What each file holds of a field: a layer or a volume. Cells that are not in rows lie along x."""
        if FORMATS[self.format].holds == "stack":
            return [field]
        by_layer = FORMATS[self.format].holds == "layer"
        if not self.structured:
            return field.reshape(max(1, self._layer_count()) if by_layer else 1, -1, 1, 1)
        volume = field.reshape((*field.shape, 1, 1)[:3])
        return np.moveaxis(volume, 2, 0)[::-1] if by_layer else [volume]

    def _write_part(self, path: Path, part: np.ndarray, name: str) -> None:
        if FORMATS[self.format].holds == "stack":
            self._write_stack(path, [part], None)
        elif self.format == "modflow" and (len(self.shape) == 1 or not self.structured):
            # MODFLOW starts each row on a new line, but lets a row run over many lines. So a line for each
            # cell suits a model of one row as well as a model of one column.
            path.write_text("%.10g\n" * part.size % tuple(part.ravel().tolist()), encoding="ascii")
        elif self.format == "modflow":
            np.savetxt(path, to_map(part), fmt="%.10g")
        elif self.format == "esri":
            write_esri(path, self._box.grid, part, self.fill)
        elif self.format == "grdecl":
            write_property(path, name, part)
        elif self.format == "geotiff":
            write_geotiff(path, self._box.grid, name, part, self.fill)
        elif self.format == "vtu":
            self._unstructured.write(path, name, part)
        else:
            write_vti(path, self._box.grid, name, part)


def _each(numbers: Labels | None) -> Iterable[int | str | None]:
    return [None] if numbers is None else numbers


def _write_csv(path: Path, points: np.ndarray, names: list[str], fields: Iterable[np.ndarray]) -> None:
    """A row for each point: its coordinates, and then a column for each field."""
    count, ndim = points.shape
    task = f"A table of {len(names):,} fields"
    remedy = "Write .npy, or fewer fields with --count"
    require_memory(8 * count * (ndim + len(names)), task, remedy)
    columns = np.empty((ndim + len(names), count))
    columns[:ndim] = points.T
    for column, field in zip(columns[ndim:], fields, strict=True):
        column[:] = field
    header = ["xyz"[axis] if axis < 3 else f"axis_{axis}" for axis in range(ndim)]
    # A spreadsheet would run a name such as =1+1 as a formula. An apostrophe keeps it text.
    header += ["'" * name.lstrip().startswith(tuple("=+-@")) + name for name in names]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(header)
        np.savetxt(file, columns.T, fmt=["%.15g"] * ndim + ["%.10g"] * len(names), delimiter=",")


def format_of(path: Path, format: str | None) -> str:
    """The key of FORMATS that `format` spells, or else the one that the suffix of `path` tells."""
    if format is not None:
        if str(format).lower() not in FORMATS:
            raise InputError(f"There is no format {format!r}. {did_you_mean(format, FORMATS)}")
        return str(format).lower()
    for name, kind in FORMATS.items():
        if path.suffix.lower() in kind.suffixes:
            return name
    known = ", ".join(f"{kind.suffixes[0]} ({name})" for name, kind in FORMATS.items())
    raise InputError(f"The suffix of {path} names no format. Use one of {known}, or give format.")
