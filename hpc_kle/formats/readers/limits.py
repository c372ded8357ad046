"""Values that are limits, as a sign in their own cell or a column of flags says."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hpc_kle.data import name_rows
from hpc_kle.errors import InputError, warn
from hpc_kle.formats.readers.columns import name_key
from hpc_kle.formats.readers.table import Table
from hpc_kle.formats.text import LIMIT_SIGN

# The cells that mark a value as a limit, by a pattern of the column's name. ND alone could be North Dakota.
_FLAGS = {
    ".*": r"[<>≤≥]=?\s*(lo[dq]|[mr]?dl|rl)?|bdl|no[nt][- ]?detect(ed)?|(less|greater) than",
    ".*(flag|qual|remark|comment|note|code|cd|censor|detect).*": r"uj?|n\.?d\.?|lt|gt",
    ".*(censor|no[nt]detect).*|nd|bdl": "true|yes|y|1",
    "(is)?detect(ed)?(flag)?": "false|no|n|0",
}
_ABOVE = re.compile(r"[>≥]|gt|greater", re.IGNORECASE)
_NOT_DETECTED = re.compile(r"n\.?d\.?|bdl|<\s*(lo[dq]|[mr]?dl|rl)?", re.IGNORECASE)
# These flags go with a measured value. J and E say that it is an estimate, and D that it was diluted.
_MEASURED = r"|=|-|na|n/a|j[-+]?|[de]"
_YES_OR_NO = "true|yes|y|1|false|no|n|0"


def _marks(name: str) -> str:
    """The pattern of the cells that mark a limit, in a column of this name."""
    return "|".join(cells for names, cells in _FLAGS.items() if re.fullmatch(names, name_key(name)))


def without_signs(table: Table, chosen: dict[str, int]) -> tuple[Table, np.ndarray]:
    """The table with bare numbers as its values, and each row's side.

    That is -1 if the true value lies below the number, 1 if it lies above, and 0 if it was measured.
    """
    sides = np.zeros(len(table.lines), int)
    if "value" not in chosen:
        return table, sides
    cells = list(table.columns[chosen["value"]])
    for row, cell in enumerate(cells):
        if sign := LIMIT_SIGN.match(cell):
            cells[row] = cell[sign.end() :]
            sides[row] = 1 if _ABOVE.match(cell) else -1
        elif "upper" in chosen and _NOT_DETECTED.fullmatch(cell):
            cells[row] = ""
            sides[row] = -1
    if "flag" in chosen:
        flagged = _flagged(table, chosen["flag"])
        if (bad := flagged * sides < 0).any():
            raise InputError(
                f"{table.path}: the flag and the value's own sign disagree in {name_rows(table.lines[bad])}. "
                "Correct one."
            )
        sides = np.sign(sides + flagged)
    columns = list(table.columns)
    columns[chosen["value"]] = tuple(cells)
    return replace(table, columns=columns), sides


def _flagged(table: Table, column: int) -> np.ndarray:
    """Each row's side, as a column of flags gives it."""
    marks = f"{_marks(table.names[column])}|{_marks('flag')}"
    # Only the column's name can say whether "yes" stands for a limit or for a detection.
    has_booleans = any(re.fullmatch(marks, word) for word in ("yes", "no"))
    sides = {}
    for line, cell in zip(table.lines.tolist(), table.columns[column], strict=True):
        if cell in sides:
            continue
        if re.fullmatch(marks, cell, re.IGNORECASE):
            sides[cell] = 1 if _ABOVE.match(cell) else -1
        elif re.fullmatch(f"{_MEASURED}|{_YES_OR_NO * has_booleans}", cell, re.IGNORECASE):
            sides[cell] = 0
        else:
            raise InputError(
                f"{table.path}, line {line}: the flag {cell[:40]!r} in {table.label(column)} is not known. "
                "Write < or > for a limit, and nothing for a measured value."
            )
    return np.array([sides[cell] for cell in table.columns[column]])


def warn_of_zero_limits(table: Table, column: int, zeros: np.ndarray) -> None:
    """Warn if a flag such as ND is beside one of these `zeros`, which then seldom means a limit of 0."""
    if (bad := zeros & [cell[:1].isalpha() for cell in table.columns[column]]).any():
        warn(
            f"{table.path}: the 0 beside the flag in {name_rows(table.lines[bad])} is read as the limit, so "
            "fields are negative there. Give the detection limit in its place, or the flag < if 0 is meant."
        )


def warn_of_flags(table: Table, used: Collection[int], lines: np.ndarray) -> None:
    """Warn if a column that is not `used` marks the value on any of these `lines` as a limit."""
    for at, name in enumerate(table.names):
        if at in used:
            continue
        marks = _marks(name)
        found = {cell for cell in set(table.columns[at]) if re.fullmatch(marks, cell, re.IGNORECASE)}
        flagged = np.intersect1d(table.lines[[cell in found for cell in table.columns[at]]], lines)
        if flagged.size:
            warn(
                f"{table.path}: {table.label(at)} has the flag {min(found)!r} in {name_rows(flagged)}, but "
                f"the values there are read as if they were measured. For limits, give "
                f"flag={name or at + 1!r}."
            )
