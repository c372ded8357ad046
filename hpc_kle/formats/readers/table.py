"""Tables with named columns, in CSV, GSLIB, RDB or RMS well files: their header, rows and numbers."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import dropwhile, islice
from pathlib import Path
from statistics import mode

import numpy as np

from hpc_kle.data import name_rows
from hpc_kle.errors import InputError, warn
from hpc_kle.formats import text as tokens
from hpc_kle.formats.text import SUMMARY, Line, Row, count_numbers, count_readings

_SAMPLE = 200  # how many lines are searched for the header
_WORKBOOKS = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_NO_VALUE = {"", "-", "--", "—", "na", "nan", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "nodata"}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # the mark may be decimal, or separate thousands
_UNIT = re.compile(r"[(\[].*[)\]]|[ck]?m|ft|feet|met(er|re)s?|deg(rees)?|-")
# An RMS well file starts with its version, the well's type, its name and place, and the number of logs.
_RMS_WELL = re.compile(
    r"1\.0\n[^\d\n].*\n.+(\s+[-+]?[\d.]+(e[-+]?\d+)?){2}\n(?P<logs>\d{1,3})$", re.IGNORECASE
)
_LIMIT = (
    "Only the value's column may hold a limit, and that must be a number, as in <0.01. If another column has "
    "the detection limits, name it with upper=."
)
_LIKE_A_LIMIT = re.compile(r".*[<>≤≥].*|n\.?d\b.*|bdl|[-+.,\de]+ *uj?", re.IGNORECASE)
RMS_AXES = ("X_UTME", "Y_UTMN", "Z_TVDSS")  # what RMS calls the coordinates, which come before the logs


@dataclass(frozen=True)
class Table:
    """Cells as text, column by column. A column with no name has "", and `lines` numbers the rows.

    `left_out` has the lines below the header that look like rows, but were skipped, such as comments.
    """

    path: Path
    names: list[str]
    lines: np.ndarray
    columns: list[tuple[str, ...]]
    separator: str
    left_out: list[Row]

    def label(self, column: int) -> str:
        """How messages name a column."""
        return repr(self.names[column]) if self.names[column] else f"column {column + 1}"

    def refusal(self, message: str) -> InputError:
        """An error that also lists the columns."""
        listed = ", ".join(map(self.label, range(len(self.names))))
        columns = f"The columns are {listed}." if any(self.names) else "The table has no header."
        return InputError(f"{self.path}: {message} {columns}")

    def is_numeric(self, column: int) -> bool:
        """Whether any cell is a number, or a reading such as <0.01 or 12%."""
        return any(count_numbers([cell.strip("<>≤≥=~% ")]) for cell in self.columns[column])

    def texts(self, column: int) -> np.ndarray:
        """The cells of a column as they are written, with "" where there is no value."""
        return np.array(["" if cell.lower() in _NO_VALUE else cell for cell in self.columns[column]])

    def numbers(self, columns: list[int]) -> list[np.ndarray]:
        """The values of these columns, with NaN where there is none.

        The columns are read together, because one may show whether "1,234" in another has a decimal comma.
        """
        marks = [_marks(self.columns[column]) for column in columns]
        decimal, thousands = (set().union(*found) for found in zip(*marks, strict=True))
        if not decimal and self.separator != ";":  # semicolons suggest a country with decimal commas
            decimal = {"."}
        # A column's own cells decide what a mark means. The other columns help only if they all agree.
        return [
            self._parse(column, own | (decimal - thousands), own_thousands | (thousands - decimal))
            for column, (own, own_thousands) in zip(columns, marks, strict=True)
        ]

    def _parse(self, column: int, decimal: set[str], thousands: set[str]) -> np.ndarray:
        values: list[float | None] = []
        for line, cell in zip(self.lines.tolist(), self.columns[column], strict=True):
            if cell.replace(".", "", 1).isdecimal() and cell[-4:-3] != ".":  # most cells are this simple
                values.append(float(cell))
                continue
            digits = cell
            if grouped := tokens.GROUPED.fullmatch(cell):
                mark = grouped["mark"]
                either = _EITHER.fullmatch(cell)
                if either and (mark in decimal) == (mark in thousands):
                    raise InputError(
                        f"{self.path}, line {line}: {cell!r} in {self.label(column)} could be "
                        f"{cell.replace(',', '.')} or {cell.replace(mark, '')}. Save the column without "
                        "thousands separators, and with more or fewer than three decimals."
                    )
                if not either or mark in thousands:
                    digits = cell.replace(mark, "")
            if tokens.NUMBER.fullmatch(digits):
                values.append(tokens.to_number(digits))
            elif cell.lower() in _NO_VALUE:
                values.append(math.nan)
            else:
                remedy = "Replace it with one, or with NA if there is none."
                raise InputError(
                    f"{self.path}, line {line}: {cell[:40]!r} in {self.label(column)} is not a number. "
                    f"{_LIMIT if _LIKE_A_LIMIT.fullmatch(cell) else remedy}"
                )
        return np.array(values)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or says that one is missing."""
    return bool(count_numbers([cell])) or cell.lower() in _NO_VALUE


