"""GeoTIFF and the other rasters that GDAL knows, through rasterio, and checks of coordinate systems."""

import math
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.formats.extras import library
from hpc_kle.formats.raster import Raster, Shape, from_map
from hpc_kle.formats.readers.local import OFFLINE, open_raster
from hpc_kle.formats.text import is_binary, require_room_for

_ALWAYS = (".vrt", ".gxf", ".zmap", ".gtiff", ".jp2", ".nc")
# People give these suffixes to text arrays too.
_IF_BINARY = (".img", ".bil", ".bip", ".bsq", ".flt", ".grd", ".adf", ".sdat", ".rst", ".map", ".dem", ".hgt")
_SQUARE = 1e-6  # the largest cosine between the rows and the columns
# Programs mark empty cells with numbers such as -3.4e38 and 9.97e36, and often forget to declare them.
_NO_NUMBER = 1e36
_GEOGRAPHIC = re.compile(
    r"^\s*GEO[GD]C|CRS:?84|^EPSG:4(326|258|269|267|283|490|674)$|=longlat", re.IGNORECASE
)
_REGION = 20  # degrees; few domains are wider
_FINE = 0.1  # a raster in metres or feet rarely has smaller cells


def is_raster(path: Path) -> bool:
    """Whether GDAL should read this file. Images are judged by `image.is_map` instead."""
    suffix = path.suffix.lower()
    return suffix in _ALWAYS or (suffix in _IF_BINARY and is_binary(path))


def read_raster(path: Path, part: str, shape: Shape | None) -> Raster:
    """One band, or a band for each layer of `shape`. `part` is a band's number or name, or a variable's."""
    rasterio = library("rasterio", f"Reading the raster {path}")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(**OFFLINE),
            open_raster(rasterio, path) as file,
        ):
            if not file.subdatasets or file.count:
                return _placed(path, file, _bands(path, file, part, shape))
            variables = {name.rpartition(":")[2]: name for name in file.subdatasets}
            if part not in variables:
                raise InputError(f"{path} holds {', '.join(variables)}. Choose one, as in {path}:NAME.")
            with rasterio.open(variables[part]) as variable:
                return _placed(path, variable, _bands(path, variable, "", shape))
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        cause = error.__cause__ or error
        raise InputError(f"Cannot read the raster {path}: {cause} Check that the file is whole.") from None


def _bands(path: Path, file: Any, part: str, shape: Shape | None) -> np.ndarray:
    """The values as ([band,] row, column), with NaN for no data."""
    bands = [band for band in file.indexes if file.colorinterp[band - 1].name != "alpha"]
    if part:
        bands = [band for band in file.indexes if part in (str(band), file.descriptions[band - 1])]
        if not bands:
            raise InputError(f"{path} has no band {part!r}. Give a number from 1 to {file.count}.")
    if bands[1:] and (shape or ())[2:] != (len(bands),):
        raise InputError(
            f"{path} has {len(bands)} bands. Choose one, as in {path}:1. If they are layers, the top one "
            f"first, give shape ({file.width}, {file.height}, {len(bands)})."
        )
    require_room_for(path, 24 * len(bands) * file.width * file.height)
    values = file.read(bands, masked=True).astype(float).filled(np.nan)
    values[np.abs(values) >= _NO_NUMBER] = np.nan
    for layer, band in zip(values, bands, strict=True):
        layer *= file.scales[band - 1]
        layer += file.offsets[band - 1]
    return values if bands[1:] else values[0]


def _placed(path: Path, file: Any, values: np.ndarray) -> Raster:
    """The values on our axes. The transform takes (column, row) to the map."""
    transform = file.transform
    if transform.is_identity:  # which GDAL gives for a file that has none
        if file.gcps[0] or file.rpcs:
            raise InputError(f"{path} is placed by control points. Make it regular with `gdalwarp IN OUT`.")
        return Raster(from_map(values))
    # Points of the map are complex numbers here.
    across = complex(transform.a, transform.d)
    down = complex(transform.b, transform.e)
    if not across or not down or abs((down / across).real) > _SQUARE * abs(down / across):
        raise InputError(f"The cells of {path} are not rectangles. Make them so with `gdalwarp IN OUT`.")
    corner = complex(transform.c, transform.f)
    if (down / across).imag < 0:
        corner += file.height * down
    else:  # the first row is south
        values = np.flip(values, -2)
    return Raster(
        from_map(values),
        (abs(across), abs(down)),
        (corner.real, corner.imag),
        math.degrees(math.atan2(across.imag, across.real)),
        _crs_name(file.crs),
    )


def _crs_name(crs: Any) -> str | None:
    """An EPSG code where there is an exact one, or else WKT. WKT also shows that a system is in degrees."""
    if not crs:
        return None
    code = crs.to_epsg(confidence_threshold=100) if crs.is_projected else None
    return f"EPSG:{code}" if code else crs.to_wkt()


def warn_of_degrees(
    path: Path, low: np.ndarray, high: np.ndarray, crs: str | None, cell: float = np.inf
) -> None:
    """Warn if the coordinate system, or failing that the box from `low` to `high`, suggests degrees."""
    if crs:
        likely = _GEOGRAPHIC.search(crs) is not None
    else:
        side = (high - low).max()
        far = side <= _REGION and abs(low).max() > side
        likely = bool(far or (cell < _FINE and low.all()) or low[0] == -180)
    # GeoJSON counts as longitude and latitude by default, even when its numbers cannot be.
    if likely and (low >= (-181, -91)).all() and (high <= (361, 91)).all():
        tool = "gdalwarp -t_srs EPSG:N IN OUT" if cell < np.inf else "ogr2ogr -t_srs EPSG:N OUT IN"
        warn(
            f"The coordinates of {path} look like longitude and latitude, but are used as lengths. Project "
            f"them with `{tool}`, where N is the code of your UTM zone. If they are lengths, give "
            'crs="local".'
        )


def warn_of_other_crs(path: Path, own: str | None, grids: str | None) -> None:
    """Warn if a file and the grid are known to be in different coordinate systems."""
    if own and grids and own != grids:
        codes = _epsg_code(own), _epsg_code(grids)
        if all(codes) and codes[0] != codes[1]:
            warn(
                f"{path} is in EPSG:{codes[0]}, but the grid in EPSG:{codes[1]}. Nothing is reprojected: "
                "check both."
            )


def _epsg_code(crs: str) -> int | None:
    """The code that a system's name or WKT gives. WKT without one, as in a .prj file, needs rasterio."""
    if named := re.search(r'^\s*EPSG:+(\d+)\s*$|"EPSG",\s*"?(\d+)"?\s*\]\s*\]\s*$', crs, re.IGNORECASE):
        return int(named[1] or named[2])
    with suppress(ImportError, ValueError):
        import rasterio

        with rasterio.Env():
            return rasterio.CRS.from_wkt(crs).to_epsg()
    return None
