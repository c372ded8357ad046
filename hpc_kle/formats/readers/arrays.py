"""Arrays of numbers that have no header: masks and fields such as IBOUND, and files of coefficients."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from statistics import mode

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.formats.npy import read_npy
from hpc_kle.formats.raster import Raster, Shape, format_shape, from_map
from hpc_kle.formats.text import (
    Numbers,
    Row,
    content_lines,
    has_words,
    is_value,
    read_text,
    split_fields,
    to_number,
)
from hpc_kle.grid import check_shape

_FORTRAN_FORMAT = re.compile(r"\((free|\d*[ifeg]s?\d[\d.]*)\)", re.IGNORECASE)
_MULTIPLIER = re.compile(
    r"^[ \t]*(?:INTERNAL(?:[ \t]+FACTOR)?|\d+(?=.*\())[ \t]+([-+.\d][-+.\dED]*)", re.I | re.M
)
_ECLIPSE_NAME = re.compile(r"(act|fip|sat|eql|pvt|flux|mult)num|perm[xyz]|\.(grdecl|inc)$", re.IGNORECASE)
_WRAPS = (*range(2, 21), 25, 30, 40, 50)  # how many values programs put on a line
_TALL = 3  # Rows are probably wrapped if a file has this many times more lines than columns.
_FEW = 12  # For that, the file must also have at least this many lines.
ORDERS = ("map", "eclipse")
_MOST_TITLES = 100
_COORDINATES = {"x", "y", "i", "j", "row", "col", "column", "lon", "lat", "easting", "northing"}


def read_array(
    path: Path,
    text: str,
    shape: Shape | None,
    order: str | None = None,
    misfit: Callable[[int], str] | None = None,
) -> Raster:
    """The array in `text`. `shape` tells where wrapped rows and layers end.

    The first row is north, or south if `order` is "eclipse". The first layer is the top in both. If the
    shape is a grid's and not the user's, `misfit` gives the end of the message on a wrong number of values.
    """
    numbers = _parse(path, text, shape)
    found = _own_shape(numbers)
    if order is None and _ECLIPSE_NAME.search(f"{text.lstrip()[:20]} {path.name}"):
        warn(
            f"{path} is named like an Eclipse array, whose first row is south, but is read as a map, whose "
            'first row is north. Give order="eclipse", or order="map" to confirm.'
        )
    if shape is not None:
        # Eclipse breaks its lines anywhere.
        _check_fit(numbers, (numbers.count, 1) if order == "eclipse" else found, shape, misfit)
    elif found is None:
        raise InputError(
            f"{describe_odd_row(numbers)} Correct it or, if rows are wrapped over lines, give shape "
            "(columns, rows)."
        )
    else:
        shape = _likely_shape(numbers, found, order)
    values = numbers.values().reshape(shape[::-1]) * _multiplier(text, numbers)
    values = from_map(values)
    return Raster(np.flip(values, 1) if order == "eclipse" and values.ndim > 1 else values)


def is_one_array(path: Path, text: str, shape: Shape | None) -> bool:
    """Whether `text` holds the rows of one array, and no other numbers."""
    try:
        numbers = _parse(path, text, shape)
    except InputError:
        return False
    return numbers.count == math.prod(shape) if shape else _own_shape(numbers) is not None


def _multiplier(text: str, numbers: Numbers) -> float:
    """The factor on MODFLOW's control line above the data. As in MODFLOW-2005, 0 means none."""
    above = text.split("\n", numbers.lines[0] - 1)[:-1]
    controls = (line for line in above if "INTERNAL" in line.upper() or _FORTRAN_FORMAT.search(line))
    match = _MULTIPLIER.search("\n".join(controls))
    return (to_number(match[1]) if match else 1) or 1


