"""Rasters for a GIS: ESRI ASCII grids and GeoTIFF, with their coordinate systems."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.formats.extras import MissingLibraryError, library
from hpc_kle.formats.raster import to_map
from hpc_kle.geometry.coordinates import axis_directions
from hpc_kle.grid import Grid


def write_esri(path: Path, grid: Grid, layer: np.ndarray, nodata: float) -> None:
    """Write a 2-D `layer`. Cells that are not square get GDAL's dx and dy in place of cellsize."""
    dx, dy = (*grid.spacing, *grid.spacing)[:2]
    x, y = (*grid.origin, 0.0)[:2]
    cell = f"cellsize {dx!r}" if math.isclose(dx, dy, rel_tol=1e-12) else f"dx {dx!r}\ndy {dy!r}"
    size = f"ncols {layer.shape[0]}\nnrows {layer.shape[1]}"
    header = f"{size}\nxllcorner {x!r}\nyllcorner {y!r}\n{cell}\nNODATA_value {nodata:.10g}"
    np.savetxt(path, to_map(layer), fmt="%.10g", header=header, comments="")


def write_geotiff(path: Path, grid: Grid, name: str, values: np.ndarray, nodata: float) -> None:
    """Write the 3-D `values`, with a band for each layer. A 1-D grid is one row of square cells."""
    rasterio = library("rasterio", "Writing a GeoTIFF")
    bands = to_map(values)
    count, height, width = bands.shape
    crs = parse_crs(grid.crs) if grid.crs else None
    transform = rasterio.Affine(*_transform(grid, height))
    options = {"dtype": "float64", "nodata": nodata, "interleave": "band"}
    # GDAL may only log a failed write, as on a full disk. So it fills memory, and Python writes the file.
    with rasterio.MemoryFile() as memory:
        with memory.open("GTiff", width, height, count, crs, transform, **options) as file:
            file.write(bands)
            file.descriptions = [f"{name}, layer {k + 1}" for k in range(count)] if grid.ndim == 3 else [name]
        path.write_bytes(memory.getbuffer())


def _transform(grid: Grid, rows: int) -> list[float]:
    """The two rows of the matrix that takes (column, row, 1) to the map. Rows start at the highest y."""
    along_x, along_y = (axis_directions(grid)[:2, :2] * (*grid.spacing, *grid.spacing)[:2]).T
    corner = (*grid.origin, 0.0)[:2] + rows * along_y
    return np.column_stack([along_x, 0.0 - along_y, corner]).ravel().tolist()


def parse_crs(text: str) -> Any:
    """The rasterio CRS for WKT, a code such as "EPSG:25832", or a PROJ string."""
    rasterio = library("rasterio", "Writing a coordinate system")
    text = text.strip()
    # GDAL's general parser would take any other text for a file or a web address, and open it.
    try:
        with rasterio.Env():
            if code := re.fullmatch(r"([A-Za-z]\w*):+([\w+]+)", text):
                return rasterio.CRS.from_user_input(f"{code[1].upper()}:{code[2]}")
            return rasterio.CRS.from_proj4(text) if text.startswith("+") else rasterio.CRS.from_wkt(text)
    except ValueError as error:
        raise InputError(
            f"The grid's crs, {text[:60]!r}, is no known coordinate system ({error}). "
            "Give the grid WKT, or a code such as 'EPSG:25832'."
        ) from None


def prj_text(crs: str) -> str | None:
    """The coordinate system in ESRI's dialect of WKT, for a .prj file. It is None without rasterio."""
    try:
        parsed = parse_crs(crs)
    except MissingLibraryError as error:
        warn(f"No .prj file is written. {error}")
        return None
    try:
        return parsed.to_wkt(version="WKT1_ESRI")
    except ValueError:
        raise InputError("ESRI's .prj files cannot hold the grid's crs. Write a GeoTIFF (.tif).") from None
