"""Polygons from GeoJSON, shapefiles, GeoPackages and their like, laid on a grid."""

import io
import json
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, warn
from hpc_kle.formats.extras import library
from hpc_kle.formats.raster import Raster, Shape, format_shape
from hpc_kle.formats.readers.local import outline_source
from hpc_kle.formats.text import require_room_for
from hpc_kle.geometry.coordinates import cell_coordinates
from hpc_kle.grid import Grid, check_shape

OUTLINES = (".shp", ".gpkg", ".fgb", ".kml", ".gml", ".zip")  # pyogrio turns these into GeoJSON
Polygon = list[np.ndarray]  # the outer ring and then the holes, each of shape (corners, 2)


@dataclass(frozen=True)
class Outline:
    """What a file of polygons holds. Its points and lines are passed over."""

    path: Path
    content: dict[str, Any]  # as GeoJSON
    polygons: list[Polygon]
    crs: str | None
    part: str  # what the user named after the file and its layer, as in zones.gpkg:layer:part

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper corner of the box around the polygons."""
        corners = np.concatenate([polygon[0] for polygon in self.polygons])
        return corners.min(axis=0), corners.max(axis=0)


def read_outline(path: Path, text: str | None, part: str) -> Outline:
    """The polygons of a GeoJSON text or, without a text, of a file that GDAL reads."""
    crs = None
    if text is None:
        text, crs, part = _as_geojson(path, part)
    try:
        content = json.loads(text)
        polygons = _polygons(content)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}. Correct the JSON.") from None
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(
            f"{path} is not valid GeoJSON. A polygon's coordinates must be a list of rings, and each ring "
            "a list of at least three [x, y] pairs of finite numbers."
        ) from None
    if not polygons:
        raise InputError(f"{path} holds no Polygon or MultiPolygon. Convert lines to polygons first.")
    # Older writers and GDAL name the coordinate system in the text.
    if named := re.search(r"EPSG:[\d.]*:?(?<=:)(\d+)|CRS84", json.dumps(content.get("crs"))):
        crs = crs or f"EPSG:{named[1] or 4326}"
    return Outline(path, content, polygons, crs, part)


def _as_geojson(path: Path, part: str) -> tuple[str, str | None, str]:
    """A layer's text and coordinate system, and what is left of `part` after the layer's name."""
    pyogrio = library("pyogrio", f"Reading the outline {path}")
    try:
        with warnings.catch_warnings(action="ignore"):
            if isinstance(source := outline_source(path), str):
                return source, None, part
            layers = dict(pyogrio.list_layers(source).tolist())
            layer, _, rest = part.partition(":")
            if layer not in layers:
                layer = _only_layer(path, layers)
                rest = part
            about, _, shapes, columns = pyogrio.raw.read(source, layer=layer, force_2d=True)
            numeric = [at for at, column in enumerate(columns) if column.dtype.kind in "iuf"]
            text = io.BytesIO()
            pyogrio.raw.write(
                text,
                shapes,
                [columns[at] for at in numeric],
                about["fields"][numeric],
                driver="GeoJSON",
                layer="outline",
                geometry_type="Unknown",
            )
    except (RuntimeError, UnicodeError) as error:  # pyogrio's errors are all RuntimeErrors
        raise InputError(
            f"Cannot read the outline {path}: {error} Check that it is whole; a .shp needs its .shx and .dbf."
        ) from None
    return text.getvalue().decode(), about["crs"], rest


def _only_layer(path: Path, layers: dict[str, str | None]) -> str:
    areas = [name for name, kind in layers.items() if kind and "Point" not in kind and "Line" not in kind]
    if not areas:
        raise InputError(f"{path} holds no Polygon or MultiPolygon. Convert lines to polygons first.")
    if areas[1:]:
        raise InputError(f"{path} has the layers {', '.join(areas)}. Choose one, as in {path}:{areas[0]}.")
    return areas[0]


def cover(polygons: list[Polygon], grid: Grid) -> np.ndarray:
    """True at the cells of a 2-D grid whose centres lie in a polygon and in none of its holes."""
    x, y = grid.centres()
    mask = np.zeros(grid.shape, dtype=bool)
    if grid.rotation:
        polygons = [
            [grid.origin + cell_coordinates(grid, ring, "corners") * grid.spacing for ring in polygon]
            for polygon in polygons
        ]
    for polygon in polygons:
        x0, y0 = np.concatenate(polygon).T
        x1, y1 = np.concatenate([np.roll(ring, -1, axis=0) for ring in polygon]).T
        for row in np.flatnonzero((y >= y0.min()) & (y < y0.max())):
            # A point is inside if an odd number of edges cross its row to the west of it.
            cut = (y0 <= y[row]) != (y1 <= y[row])
            crossings = x0[cut] + (y[row] - y0[cut]) * (x1[cut] - x0[cut]) / (y1[cut] - y0[cut])
            mask[:, row] |= np.searchsorted(np.sort(crossings), x, side="right") % 2 == 1
    return mask


def rasterise(outline: Outline, shape: Shape | None, box: dict[str, Any]) -> Raster:
    """Lay a grid over the polygons. Their bounds stand in for whatever part of the box is not given."""
    path = outline.path
    if part := outline.part:
        raise InputError(f"{path} has no layer {part!r}. Leave out ':{part}', or name a layer that it has.")
    if (shape is None and box["spacing"] is None) or (shape is not None and len(shape) != 2):
        raise InputError(f"{path} holds polygons, which have no cells. Give shape (two sizes) or spacing.")
    low, high = outline.bounds()
    corner = Grid((1, 1), origin=low if box["origin"] is None else box["origin"]).origin
    if (high <= corner).any():
        raise InputError(f"The polygons of {path} cover no area north-east of {corner}. Check origin.")
    sides = high - corner if box["extent"] is None else box["extent"]
    if shape is None:
        counts = np.divide(Grid((1, 1), sides).extent, Grid((1, 1), spacing=box["spacing"]).spacing)
        # The factor keeps round-off from adding a cell where the spacing divides the side exactly.
        shape = check_shape(np.ceil(counts * (1 - 1e-12)).tolist())
    require_room_for(path, 4 * math.prod(shape))
    grid = Grid(
        shape, sides if box["spacing"] is None else box["extent"], spacing=box["spacing"], origin=corner
    )
    if not (mask := cover(outline.polygons, grid)).any():
        raise InputError(
            f"The polygons of {path} measure {high[0] - low[0]:g} x {high[1] - low[1]:g}, and hold the "
            f"centre of no cell of size {grid.spacing}. Give a smaller spacing, in their own unit."
        )
    return Raster(mask, grid.spacing, grid.origin, crs=outline.crs)


def polygon_values(outline: Outline, grid: Domain, name: str) -> Raster:
    """Each feature's number on the cells that it covers, and NaN elsewhere. Later features lie on top.

    A model's own cells are judged by their true centres, in every layer.
    """
    path = outline.path
    content = outline.content
    box = grid.plain_box()
    if grid.ndim < 2 or (box and grid.ndim > 2):
        raise InputError(
            f"{path} holds polygons, but the grid has {format_shape(grid.shape)} cells. They need a 2-D "
            "grid, or a file for each layer."
        )
    features = list(filter(_is_area, content.get("features", [content])))
    key = _property(path, features, name, outline.part)
    values = np.full(grid.shape, np.nan)
    covered = partial(cover, grid=box) if box else _centres_within(grid)
    for feature in features:
        values[covered(_polygons(feature))] = feature["properties"][key]
    if np.isnan(values).all():
        theirs, ours = ([corner[:2].tolist() for corner in each.bounds()] for each in (outline, grid))
        warn(
            f"The polygons of {path} cover no cell. They reach from {theirs[0]} to {theirs[1]}, and the grid "
            f"from {ours[0]} to {ours[1]}. Check that both are in one coordinate system."
        )
    return Raster(values, crs=outline.crs)


def _centres_within(grid: Domain) -> Callable[[list[Polygon]], np.ndarray]:
    """A function like `cover`, for cells that need not lie in rows."""
    points = grid.points()[..., :2].reshape(-1, 2)
    order = np.argsort(points[:, 1])  # so that the centres beside an edge are a slice
    x, y = points[order].T

    def within(polygons: list[Polygon]) -> np.ndarray:
        found = np.zeros(len(points), dtype=bool)
        for polygon in polygons:
            odd = np.zeros(len(points), dtype=bool)
            ends = np.concatenate([np.roll(ring, -1, axis=0) for ring in polygon])
            for (x0, y0), (x1, y1) in zip(np.concatenate(polygon), ends, strict=True):
                rows = slice(*np.searchsorted(y, sorted((y0, y1))))
                odd[rows] ^= x0 + (y[rows] - y0) * (x1 - x0) / (y1 - y0) <= x[rows]
            found[order[odd]] = True
        return found.reshape(grid.shape)

    return within


def _is_area(feature: dict | None) -> bool:
    geometry = (feature or {}).get("geometry") or {}
    return "polygon" in str(geometry.get("type")).lower()


def _property(path: Path, features: list[dict], name: str, asked: str) -> str:
    """The property to use: the one asked for, the one called `name`, or else the only numeric one."""
    tables = [table if isinstance(table := feature.get("properties"), dict) else {} for feature in features]
    keys = [
        key
        for key in (tables[0] if tables else ())
        if all(type(table.get(key)) in (int, float) for table in tables)
    ]
    wanted = name.removesuffix("s")
    names = (asked.lower(),) if asked else (name, wanted)
    chosen = [key for key in keys if key.lower() in names] or ([] if asked else keys)
    if len(chosen) != 1:
        raise InputError(
            f"The features of {path} share {'the numbers ' + ' and '.join(keys) if keys else 'no number'}. "
            f"Give each a numeric property called {asked or wanted!r}, or name one, as in {path}:NAME."
        )
    return chosen[0]


def _polygons(node: Any) -> list[Polygon]:
    """Every polygon in a GeoJSON object, at any depth."""
    node = {key.lower(): value for key, value in node.items()}
    kind = node["type"].strip().lower()
    own = (
        [node["coordinates"]] if kind == "polygon" else node["coordinates"] if kind == "multipolygon" else []
    )
    children = [node.get("geometry"), *node.get("features", []), *node.get("geometries", [])]
    nested = [polygon for child in children if child is not None for polygon in _polygons(child)]
    return [[_ring(ring) for ring in rings] for rings in own if rings] + nested


def _ring(positions: list[Any]) -> np.ndarray:
    ring = np.array([position[:2] for position in positions], dtype=float)
    if ring.shape[1:] != (2,) or len(ring) < 3 or not np.isfinite(ring).all():
        raise ValueError("not a ring")
    return ring