def _likely_shape(numbers: Numbers, found: Shape, order: str | None) -> Shape:
    """The shape that the lines show, with a warning if they may well be wrapped rows or several layers."""
    path = numbers.path
    columns, rows = found
    starts = np.flatnonzero(np.diff(numbers.lines, prepend=-1) > 1)  # the lines that follow a gap
    blocks = np.diff(starts, append=len(numbers.lines))
    unwrapped = len(numbers.lines) == rows
    if unwrapped and len(blocks) > 1 and (blocks == blocks[0]).all() and blocks[0] > 1:
        layered = (columns, int(blocks[0]), len(blocks))
        if order == "eclipse":
            return check_shape(layered)
        warn(
            f"{path} has {len(blocks)} blocks of {blocks[0]} lines, read as {format_shape(found)} cells. "
            f"Give shape: {layered} if they are layers, {(columns * layered[1], layered[2])} if they are "
            f"wrapped rows, or {found} to confirm."
        )
    elif unwrapped and columns in _WRAPS and rows >= max(_TALL * columns, _FEW):
        warn(
            f"{path} has {rows} lines of {columns} values, read as {format_shape(found)} cells. They may be "
            f"longer rows that are wrapped, or several layers. Give shape; {found} confirms it."
        )
    return check_shape(tuple(n for n in found if n > 1) or (1,))


def _parse(path: Path, text: str, shape: Shape | None = None) -> Numbers:
    """The numbers of a table, less its title, labels and empty margins."""
    return _numbers(path, [row for row in split_fields(content_lines(text)) if row[1]], shape)


def _numbers(path: Path, rows: list[Row], shape: Shape | None) -> Numbers:
    titles = _count_titles(rows)
    header = rows[titles - 1] if titles else (0, [])
    rows = rows[titles:]
    coordinates = _COORDINATES.intersection(field.lower() for field in header[1])
    if len(coordinates) >= 2 and rows and len(header[1]) == len(rows[0][1]):
        raise InputError(
            f"{path}, line {header[0]}: this is a list of points. Save the values alone: one line per "
            "row of cells or, for cells that are not in rows, one value per cell in the model's order."
        )
    rows = _without_labels(path, _without_margins(path, rows, shape), header[1])
    if not rows:
        raise InputError(f"{path} holds no array of numbers. Check that it is the right file.")
    words = [fields[0] for _, fields in rows if len(fields) == 1 and fields[0].isdigit()]
    if len(words) == len(rows) and any(len(word) > 6 or re.match("0.", word) for word in words):
        # Each line is one run of digits, long or with a leading zero: Fortran's I1, a digit for each cell.
        rows = [(line, list(fields[0])) for line, fields in rows]
    return Numbers(path, rows)


def describe_odd_row(numbers: Numbers) -> str:
    """A sentence on the first row that is not as long as most, or nothing if all are."""
    usual = mode(numbers.widths or [0])
    for line, width in zip(numbers.lines, numbers.widths, strict=True):
        if width != usual:
            return f"{numbers.path}, line {line}: {width} values, where other lines have {usual}."
    return ""


def _count_titles(rows: list[Row]) -> int:
    """How many rows precede the data.

    A row is a title if it is mostly words, has a word and another width than the data, or holds a Fortran
    format. A row of data with one typing error is thus kept, and the error is reported later.
    """
    filled = [[field for field in fields if field] for _, fields in rows[:_MOST_TITLES]]
    width = next((len(fields) for fields in filled if fields and not has_words(fields)), None)
    titles = 0
    for index, fields in enumerate(filled):
        if not fields:
            continue
        line = " ".join(fields)
        words = sum(not is_value(field) for field in fields)
        prose = len(fields) != width and re.search(r"[^\W\d]{3}", line)
        if not has_words(fields) or not (2 * words > len(fields) or prose or _FORTRAN_FORMAT.search(line)):
            break
        titles = index + 1
    return titles