def _marks(cells: tuple[str, ...]) -> tuple[set[str], set[str]]:
    """The marks that these cells prove to be decimal, and those that they prove to separate thousands."""
    decimal = set()
    thousands = set()
    # Only the pattern of a number matters here, and a long column has few patterns.
    patterns = "\0".join(cells).translate(str.maketrans("23456789", "11111111"))
    for cell in set(re.sub(r"\d{5,}", "11111", patterns).split("\0")):
        if count_numbers([cell]) and not _EITHER.fullmatch(cell):
            grouping = {grouped["mark"]} if (grouped := tokens.GROUPED.fullmatch(cell)) else set()
            thousands |= grouping
            decimal |= {".", ","}.intersection(cell) - grouping
    return decimal, thousands


def read_columns(
    path: Path, is_known: Callable[[str], bool], *, every_row: bool = False, narrow: bool = False
) -> Table:
    """The table in a file. `is_known` recognises names of columns, which tells the header from a title.

    With `every_row`, skipped lines get no warning, because the caller checks the table's `left_out` itself.
    With `narrow`, the table may have a single column of numbers.
    """
    if path.suffix.lower() in _WORKBOOKS:
        raise InputError(f"{path} is a spreadsheet's workbook. Save its sheet as CSV, and give that file.")
    lines = list(enumerate(tokens.plain(tokens.read_text(path)).split("\n"), start=1))
    names, lines, separator = _declared_header(path, lines)
    separator = separator or tokens.find_separator(lines)
    records, comments = tokens.split_records(path, lines, separator)
    rows = [row for row in records if any(row[1])]
    header = 0
    most = 2 if any(count_readings(cells) > 1 for _, cells in rows) else 1
    if most < 2 and not (narrow and any(count_numbers(cells) for _, cells in rows)):
        raise InputError(
            f"{path} holds no row of numbers. Each needs coordinates{'' if every_row else ' and a value'}, "
            "between commas, semicolons, tabs, spaces or pipes."
        )
    if not names:
        header, names, rows = (
            _header(rows, comments, is_known) if most > 1 else _narrow_header(rows, is_known)
        )
    if not rows:
        raise InputError(f"{path} has no rows under its header. Put the header above the data.")
    length = len(rows[0][1])
    hidden = [
        (line, cells) for line, cells in comments if len(cells) == length and count_numbers(cells) >= most
    ]
    if not every_row and (commented := [line for line, _ in hidden]):
        warn(
            f"{path}: left out {len(commented)} as comments: {name_rows(np.array(commented))}. If they are "
            "data, quote their first cells."
        )
    rows = _without_summaries(path, rows, quiet=every_row)
    read = {line for line, _ in rows}
    # Empty rows at the end are a spreadsheet's padding.
    unread = [
        (line, cells) for line, cells in records if line not in read and (any(cells) or line < rows[-1][0])
    ]
    left_out = sorted(row for row in unread + hidden if row[0] > header)
    columns = _columns(path, rows, len(names), separator)
    return Table(path, names, np.array([line for line, _ in rows]), columns, separator, left_out)


def _declared_header(path: Path, lines: list[Line]) -> tuple[list[str], list[Line], str]:
    """The columns' names, the lines below them and the separator, as far as the file's format gives them."""
    if declared := re.match(r'"?sep=(.)', lines[0][1], re.IGNORECASE):
        return *_gslib_header(lines[1:]), declared[1]
    filled = (
        at for at, (_, text) in enumerate(lines) if text.strip() and not tokens.TABLE_COMMENT.match(text)
    )
    places = list(islice(filled, _SAMPLE))
    head = [lines[at][1].strip() for at in places]
    if head and re.match("~V", head[0], re.IGNORECASE):
        raise InputError(
            f"{path} is a LAS well log, which has depths along the hole, but not the well's position. Save a "
            "table with the x, y and z of each sample, or an RMS well file."
        )
    # In the USGS's RDB format, the line under the names gives each column's width and type, such as 16s.
    if formats := re.fullmatch(r"\d+[sdn](?:([\t,;]| +)\d+[sdn])+", "".join(head[1:2]), re.IGNORECASE):
        separator = formats[1][0]
        return tokens.split(lines[places[0]][1], separator), lines[places[1] + 1 :], separator
    if rms := _RMS_WELL.match("\n".join(head[:4])):
        end = 4 + int(rms["logs"])
        logs = [re.match(r'("[^"]*"|\S+)(?:\s+[a-z]|$)', text, re.IGNORECASE) for text in head[4:end]]
        if len(head) <= end or not all(logs):
            raise InputError(
                f"{path} is an RMS well file with {rms['logs']} logs, but lacks a line for each log, or any "
                "samples. Check that it is whole."
            )
        return [*RMS_AXES, *(log[1].strip('"') for log in logs if log)], lines[places[end] :], " "
    return *_gslib_header(lines), ""


