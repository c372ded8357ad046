"""Choosing a file's reader: by the suffix for binary files, and mostly by the content for text."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.formats.npy import read_npy
from hpc_kle.formats.protected import protect
from hpc_kle.formats.raster import Raster, Wanted
from hpc_kle.formats.readers import eclipse, meshes, modflow, polygons
from hpc_kle.formats.readers.arrays import read_array
from hpc_kle.formats.readers.esri import is_esri, is_grass, read_esri, read_grass
from hpc_kle.formats.readers.netcdf import read_netcdf
from hpc_kle.formats.readers.rasters import is_raster, read_raster, warn_of_degrees
from hpc_kle.formats.text import read_text

_IMAGES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pbm", ".pgm", ".ppm")
_COMPANIONS = {".shp": (".shx", ".dbf", ".prj"), ".egrid": (".INIT", ".init")}  # libraries read these too
_CONVERT_FIRST = {
    **dict.fromkeys((".xlsx", ".xls", ".ods"), "Save the sheet as CSV."),
    ".npz": "Save the one array with numpy.save.",
    ".roff": "Export the grid from RMS as GRDECL.",
    ".svg": "Export it as a PNG.",
}


def split_source(source: Path) -> tuple[Path, str]:
    """The file and the part of it that "model.DATA:FIPNUM" names. A file's own name may have colons too."""
    words = source.name.split(":")
    for count in range(len(words), 0, -1):
        if os.path.lexists(path := source.parent / ":".join(words[:count])):
            return path, ":".join(words[count:])
    return source, ""


def parse(path: Path, part: str, wanted: Wanted) -> Raster:
    """The file's mask or values. `part` names an array, a band, a layer or a property in it."""
    suffix = path.suffix.lower()
    shape = wanted.shape
    protect(path, *map(path.with_suffix, _COMPANIONS.get(suffix, ())))
    if suffix in _CONVERT_FIRST:
        raise InputError(
            f"{path}: {suffix} files cannot be read for {wanted.purpose}. {_CONVERT_FIRST[suffix]}"
        )
    if suffix in _IMAGES:
        from hpc_kle.formats.readers.image import is_map, pixel_values, read_image

        if part or is_map(path):
            return _raster(path, part, wanted)
        return pixel_values(path, shape) if wanted.grid and shape else read_image(path, shape)
    if suffix in polygons.OUTLINES:
        return _polygons(path, None, part, wanted)
    if is_raster(path):
        return _raster(path, part, wanted)
    if meshes.is_mesh_file(path):
        return meshes.read_elements(path, part, wanted)
    if suffix == ".grb":
        return modflow.read(path, None, part, wanted)
    if suffix in eclipse.BINARY:
        return eclipse.read(path, None, part, wanted)
    if suffix == ".npy":
        _refuse_part(path, part)
        return Raster(read_npy(path))
    return _parse_text(path, read_text(path), part, wanted)


def _parse_text(path: Path, text: str, part: str, wanted: Wanted) -> Raster:
    if path.suffix.lower() in (".geojson", ".json") or text.lstrip().startswith("{"):
        return _polygons(path, text, part, wanted)
    if text.startswith("DSAA"):  # Surfer's text grid
        return _raster(path, part, wanted)
    if is_grass(text) or is_esri(text):
        _refuse_part(path, part)
        raster = (read_grass if is_grass(text) else read_esri)(path, text)
        beside = path.with_suffix(".prj")
        crs = read_text(beside).strip() if beside.is_file() else ""
        return _checked_for_degrees(
            path, replace(raster, crs=crs if re.match(r"\w+\[", crs) else None), wanted
        )
    if eclipse.recognises(path, text, any_keyword=bool(wanted.grid or part)):
        return eclipse.read(path, text, part, wanted)
    if modflow.recognises(path, text, wanted.shape):
        return modflow.read(path, text, part, wanted)
    _refuse_part(path, part)
    return read_array(path, text, wanted.shape, wanted.order, wanted.misfit if wanted.grid else None)


def _refuse_part(path: Path, part: str) -> None:
    if part:
        raise InputError(f"{path} holds one array, so it has no {part!r}. Leave out ':{part}'.")


def _raster(path: Path, part: str, wanted: Wanted) -> Raster:
    raster = (
        read_netcdf(path, part) if path.suffix.lower() == ".nc" else read_raster(path, part, wanted.shape)
    )
    return _checked_for_degrees(path, raster, wanted)


def _polygons(path: Path, text: str | None, part: str, wanted: Wanted) -> Raster:
    outline = polygons.read_outline(path, text, part)
    if wanted.grid:
        return replace(polygons.polygon_values(outline, wanted.grid, wanted.purpose), everywhere=True)
    warn_of_degrees(path, *outline.bounds(), wanted.crs or outline.crs)
    return polygons.rasterise(outline, wanted.shape, wanted.box)


def _checked_for_degrees(path: Path, raster: Raster, wanted: Wanted) -> Raster:
    if raster.origin[1:] and not wanted.grid:
        low = np.array(raster.origin[:2])
        sides = np.multiply(raster.spacing[:2], raster.values.shape[:2])
        warn_of_degrees(path, low, low + sides, wanted.crs or raster.crs, max(raster.spacing[:2]))
    return raster
