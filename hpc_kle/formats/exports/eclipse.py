"""Writing Eclipse keyword files (GRDECL). I runs along x, J along y, and K down from the top."""

import math
import re
from pathlib import Path
from typing import TextIO

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.geometry.base import Geometry, ends
from hpc_kle.geometry.coordinates import axis_directions
from hpc_kle.geometry.corner_points import CornerPoints
from hpc_kle.grid import Grid

# The keywords that hold a number for each cell. Those of regions hold whole numbers.
_REGIONS = re.compile(r"(ACT|EQL|FLUX|IMB|MISC|MULT|OPER|PVT|ROCK|SAT|END|PLMIX)NUM|FIP\w{1,5}")
_PROPERTIES = re.compile(
    r"PERM([XYZR]|THT|XY|YZ|ZX)|PORO|PORV|NTG|MULT[XYZ]-?|MULTPV|MINPVV|TRAN[XYZ]|D[XYZ]|TOPS|DEPTH|"
    r"PRESSURE|SWAT|SGAS|SOIL|RS|RV|PBUB|PDEW|TEMPI|SWATINIT|THCONR|THCROCK|HEATCR|DISPERC|"
    r"I?(S[WG](L|U|CR)|SO[WG]CR|KR[WGO]R?|KROR[WG]|PC[WG])"
)
_UNITS = {"metres": ("METRES", 1.0), "feet": ("FEET", 0.3048), "centimetres": ("CM", 0.01)}


def choose_keyword(name: str | None) -> str:
    """The keyword for the user's `name`, or for none. It warns of one that a simulator may not expect."""
    keyword = "PERMX" if name is None else name.upper()
    if name is None:
        doubt = "No name was given, so the GRDECL keyword is PERMX."
    elif not (_PROPERTIES.fullmatch(keyword) or _REGIONS.fullmatch(keyword)):
        doubt = (
            f"{keyword} is not among the usual keywords of cell properties, so a simulator may stop at it."
        )
    else:
        return keyword
    warn(f"{doubt} Say what the values are with --name (name= in Python), such as PERMX, PORO or NTG.")
    return keyword


def write_property(path: Path, keyword: str, values: np.ndarray) -> None:
    """One keyword with the 3-D `values`, to INCLUDE in a deck."""
    if _REGIONS.fullmatch(keyword) and (values != np.rint(values)).any():
        raise InputError(
            f"{keyword} holds whole numbers, but these are not. Round them, or use another name."
        )
    with path.open("w", encoding="ascii") as file:
        _write_record(file, keyword, values[:, :, ::-1].T)


def write_grid(path: Path, grid: Grid) -> None:
    """A corner-point grid with its ACTNUM. Axes that `grid` lacks get one cell of size 1."""
    nx, ny, nz = shape = (*grid.shape, 1, 1)[:3]
    origin = (*grid.origin, 0.0, 0.0)[:3]
    spacing = (*grid.spacing, 1.0, 1.0)[:3]
    if grid.rotation:  # COORD then counts from the grid's corner, and MAPAXES places it
        origin = (0.0, 0.0, origin[2])
    x, y, z = (start + step * np.arange(n + 1) for start, step, n in zip(origin, spacing, shape, strict=True))
    depth = 0.0 - z[::-1]
    x, y = np.meshgrid(x, y)
    with path.open("w", encoding="ascii") as file:
        if grid.rotation:
            _write_record(file, "MAPAXES", _map_axes(grid), digits=14)
        file.write(f"SPECGRID\n{nx} {ny} {nz} 1 F /\n\n")
        pillars = np.stack(np.broadcast_arrays(x, y, depth[0], x, y, depth[-1]), axis=-1)
        _write_record(file, "COORD", pillars, digits=14)
        faces = "".join(f"{4 * nx * ny}*{value:.14g}\n" for value in np.repeat(depth, 2)[1:-1])
        file.write(f"ZCORN\n{faces}/\n\n")
        _write_record(file, "ACTNUM", grid.mask.reshape(shape)[:, :, ::-1].T.astype(int))


def write_true_grid(path: Path, geometry: Geometry, mask: np.ndarray) -> None:
    """A structured model's true cells as a corner-point grid, with its ACTNUM."""
    nx, ny, nz = geometry.shape
    place = geometry.placement
    deck = (
        (geometry.coord, geometry.zcorn) if isinstance(geometry, CornerPoints) else _upright_pillars(geometry)
    )
    with path.open("w", encoding="ascii") as file:
        if place.unit in _UNITS:
            word, metres = _UNITS[place.unit]
            for name, length in _UNITS.values():
                if math.isclose(length * place.factor, metres, rel_tol=1e-5):
                    file.write(f"MAPUNITS\n'{name}' /\n\n")
            file.write(f"GRIDUNIT\n'{word}' /\n\n")
        _write_record(file, "MAPAXES", place.to_map(np.array([(0, 1e3), (0, 0), (1e3, 0)])), digits=14)
        file.write(f"SPECGRID\n{nx} {ny} {nz} 1 F /\n\n")
        for keyword, values in zip(("COORD", "ZCORN"), deck, strict=True):
            _write_record(file, keyword, np.nan_to_num(values), digits=14)
        _write_record(file, "ACTNUM", mask.reshape(geometry.shape)[:, :, ::-1].T.astype(int))


def _upright_pillars(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """COORD and ZCORN for layers of boxes. A plan without elevations gets one layer, 1 thick."""
    nx, ny, nz = geometry.shape
    spans = geometry.measured(ends).reshape(nx, ny, nz, 2, -1)
    x = np.append(spans[:, 0, 0, 0, 0], spans[-1, 0, 0, 1, 0])
    y = np.append(spans[0, :, 0, 0, 1], spans[0, -1, 0, 1, 1])
    z = spans[..., 2] if geometry.ndim == 3 else np.broadcast_to([0.0, 1.0], spans.shape[:4])
    depths = 0.0 - z[:, :, ::-1, ::-1].transpose(2, 3, 1, 0)
    x, y = np.meshgrid(x, y)
    top = np.nanmin(depths)
    base = np.nanmax(depths)
    return np.stack(np.broadcast_arrays(x, y, top, x, y, base), axis=-1), depths.repeat(2, 2).repeat(2, 3)


def _map_axes(grid: Grid) -> np.ndarray:
    """A point on the grid's y axis, its corner, and a point on its x axis."""
    along_x, along_y = max(grid.extent[:2]) * axis_directions(grid)[:2, :2].T
    return np.array([along_y, (0.0, 0.0), along_x]) + grid.origin[:2]


def _write_record(file: TextIO, keyword: str, values: np.ndarray, digits: int = 10) -> None:
    # Eclipse reads only the first 132 columns of a line, so each line gets six values.
    flat = values.ravel()
    full = flat.size - flat.size % 6
    file.write(f"{keyword}\n")
    np.savetxt(file, flat[:full].reshape(-1, 6), fmt=f"%.{digits}g")
    file.write("".join(f"{value:.{digits}g} " for value in flat[full:]) + "/\n\n")
