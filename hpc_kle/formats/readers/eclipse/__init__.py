"""Eclipse decks, keyword files (GRDECL) and EGRID files. I runs along x, J along y, and K down from the top.

`keywords` reads the arrays that a file states once and plainly. For any other file it starts `opm_process`,
in which OPM's parser reads it. `geometry` finds the cells from the keywords.
"""

import math
import re
from pathlib import Path

import numpy as np

from hpc_kle.errors import InputError, integer, warn
from hpc_kle.formats.raster import Raster, Shape, Wanted, format_shape
from hpc_kle.formats.readers.cells import equal_cells
from hpc_kle.formats.readers.eclipse.geometry import GEOMETRY, UNITS, from_deck, read_cells
from hpc_kle.formats.readers.eclipse.keywords import Deck, Parsed
from hpc_kle.formats.text import require_room_for, to_number
from hpc_kle.grid import check_shape

BINARY = (".egrid", ".fegrid", ".bgrdecl")
_SUFFIXES = (".grdecl", ".data", ".inc")
_OF_GRID = re.compile(r"^[ \t]*(ACTNUM|RUNSPEC|DIMENS|SPECGRID|INCLUDE(?=\s*$))\b", re.I | re.M)
# A keyword stands alone on its line, and its numbers follow.
_KEYWORD = re.compile(r"^[ \t]*([A-Za-z]\w*)[ \t]*$(?=\s*[-+.\d])", re.MULTILINE)
_NOT_VALUES = {*GEOMETRY, "SPECGRID", "DIMENS", "COORDSYS", "GDORIENT", "PINCH", "MINPV", "ACTNUM"}
_CAVEATS = {
    "RADIAL": "is a radial grid, and is read as a box. For true distances, make an hk.Mesh of its centres",
    "DUALPORO": "has dual porosity: the lower half of the layers are the fractures, not deeper rock",
    "ADDZCORN": "moves corners with ADDZCORN, which is not followed. Give the EGRID file of a run",
    "EQLZCORN": "moves corners with EQLZCORN, which is not followed. Give the EGRID file of a run",
    "CARFIN": "has local refinements, which are left out. To fill them, resample the fields to their centres",
}


def recognises(path: Path, text: str, *, any_keyword: bool) -> bool:
    """Whether the file has the keywords of a grid. With `any_keyword`, that of one property is enough."""
    suffix = path.suffix.lower()
    closed = "/" in text
    if suffix == ".grdecl" or ((closed or suffix in _SUFFIXES) and _OF_GRID.search(text)):
        return True
    return any_keyword and closed and suffix in _SUFFIXES and bool(_KEYWORD.search(Deck(path, text).text))


def read(path: Path, text: str | None, name: str, wanted: Wanted) -> Raster:
    """ACTNUM or the array `name`, with the cells unless the user has a grid. An EGRID file has no `text`.

    A cell size that the user gives replaces the file's, if those are uneven or cannot be read.
    """
    shape = wanted.shape
    if wanted.grid:
        name = name.upper() or _only_array(path, text)
        return Raster(_values(_open(path, text, ["DIMENS", name], shape), name, shape))
    name = name.upper() or "ACTNUM"
    sized = wanted.sized
    names = ["DIMENS", name, *GEOMETRY, *UNITS, *_CAVEATS]
    deck = _open(path, text, names, shape)
    if isinstance(deck, Deck) and not deck.is_plain("|".join(GEOMETRY)):
        if sized:  # The grid must not depend on whether OPM is installed.
            warn(
                f"The cells of {path} are not read, since spacing or extent is given. Points count "
                "in the box that you gave. To have them find the deck's own cells, leave that out."
            )
            return Raster(_values(deck, name, shape))
        try:
            deck = Parsed(path, deck, names, shape)
        except InputError as error:
            raise _with_remedy(error) from None
    values = _values(deck, name, shape)
    for keyword in filter(deck.has, _CAVEATS):
        warn(f"{path} {_CAVEATS[keyword]}.")
    mask = np.nan_to_num(values) != 0
    try:
        with np.errstate(all="ignore"):  # sizes that are not finite are refused
            cells, geometry = read_cells(deck, mask, wanted)
            if wanted.distances and geometry:
                return Raster(values, rotation=cells.rotation, geometry=geometry, is_mesh=True)
            spacing, origin, uneven = equal_cells(path, cells, mask)
    except InputError as error:
        if sized:
            return Raster(values)
        raise _with_remedy(error) from None
    if uneven and sized:
        return Raster(values, (), cells.corner if cells.rotation else (), cells.rotation, geometry=geometry)
    if in_plan := uneven.strip("z"):
        warn(
            f"{path} is an uneven grid: its cells differ in size along {' and '.join(in_plan)}. Points find "
            f"their true cells, but distances count as if all were {spacing[0]:g} x {spacing[1]:g}. For true "
            "distances, use read_mesh or give distances."
        )
    return Raster(values, spacing, origin, cells.rotation, geometry=geometry)


