"""Reading an array of MODFLOW-2005 as Fortran does, in place of FloPy's reader.

FloPy takes all numbers as one stream, and skips blank fields. MODFLOW starts each row on a new line, ignores
what follows the row's end, and reads a blank field as 0. The two differ on files with row numbers.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.formats.raster import Shape
from hpc_kle.formats.text import Numbers, to_number

_FIXED = re.compile(r"\((?:\d+P,?)?(\d*)[IFEGD][SN]?(\d+)(?:\.(\d+))?\)", re.IGNORECASE)  # as in (10F8.2)


@contextmanager
def rows_as_in_fortran(flopy: Any) -> Iterator[None]:
    """Have FloPy read text arrays with `read_rows` for a while."""
    theirs = flopy.utils.Util2d.load_txt

    def load_txt(shape: Shape, file_in: TextIO, dtype: type, fmtin: str) -> np.ndarray:
        try:
            values = read_rows(file_in, shape, fmtin)
        except UnicodeError:
            raise InputError(f"{file_in.name} is not plain UTF-8 text. Save it again as that.") from None
        if np.dtype(dtype).kind == "i" and (values % 1).any():
            raise InputError(f"{file_in.name} has fractions in an array of whole numbers. Correct them.")
        return values.astype(dtype)

    flopy.utils.Util2d.load_txt = staticmethod(load_txt)
    try:
        yield
    finally:
        flopy.utils.Util2d.load_txt = staticmethod(theirs)


def read_rows(file: TextIO, shape: Shape, form: str) -> np.ndarray:
    """The next array of the file, in the Fortran format `form`."""
    fixed = _FIXED.fullmatch(form.strip("'\""))
    start = file.tell()
    size = int(np.prod(shape))
    if not fixed and not re.search(r"FREE|\*", form, re.IGNORECASE):
        raise InputError(
            f"{file.name}: the format {form} is not known. Use (FREE), or one such as (10E12.4)."
        )
    if not fixed and (table := _row_by_line(file, size // shape[-1], shape[-1])) is not None:
        return table.reshape(shape)
    file.seek(start)
    try:
        rows = [_values(file, shape[-1], fixed)[: shape[-1]] for _ in range(size // shape[-1])]
    except InputError:
        # Some programs write all rows as one free stream. That is accepted if it has just the right size.
        file.seek(start)
        with suppress(InputError):
            if not fixed and len(stream := _values(file, size, None)) == size:
                return stream.reshape(shape)
        raise
    return np.reshape(rows, shape)


def _row_by_line(file: TextIO, rows: int, columns: int) -> np.ndarray | None:
    """The array if each row is one line of plain numbers, which NumPy reads faster. Otherwise None."""
    lines = [file.readline() for _ in range(rows)]
    with suppress(ValueError):
        if all(map(str.strip, lines)):
            return np.loadtxt(lines, comments=None, usecols=range(columns), ndmin=2)
    return None


def _values(file: TextIO, count: int, fixed: re.Match[str] | None) -> np.ndarray:
    """The numbers of as many lines as it takes to have `count` of them."""
    values: list[float] = []
    while len(values) < count:
        if not (line := file.readline().lstrip("\ufeff")):
            raise InputError(f"{file.name} ends within an array. Is the file complete?")
        missing = count - len(values)
        try:
            values += _fixed(line, fixed, missing) if fixed else _free(line, missing)
        except ValueError:
            raise InputError(
                f"{file.name}: the line {line.strip()[:60]!r} is not part of an array, but {missing} values "
                "of a row are still missing. Check the model's size and the array's format."
            ) from None
    return np.array(values)


def _free(line: str, missing: int) -> list[float]:
    fields = line.replace(",", " ").split()
    try:
        return list(map(float, fields))
    except ValueError:  # repeats, D exponents or a remark
        values: list[float] = []
    for field in fields:
        if len(values) >= missing:  # a remark may follow the row
            break
        values += Numbers(Path(), [(0, [field])]).values().tolist()
    return values


def _fixed(line: str, form: re.Match[str], missing: int) -> list[float]:
    count = min(int(form[1] or 1), missing)
    width = int(form[2])
    decimals = int(form[3] or 0)
    fields = [line[start : start + width] for start in range(0, count * width, width)]
    if not decimals or line.count(".", 0, count * width) == count:
        with suppress(ValueError):
            return list(map(float, fields))
    values = []
    for field in fields:
        if (value := to_number(field.strip() or "0")) is None:
            raise ValueError(field)
        values.append(value if "." in field else value / 10**decimals)  # the format implies a decimal point
    return values
