"""Files of coefficients: bare tables of numbers, and the named parameters of PEST, pyEMU and ERT."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_kle.errors import InputError, listed, warn
from hpc_kle.formats.parameters import checked_prefix, coefficient_names, tail_name
from hpc_kle.formats.text import SUMMARY, Row, content_lines, read_text, split, split_fields, to_number

_PAR_HEADER = re.compile(r"\s*(single|double)\s+(no)?point\s*", re.IGNORECASE)
_MEMBER_HEADER = re.compile(
    r"(real(i[sz]ation)?s?|(ens(emble)?)?members?|iens)(name|id|no|nr|num(ber)?|index)?"
)
_INDEX_HEADERS = ("", "unnamed0", "index")  # what pandas and R write above the rows' labels
# A label is a whole number or a word. 1e-4 is neither.
_LABEL = re.compile(r"\d+(\.0+)?|(?!\d+[de][-+]?\d+$)\d*[^\W\d].*", re.IGNORECASE)
_LARGEST_TAIL = 2**53  # beyond this, floats skip whole numbers
_WHOLE = 1e-6  # how far from a whole number a program's round-off may have moved a tail's


class Members(NamedTuple):
    """The coefficients (n, m) of n fields. A file may also give their names, and their tails' numbers."""

    xi: np.ndarray
    names: list[str] | None = None
    tails: list[int] | None = None


class _Parameter(NamedTuple):
    """A name in lower case, and its value as text for each member, with the line that holds that."""

    name: str
    cells: list[tuple[int, str]]
    scale: float = 1.0
    offset: float = 0.0


def read_members(path: Path, n_modes: int, prefix: str | None = None, *, truncated: bool = False) -> Members:
    """The coefficients in a file, by name if it has any of their names, and otherwise by position.

    If the expansion was `truncated` on purpose, coefficients of further modes get no warning.
    """
    start = checked_prefix(prefix)
    if path.suffix.lower() in (".jcb", ".jco"):
        raise InputError(
            f"{path} is a binary matrix of PEST. Convert it to CSV, as with pyEMU's "
            "ParameterEnsemble.from_binary and to_csv."
        )
    text = "" if path.suffix.lower() == ".npy" else read_text(path)
    lines = content_lines(text)
    ours = re.compile(rf"{start}(\d{{4,}}|tail)")
    name = re.compile(rf"""(?:^|(?<=[\s,;:"'])){ours.pattern}(?=$|[\s,;="'])""", re.IGNORECASE)
    first = next((at for at, (_, line) in enumerate(lines) if name.search(line)), None)
    if first is None:
        if prefix is not None or (lines and _PAR_HEADER.fullmatch(lines[0][1])):
            raise InputError(
                f"{path} has no parameter {start}0000. Give the start of the coefficients' names as --prefix."
            )
        return _by_position(path, [row for row in split_fields(lines) if any(row[1])], n_modes)

    separator = _separator(lines[first][1], name)
    rows = [(number, split(line.replace("'", '"'), separator)) for number, line in lines]
    above = rows[:first]
    head = rows[first]
    below = [row for row in rows[first + 1 :] if any(row[1])]
    if len(head[1]) > 1 and ours.fullmatch(_name(head[1][0])) and to_number(head[1][1]) is not None:
        is_par = bool(_PAR_HEADER.fullmatch(lines[0][1]))
        own = [row for row in (head, *below) if ours.fullmatch(_name(row[1][0]))]
        members, parameters = _in_rows(path, above, own, is_par)
    else:
        members, parameters = _in_columns(path, head, below, ours, separator == " ")

    found = {each.name: each for each in parameters}
    if twice := [name for name, count in Counter(each.name for each in parameters).items() if count > 1]:
        raise InputError(f"{path} gives {listed(twice)} more than once. Remove all but one.")
    *wanted, following = coefficient_names(start, n_modes + 1)
    if missing := [name for name in wanted if name not in found]:
        raise InputError(
            f"{path} lacks {listed(missing)}, of the {n_modes} coefficients {wanted[0]} to {wanted[-1]}. Add "
            "what is missing, or give --modes to use fewer."
        )
    if following in found and not truncated:
        warn(f"{path} has {following}, but the expansion has only {n_modes} modes. Is it the right one?")
    xi = np.column_stack([_values(path, found[name]) for name in wanted])
    return Members(xi, members, _tails(path, tail) if (tail := found.get(tail_name(start))) else None)