def _only_array(path: Path, text: str | None) -> str:
    """The name of the one array that is no part of the geometry. If there is none, it is ACTNUM."""
    found = [word.upper() for word in _KEYWORD.findall(Deck(path, text or "", r"\w+").text)]
    found = list(dict.fromkeys(word for word in found if word not in _NOT_VALUES))
    if found[1:] or text is None or re.search(r"^[ \t]*(RUNSPEC|INCLUDE)\b", text, re.MULTILINE):
        holds = " and ".join(found) if 1 < len(found) < 6 else "a whole model"
        raise InputError(f"{path} holds {holds}. Name the array that you mean, as in {path}:FIPNUM.")
    return found[0] if found else "ACTNUM"


def _with_remedy(error: InputError) -> InputError:
    return type(error)(f"{error} To read the mask without the file's cell sizes, give spacing.")


def _open(path: Path, text: str | None, names: list[str], shape: Shape | None) -> Deck | Parsed:
    """The file's keywords. OPM reads them only if the array `names[1]` or the size is not stated plainly."""
    name = re.escape(names[1])
    if text is None:
        return Parsed(path, None, names, shape)
    deck = Deck(path, text, "" if name == "ACTNUM" else name)
    stated = deck.rows("SPECGRID") or deck.rows("DIMENS")
    plain = deck.is_plain(name) and (stated or deck.is_plain("SPECGRID|DIMENS"))
    if plain and deck.missing and not deck.rows(names[1]):
        raise InputError(f"{path} includes {deck.missing[0]}, which does not exist. Put it there.")
    found = deck if plain else Parsed(path, deck, names, shape)
    if deck.missing and (plain or name != "ACTNUM"):
        changed = "the grid" if name == "ACTNUM" else names[1]
        warn(
            f"{path} includes {deck.missing[0]}, which does not exist. Put it there if it changes {changed}."
        )
    return found


def _values(deck: Deck | Parsed, name: str, shape: Shape | None) -> np.ndarray:
    """An array as (x, y, z). `shape` serves only if the deck does not state its dimensions."""
    stated = _dimensions(deck)
    if stated is None and shape is None:
        count = f"{deck.numbers(name).count} {name} values, but " if isinstance(deck, Deck) else ""
        raise InputError(f"{deck.path} has {count}no SPECGRID or DIMENS. Give shape (NX, NY, NZ).")
    nx, ny, nz = full = (*(stated or shape or ()), 1, 1)[:3]
    try:
        values = deck.array(name, math.prod(full))
    except InputError as error:
        remedy = "Correct the file." if stated else "Correct shape."
        raise InputError(f"{error} Its size is {format_shape(full)}. {remedy}") from None
    if values is None:
        if name != "ACTNUM" or stated is None:
            where = (
                "it, or in the INIT file beside it" if deck.path.suffix.lower().endswith("egrid") else "it"
            )
            raise InputError(f"{deck.path} has no {name}. Name an array that is set in {where}.")
        require_room_for(deck.path, 24 * math.prod(full))
        values = np.ones(math.prod(full))
    return from_deck(values.reshape(nz, ny, nx))


def _dimensions(deck: Deck | Parsed) -> Shape | None:
    keyword = "SPECGRID" if deck.words("SPECGRID") else "DIMENS"
    if not (words := deck.words(keyword)):
        return None
    try:
        return check_shape(tuple(integer("A grid size", to_number(word)) for word in [*words, "?", "?"][:3]))
    except InputError as error:
        raise InputError(f"{deck.where(keyword)}: {error}") from None