def _without_margins(path: Path, rows: list[Row], shape: Shape | None) -> list[Row]:
    """Empty fields around a full block are a spreadsheet's margins; any others are cells with no data."""
    if all(all(fields) for _, fields in rows):
        return rows
    if shape and len(rows) * len(rows[0][1]) == math.prod(shape) and len(rows[0][1]) == shape[0]:
        return rows
    block = [(line, fields) for line, fields in rows if any(fields)]
    filled = [[column for column, field in enumerate(fields) if field] for _, fields in block]
    solid = all(columns == list(range(filled[0][0], columns[-1] + 1)) for columns in filled)
    # If all lines have the same number of fields, their values must also end in the same column. Otherwise
    # the empty fields at their ends are cells with no data, and not a margin.
    if solid and (len({len(fields) for _, fields in block}) > 1 or len({c[-1] for c in filled}) <= 1):
        block = [(line, [field for field in fields if field]) for line, fields in block]
        # A spreadsheet's margins look just like rows and columns of inactive cells.
        if block and shape is None:
            warn(f"{path}: empty rows and columns are left out. Give shape, to say whether they are cells.")
        return block
    gaps = [line for line, fields in rows if not all(fields)]
    if not (counts_up(rows[0][1][1:]) and gaps == [rows[0][0]]):
        warn(f"{path}, line {gaps[0]}: empty fields are read as cells with no data.")
    return rows


def read_coefficients(path: Path, n_modes: int, rows: list[Row] | None = None) -> np.ndarray:
    """The (n, n_modes) array in a .npy or text file: a row for each field, or one field as a column.

    `rows` are the text's fields, if the caller has split it already.
    """
    if path.suffix.lower() == ".npy":
        xi = read_npy(path)
    else:
        rows = split_fields(content_lines(read_text(path))) if rows is None else rows
        numbers = _parse_coefficients(path, rows, n_modes)
        if odd := describe_odd_row(numbers):
            raise InputError(f"{odd} Give one line of {n_modes} coefficients for each field.")
        xi = numbers.values().reshape(len(numbers.widths), -1)
    if xi.shape in ((n_modes,), (n_modes, 1)):
        xi = xi.reshape(1, n_modes)
    if xi.shape[1:] != (n_modes,):
        raise InputError(
            f"{path} holds an array of shape {xi.shape}, but each row needs {n_modes} coefficients, one for "
            "each mode. To use fewer modes, give --modes."
        )
    if not (np.isfinite(xi.min()) and np.isfinite(xi.max())):
        row = np.argmin(np.isfinite(xi).all(axis=1)) + 1
        raise InputError(f"{path}: row {row} of the coefficients has a gap, NaN or infinity. Correct it.")
    return xi


def _parse_coefficients(path: Path, rows: list[Row], width: int) -> Numbers:
    """The numbers of a table with `width` of them in each row, less its header and its columns of text."""
    rows = [row for row in rows if any(row[1])]
    if width > 1 and rows[1:] and rows[0][1][-width:] == list(map(str, range(width))):
        rows[0] = (rows[0][0], [*rows[0][1][:-width], *["name"] * width])  # as pandas numbers its columns
    elif width > 1 and rows[1:] and rows[0][1] == list(map(str, range(1, width + 1))):
        warn(f"{path}, line {rows[0][0]} counts 1, 2, ... and is read as data. Remove it if it is a header.")
    elif width == 1 and rows[1:] and rows[0][1] == ["0"]:
        warn(f"{path}, line {rows[0][0]}: the 0 is read as data. Remove it if it is the header of pandas.")
    data = [fields for _, fields in rows if sum(bool(field) and is_value(field) for field in fields) >= width]
    names = {at for at, column in enumerate(zip(*data, strict=False)) if not any(map(is_value, column))}
    # Leave out the columns that hold no number, in the rows that have enough numbers without them.
    rows = [(line, [field for at, field in enumerate(fields) if at not in names]) for line, fields in rows]
    return _numbers(path, [row for row in rows if row[1]], (width, len(data) or 1))