def _name(field: str) -> str:
    """A parameter's name in lower case, without the group that ERT puts before a colon."""
    return field.lower().rpartition(":")[2]


def _separator(line: str, name: re.Pattern[str]) -> str:
    """What stands beside the first of our names on a line. A space stands for any white space."""
    match = name.search(line)
    assert match
    beside = line[match.end() :].lstrip("\"' \t")[:1] or line[: match.start()].rstrip("\"' \t")[-1:]
    return beside if beside in (",", ";", "=") else " "


def _in_rows(
    path: Path, above: list[Row], rows: list[Row], is_par: bool
) -> tuple[list[str] | None, list[_Parameter]]:
    """Parameters that each have a line: name and value, PEST's .par file, or a transposed ensemble."""
    width = len(rows[0][1])
    header = above[0][1] if above else []
    _check_width(path, rows, width)
    if is_par and width == 4:  # PEST multiplies a value by its scale and adds its offset, for the model
        factors = [_values(path, _Parameter(row[0], [(line, row[2]), (line, row[3])])) for line, row in rows]
        return None, [
            _Parameter(_name(row[0]), [(line, row[1])], *each)
            for (line, row), each in zip(rows, factors, strict=True)
        ]
    members = header[1:] if len(header) == width and to_number(header[0] or "name") is None else []
    is_ensemble = width > 2 and members and all(re.fullmatch(r"\d+|base", name.lower()) for name in members)
    if width > 2 and not is_ensemble:
        raise InputError(
            f"{path}, line {rows[0][0]}: {rows[0][1][0]} has {width - 1} values. Give a name and one value "
            "on each line, a PEST .par file, or a table with a column for each parameter."
        )
    parameters = [_Parameter(_name(row[0]), [(line, cell) for cell in row[1:]]) for line, row in rows]
    return members if is_ensemble else None, parameters


def _in_columns(
    path: Path, head: Row, rows: list[Row], ours: re.Pattern[str], spaced: bool
) -> tuple[list[str] | None, list[_Parameter]]:
    """Parameters that each have a column, below the header `head`."""
    if not rows:
        raise InputError(f"{path}, line {head[0]} names parameters, but no values follow. Add a row of them.")
    header = head[1]
    if spaced and len(rows[0][1]) == len(header) + 1 and not any(map(_is_member_header, header)):
        header = ["", *header]  # between spaces, the empty header over the rows' names cannot be seen
    names = [_name(field) for field in header]
    rows = _without_totals(path, header, rows)
    _check_width(path, rows, len(names))
    parameters = [
        _Parameter(name, [(line, row[at]) for line, row in rows])
        for at, name in enumerate(names)
        if ours.fullmatch(name)
    ]
    if (at := _member_column(header, rows)) is None:
        _warn_of_labels(path, rows, [at for at, name in enumerate(names) if not ours.fullmatch(name)])
    return None if at is None else _member_names(path, rows, at), parameters