def _gslib_header(lines: list[Line]) -> tuple[list[str], list[Line]]:
    """The names in a GSLIB file and the lines below them; for another file, no names and all lines.

    The simplified Geo-EAS format has a title, the number of columns, and then a line for each column's name.
    """
    head = [(at, text.strip(" \t,;")) for at, (_, text) in enumerate(lines[: 10 * _SAMPLE])]
    head = [(at, text) for at, text in head if text and not tokens.TABLE_COMMENT.match(text)]
    for index, (_, text) in enumerate(head[:_SAMPLE]):
        # Some programs write a grid's size, or a remark, after the count. But "12 wells" on top is a title.
        count = re.fullmatch(r"([2-9]|[1-9]\d{1,2})(\s.*)?", text)
        if count and (index or not any(map(str.isalpha, text))):
            size = int(count[1])
            block = head[index + 1 : index + size + 2]
            numeric = [count_readings(re.split(r"[\s,;|]+", text)) > 1 for _, text in block]
            if numeric == [False] * size + [True]:
                return [name.strip('"') for _, name in block[:-1]], lines[block[-2][0] + 1 :]
        if index and count_numbers(re.split(r"[\s,;|]+", text)) > 1:
            break
    return [], lines


def _width(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((at + 1 for at, cell in enumerate(cells) if cell), default=0)


def _header(
    rows: list[Row], comments: list[Row], is_known: Callable[[str], bool]
) -> tuple[int, list[str], list[Row]]:
    """The header's line, the columns' names and the rows of data. With no header, 0 and empty names."""

    def known(cells: list[str]) -> int:
        return sum(map(is_known, cells))

    head = rows[:_SAMPLE]
    data = [row for row in head if count_readings(row[1]) > 1 and known(row[1]) < 2] or rows
    length = mode(len(cells) for _, cells in data)
    width = mode(_width(cells) for _, cells in data)

    def fits(cells: list[str]) -> bool:
        return sum(map(bool, cells)) > 1 and width <= _width(cells) <= length

    # A title may hold numbers too. So the data start below the first line of known names, if there is one.
    named = next((line for line, cells in head if known(cells) > 1 and fits(cells)), 0)
    start = next((line for line, cells in data if line > named and len(cells) == length), math.inf)
    above = [row for row in head if row[0] < start]
    options = [row for row in above if known(row[1]) > 1 or (fits(row[1]) and not count_numbers(row[1]))]
    if not any(known(cells) > 1 for _, cells in options):
        options += [row for row in comments if row[0] < start and fits(row[1]) and known(row[1])]
    if not options:
        line = 0
        if rows[0][1] == ["", *map(str, range(length - 1))]:  # pandas numbers the columns that have no name
            line = rows[0][0]
            rows = rows[1:]
        rows = [row for row in rows if row[0] >= start or count_numbers(row[1]) > (len(row[1]) != length)]
        return line, [""] * max((_width(cells) for _, cells in rows if len(cells) == length), default=0), rows
    line, names = max(
        options,
        key=lambda row: (fits(row[1]), known(row[1]), not any(map(_UNIT.fullmatch, row[1])), row[0]),
    )
    # Skip rows of units or dashes under the header. They have no number, and at most one cell such as 1/s.
    rows = [
        (at, cells)
        for at, cells in rows
        if at >= start or (at > line and (count_numbers(cells) or sum(c[:1].isdigit() for c in cells) > 1))
    ]
    return line, names[: _width(names)], rows


def _narrow_header(rows: list[Row], is_known: Callable[[str], bool]) -> tuple[int, list[str], list[Row]]:
    """As `_header`, where no row has two numbers. The data start at the first number below the names."""
    named = (row for row in rows[:_SAMPLE] if any(map(is_known, row[1])) and not count_numbers(row[1]))
    line, names = next(named, (0, []))
    rows = list(dropwhile(lambda row: row[0] <= line or not count_numbers(row[1]), rows))
    return line, names[: _width(names)] or [""] * _width(rows[0][1]), rows


def _without_summaries(path: Path, rows: list[Row], *, quiet: bool) -> list[Row]:
    """The rows, less any at the end that start with a word such as Total or Mean."""
    end = len(rows)
    while end > 1 and SUMMARY.fullmatch(next(filter(None, rows[end - 1][1]))):
        end -= 1
    if end < len(rows) and not quiet:
        warn(f"{path}, line {rows[end][0]}: the rest is left out as a summary. Rename it if it is data.")
    return rows[:end]


def _columns(path: Path, rows: list[Row], width: int, separator: str) -> list[tuple[str, ...]]:
    """The cells by column.

    A row may lack its last cells only if those columns hold text. Otherwise its numbers could be shifted.
    """
    needed = width
    while needed > 2 and not any(count_numbers(cells[needed - 1 : needed]) for _, cells in rows):
        needed -= 1
    if separator == " ":  # spaces leave no trace of an empty cell, so any cell may be the absent one
        needed = width
    for line, cells in rows:
        if len(cells) < needed or any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: {_width(cells)} cells, but the table has {width} columns. Write NA "
                "for a cell with no value, quote cells and names that hold the separator, and start the "
                "line with # if it is not data."
            )
    return list(zip(*((cells + [""] * width)[:width] for _, cells in rows), strict=True))
