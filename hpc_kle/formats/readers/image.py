"""Silhouettes and grey levels in image files."""

import re
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from hpc_kle.errors import InputError, warn
from hpc_kle.formats.raster import Raster, Shape, format_shape, from_map
from hpc_kle.formats.text import read_text

_FORMATS = ["PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM"]
_TOO_LARGE = (Image.DecompressionBombError, Image.DecompressionBombWarning)
_MAP_TAGS = {33550, 33922, 34264, 34735, 42113}  # pixel scale, tie points, transformation, keys and NODATA
_SAMPLE_FORMAT = 339  # This TIFF tag says what kind of number a pixel holds.
_FLOAT = 3  # This is that tag's value for floating point.


def is_map(path: Path) -> bool:
    """Whether the file is a TIFF of data, not a picture. Other images warn if they have a world file."""
    suffix = path.suffix.lower()
    endings = (f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w", ".wld")
    world = any(path.with_suffix(case(ending)).exists() for ending in endings for case in (str, str.upper))
    if suffix not in (".tif", ".tiff"):
        if world:
            warn(f"{path} is read as a picture, without its world file. For a raster, give {path}:1.")
        return False
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as image:
            tags = dict(getattr(image, "tag_v2", {}))
    except (OSError, SyntaxError, ValueError, *_TOO_LARGE):
        return True  # Pillow knows few of the number types that rasters have
    beside = Path(f"{path}.aux.xml")
    placed = world or (beside.is_file() and re.search("<(GeoTransform|NoDataValue)", read_text(beside)))
    return bool(placed or _MAP_TAGS & tags.keys() or _FLOAT in np.ravel(tags.get(_SAMPLE_FORMAT, 1)))


def read_image(path: Path, shape: Shape | None) -> Raster:
    """True where the image is opaque or, if none of it is transparent, bright; resampled to `shape`."""
    level = _level(_load(path, shape))
    low = level.min()
    high = level.max()
    # The threshold is halfway between the extremes, so it suits both labels of 0 and 1 and 8-bit drawings.
    inside = level > (low + high) / 2 if low < high else level > 0
    if shape is not None:
        cover = Image.fromarray(inside.astype(np.float32)).resize((shape[0], shape[1]), Image.Resampling.BOX)
        inside = np.asarray(cover) >= 0.5
    return Raster(from_map(inside))


def pixel_values(path: Path, shape: Shape) -> Raster:
    """The grey level or palette index at each cell's centre, and NaN where the image is transparent."""
    image = _load(path, shape)
    rows, columns = (
        ((np.arange(cells) + 0.5) * pixels / cells).astype(int)
        for cells, pixels in zip(shape[::-1], image.size[::-1], strict=True)
    )
    centres = np.ix_(rows, columns)
    opaque = np.ones(shape[::-1], bool)
    if image.has_transparency_data:
        opaque = np.asarray(image.convert("RGBA").getchannel("A"))[centres] >= 128
    if len(image.getbands()) == 1:
        values = np.asarray(image)[centres]
    else:
        colours = np.asarray(image.convert("RGB"))[centres]
        if np.ptp(colours, axis=-1)[opaque].any():
            raise InputError(f"{path} has colours, which are not numbers. Save it in grey or with a palette.")
        values = colours[..., 0]
    return Raster(from_map(np.where(opaque, values, np.nan)))


def _load(path: Path, shape: Shape | None) -> Image.Image:
    """The one image in the file, upright."""
    if shape is not None and len(shape) != 2:
        raise InputError(
            f"{path} is an image, but shape is {format_shape(shape)}. Give two sizes, or one image per layer."
        )
    try:
        with (
            warnings.catch_warnings(action="error", category=Image.DecompressionBombWarning),
            Image.open(path, formats=_FORMATS) as stored,
        ):
            frames = 1 if stored.format == "MPO" else getattr(stored, "n_frames", 1)
            image = ImageOps.exif_transpose(stored)
            assert image is not None
    except (OSError, SyntaxError, ValueError, *_TOO_LARGE) as error:
        raise InputError(
            f"Cannot read the image {path}: {error}. Save it again as a PNG of modest size."
        ) from None
    if frames > 1:
        raise InputError(f"{path} holds {frames} images. Save one file per layer.")
    return image


def _level(image: Image.Image) -> np.ndarray:
    """Each pixel's opacity, or its brightness if none is transparent."""
    if image.has_transparency_data:
        alpha = np.asarray(image.convert("RGBA").getchannel("A"), dtype=np.float32)
        if alpha.min() < 128:
            return alpha
    return np.nan_to_num(np.asarray((image if image.mode[0] in "IF" else image.convert("RGB")).convert("F")))