def _by_position(path: Path, rows: list[Row], n_modes: int) -> Members:
    """The coefficients of a file that has none of their names. It may still name its members."""
    from hpc_kle.formats.readers.arrays import counts_up, read_coefficients

    if len(rows) < 2:
        return Members(read_coefficients(path, n_modes, rows))
    header = rows[0][1]
    below = _without_totals(path, header, rows[1:])
    fits = all(len(row) == len(header) for _, row in below)
    at = _member_column(header, below) if fits else None
    # The labels 1, 2, ... under an empty header are only R's row numbers, and those from 0 are pandas'.
    if at is None or (not header[at] and counts_up([row[at] for _, row in below])):
        xi = read_coefficients(path, n_modes, [rows[0], *below])
        if all(len(row) > n_modes for _, row in below):
            _warn_of_labels(path, [rows[0], *below][-len(xi) :], [0])
        return Members(xi)
    others = [(line, row[:at] + row[at + 1 :]) for line, row in (rows[0], *below)]
    xi = read_coefficients(path, n_modes, others)
    return Members(xi, _member_names(path, below, at) if len(xi) == len(below) else None)


def _key(header: str) -> str:
    return re.sub(r"[\W_]", "", header.lower())


def _is_member_header(header: str) -> bool:
    return bool(_MEMBER_HEADER.fullmatch(_key(header)))


def _member_column(header: list[str], rows: list[Row]) -> int | None:
    """The column of the members' names. A column of other numbers is a parameter, whatever its header."""
    columns = [at for at, field in enumerate(header) if _is_member_header(field)]
    columns += [0] if _key(header[0]) in _INDEX_HEADERS else []
    return next((at for at in columns if any(_LABEL.fullmatch(row[at]) for _, row in rows)), None)


def _member_names(path: Path, rows: list[Row], at: int) -> list[str]:
    for line, row in rows:
        if not row[at]:
            raise InputError(
                f"{path}, line {line} names no member. Name it, or remove it if it holds totals."
            )
    return [re.sub(r"^(\d+)\.0+$", r"\1", row[at]) for _, row in rows]


def _without_totals(path: Path, header: list[str], rows: list[Row]) -> list[Row]:
    """The rows, less those that are labelled with a word such as Total or Mean."""
    named = [at for at, field in enumerate(header) if _is_member_header(field)]
    totals = [
        line
        for line, row in rows
        if any(map(SUMMARY.fullmatch, [next(filter(None, row)), *(row[at] for at in named if at < len(row))]))
    ]
    if not 0 < len(totals) < len(rows):
        return rows
    warn(f"{path}: left out line {listed(totals)} as a summary. Rename it if it is a member.")
    return [row for row in rows if row[0] not in totals]


def _warn_of_labels(path: Path, rows: list[Row], columns: list[int]) -> None:
    """Warn if one of these columns seems to name the members, other than by their rows from 0."""
    for at in columns:
        labels = [row[at] for _, row in rows]
        distinct = len(set(labels)) == len(labels) > 1 and all(map(_LABEL.fullmatch, labels))
        if distinct and [to_number(label) for label in labels] != list(range(len(labels))):
            warn(
                f"{path}: the members are numbered by their rows, and not by column {at + 1}, which has "
                f"{listed(labels)}. If those are their names, give that column the header real_name."
            )
            return


def _check_width(path: Path, rows: list[Row], width: int) -> None:
    for line, row in rows:
        if len(row) != width:
            raise InputError(
                f"{path}, line {line} has {len(row)} fields, where {width} are expected. Correct it."
            )


def _values(path: Path, parameter: _Parameter) -> np.ndarray:
    values = np.array([to_number(cell) for _, cell in parameter.cells], float)
    if not (finite := np.isfinite(values)).all():
        line, cell = parameter.cells[finite.argmin()]
        raise InputError(f"{path}, line {line}: {parameter.name} is {cell!r}, but must be a finite number.")
    return values * parameter.scale + parameter.offset


def _tails(path: Path, parameter: _Parameter) -> list[int]:
    values = _values(path, parameter)
    whole = np.rint(values)
    if (bad := (np.abs(values - whole) > _WHOLE) | (whole < 0) | (whole > _LARGEST_TAIL)).any():
        raise InputError(
            f"{path}, line {parameter.cells[bad.argmax()][0]}: {parameter.name} is {values[bad][0]:g}, "
            "but must be a whole number from 0 on. It names a tail, so keep it fixed in the calibration."
        )
    return whole.astype(int).tolist()