def counts_up(fields: list[str]) -> bool:
    """Whether the fields are 0, 1, 2, ... or 1, 2, 3, ..."""
    first = to_number(fields[0]) if fields else None
    return first in (0, 1) and all(to_number(field) == first + i for i, field in enumerate(fields))


def _without_labels(path: Path, rows: list[Row], header: list[str]) -> list[Row]:
    """Drop the row and column numbers that pandas and R write around an empty corner. Refuse any others."""
    if len(rows) < 2 or len(rows[0][1]) < 2:
        return rows
    top = rows[0][1]
    left = [fields[0] for _, fields in rows]
    if not top[0] and counts_up(top[1:]) and counts_up(left[1:]):
        return [(line, fields[1:]) for line, fields in rows[1:]]
    if len(header) == len(top) and not header[0] and counts_up(left):
        return [(line, fields[1:]) for line, fields in rows]
    for labels, beside, what in (
        (top, rows[1][1], "row"),
        (left, [fields[min(1, len(fields) - 1)] for _, fields in rows], "column"),
    ):
        # 1, 2, 3, ... could be data. It is taken for labels only if the row or column beside it is of
        # another kind: it repeats a value, or holds something other than whole numbers.
        unlike = len(set(beside)) < len(beside) > 3 or not all(field.isdigit() for field in beside)
        if len(labels) > 2 and "".join(labels).isdigit() and counts_up(labels) and unlike:
            raise InputError(
                f"{path}, line {rows[0][0]}: the first {what} counts {', '.join(labels[:3])}, ... and looks "
                "like labels, not data. Save the array without them."
            )
    return rows


def _own_shape(numbers: Numbers) -> Shape | None:
    """(columns, rows) if all lines are equally long, or if each row is some full lines and a short one."""
    widths = numbers.widths
    if len(set(widths)) == 1:
        return widths[0], len(widths)
    row = widths[: next(index for index, width in enumerate(widths) if width != widths[0]) + 1]
    n_rows = len(widths) // len(row)
    if row[-1] < row[0] and n_rows > 1 and widths == row * n_rows:
        return sum(row), n_rows
    return None


def _check_fit(
    numbers: Numbers, found: Shape | None, shape: Shape, misfit: Callable[[int], str] | None
) -> None:
    """Refuse a `shape` that has another number of cells, or whose rows would end inside the file's."""
    path = numbers.path
    wanted = format_shape(shape)
    holds = f"{format_shape(found)} values (columns x rows)" if found else f"{numbers.count} values"
    problem = f"{path} holds {holds}, but shape is {wanted}."
    if numbers.count != math.prod(shape):
        odd = "" if found else f" {describe_odd_row(numbers)}"
        if misfit:
            raise InputError(f"{path} holds {numbers.count} values, but {misfit(numbers.count)}{odd}")
        raise InputError(f"{problem}{odd} Correct shape, or leave it out.")
    if found is None:
        # Rows may be wrapped anywhere, as FloPy does. But if there are exactly as many lines as rows, the
        # file is not wrapped, and its uneven lines are a mistake.
        if len(numbers.widths) == numbers.count // shape[0]:
            raise InputError(f"{describe_odd_row(numbers)} That does not fit shape {wanted}. Correct it.")
    elif found[0] != shape[0] and 1 not in found:
        swapped = len(shape) > 1 and found[0] == shape[1]
        broken = len(set(numbers.widths)) > 1 or shape[0] % found[0] or len(shape) == 1
        if misfit and (swapped or broken):
            raise InputError(
                f"{path} holds {holds}, but the grid has {wanted} cells. Write each row of {shape[0]} values "
                f"on a line of its own{': the array may be transposed' if swapped else ''}."
            )
        if swapped:
            raise InputError(
                f"{problem} shape is (x, y), that is (columns, rows): swap the two. If the rows really are "
                f"wrapped, add an ESRI header (ncols {shape[0]}, nrows {shape[1]}, cellsize)."
            )
        if broken:
            raise InputError(f"{problem} Correct shape, or leave it out.")
