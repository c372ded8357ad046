"""The process in which OPM reads a file. `keywords.Parsed` starts it.

OPM's parser follows INCLUDE, PATHS, IMPORT and SKIP. The edits are then carried out here, since OPM's own
EclipseState needs a whole valid model, converts to SI units and drops the inactive cells.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.grid import check_shape

_HARMLESS = (
    *("PARSE_UNKNOWN_KEYWORD", "PARSE_RANDOM_SLASH", "PARSE_MISSING_DIMS_KEYWORD", "PARSE_EXTRA_RECORDS"),
    *("PARSE_EXTRA_DATA", "PARSE_LONG_KEYWORD", "PARSE_INVALID_KEYWORD_COMBINATION"),
)
_RECORDS = ("DIMENS", "SPECGRID", "MAPAXES", "MAPUNITS", "GRIDUNIT")
_NOT_BY_CELL = ("COORD", "ZCORN", "DXV", "DYV", "DZV", "DEPTHZ")
_FROM_ABOVE = ("DX", "DY", "DZ")  # a layer that has none takes those of the layer above
# What the EDIT section sets for these multiplies what the GRID section has set.
_MULTIPLIERS = ("MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-", "MULTPV")
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "EQUALS": lambda old, value: value,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
# The edits that are not carried out, and which of a record's items names the array that they change.
_UNFOLLOWED = dict.fromkeys(["EQUALREG", "ADDREG", "MULTIREG", "OPERATE", "OPERATER", "COPYBOX"], 0)
_UNFOLLOWED["COPYREG"] = 1


def binary_keywords(path: Path, names: list[str]) -> dict[str, Any]:
    """The main grid of an EGRID or binary GRDECL file. Other arrays come from the INIT file beside it."""
    from opm.io.ecl import EclFile

    def first(path: Path) -> dict[str, Any]:
        file = EclFile(str(path))
        found = {}
        for index, (name, _, _) in enumerate(file.arrays):
            if name in ("LGR", "ENDGRID"):  # local refinements follow
                break
            if name in (*names, "GRIDHEAD", "SPECGRID", "ACTNUM"):
                found[name] = np.array(file[index])
        return found

    found = first(path)
    if path.suffix.lower() == ".bgrdecl":
        return found | ({"DIMENS": found["SPECGRID"][:3]} if "SPECGRID" in found else {})
    if "GRIDHEAD" not in found:
        raise ValueError(f"{path} has no GRIDHEAD, so it is no EGRID file.")
    found["DIMENS"] = found["GRIDHEAD"][1:4]
    init = path.with_suffix(path.suffix.replace("EGRID", "INIT").replace("egrid", "init"))
    if "COORD" not in names and not found.keys() >= set(names) and init.exists():
        active = found.get("ACTNUM", np.ones(found["DIMENS"].prod())) > 0
        for name, values in first(init).items():
            found[name] = np.full(active.size, np.nan)
            found[name][active if values.size < active.size else slice(None)] = values
    return found


def _items(record: Any) -> list[Any]:
    """A record's values in the deck's own units, with None for those that it leaves out."""
    return [
        None
        if getattr(item, "__defaulted")(0)
        else (item.get_str if item.is_string() else item.get_int if item.is_int() else item.get_raw)(0)
        for item in record
    ]


def _data(keyword: Any) -> np.ndarray:
    """An array keyword's values, with NaN for those that it leaves out."""
    item = keyword[0][0]
    values = np.array(keyword.get_int_array() if item.is_int() else keyword.get_raw_array(), dtype=float)
    left_out = getattr(item, "__defaulted")
    values[[at for at in np.flatnonzero(values == 0).tolist() if left_out(at)]] = np.nan
    return values


class Arrays:
    """A deck's arrays, as (K, J, I), while its keywords are taken in turn."""

    def __init__(self, shape: list[int], names: list[str]) -> None:
        self.names = names
        self.found: dict[str, Any] = {"DIMENS": [*shape, 1, 1][:3]} if shape else {}
        self.unknown: dict[str, str] = {}  # for each array that has no final value here, the reason
        self.box: list[Any] = [None] * 6
        self.refined = False
        self.before_edit: dict[str, np.ndarray] = {}  # the multipliers of the GRID section

    def take(self, keyword: Any) -> None:
        name = keyword.name
        if name in ("CARFIN", "REFINE", "RADFIN", "RADFIN4", "ENDFIN"):
            self.refined = name != "ENDFIN"
            self.found["CARFIN"] = []
        elif self.refined:
            return
        elif name == "MAPAXES" and len(keyword[0]) == 1:  # some releases of OPM hold it as one array
            self.found[name] = _data(keyword)
        elif name in _RECORDS:
            words = ["" if item is None else item for item in _items(keyword[0])]
            self.found[name.replace("SPECGRID", "DIMENS")] = words
        elif name in ("BOX", "ENDBOX", "EDIT", "PROPS", "REGIONS", "SOLUTION"):
            self.box = _items(keyword[0]) if name == "BOX" else [None] * 6
            if name == "EDIT":
                self.before_edit |= {key: self.found.pop(key) for key in _MULTIPLIERS if key in self.found}
        elif name == "GDFILE":
            self._load(Path(_items(keyword[0])[0]))
        elif name in _OPERATIONS or name == "COPY":
            self._edit(name, [_items(record) for record in keyword])
        elif name in _UNFOLLOWED:
            for record in keyword:
                target = _items(record)[_UNFOLLOWED[name]].upper()
                self.unknown[target] = f"{name} changes {target}, and that keyword is not followed."
        elif len(keyword) == 1 and len(keyword[0]) == 1 and keyword[0][0].name() == "data":
            self._fill(name, _data(keyword))
        elif name in self.names and not len(keyword):
            self.found[name] = []

    def _load(self, path: Path) -> None:
        path = path if path.exists() or path.suffix else path.with_suffix(".EGRID")
        self.found |= binary_keywords(path, [*_RECORDS, "COORD", "ZCORN"])
        if "ACTNUM" in self.found:
            self._fill("ACTNUM", self.found.pop("ACTNUM"))

    def _part(self, name: str, box: list[Any]) -> np.ndarray:
        """A view of the array within the box."""
        if "DIMENS" not in self.found:
            raise ValueError(f"{name} comes before any SPECGRID or DIMENS. Give shape (NX, NY, NZ).")
        shape = check_shape(self.found["DIMENS"][:3])
        if name not in self.found:
            start = 1.0 if name.endswith("NUM") or name.startswith("MULT") or name == "NTG" else np.nan
            self.found[name] = np.full(shape[::-1], start)
        limits = [(box[2 * axis] or 1, box[2 * axis + 1] or n) for axis, n in enumerate(shape)]
        if not all(1 <= low <= high <= n for (low, high), n in zip(limits, shape, strict=True)):
            raise ValueError(f"The box {limits} for {name} is not within the grid of {shape}.")
        return self.found[name][tuple(slice(low - 1, high) for low, high in reversed(limits))]

    def _fill(self, name: str, values: np.ndarray) -> None:
        if name in _NOT_BY_CELL:
            self.found[name] = values
            return
        part = self._part(name, self.box)
        if name in (*_FROM_ABOVE, "TOPS") and values.size % part[0].size == 0:
            part = part[: values.size // part[0].size]
        if values.size == part.size:
            np.copyto(part, values.reshape(part.shape), where=~np.isnan(values).reshape(part.shape))
        else:
            self.unknown[name] = f"{name} has {values.size} values, but its box has {part.size} cells."

    def _edit(self, operation: str, records: list[list[Any]]) -> None:
        box = self.box
        for first, second, *limits in records:
            if any(limit is not None for limit in limits):  # otherwise the box of the record before holds
                box = limits
            if operation == "COPY":
                source = first.upper()
                target = second.upper()
                self._part(target, box)[:] = self._part(source, box)
                if source in self.unknown:
                    self.unknown[target] = self.unknown[source]
            else:
                part = self._part(first.upper(), box)
                part[:] = _OPERATIONS[operation](part, second or 0)

    def result(self) -> dict[str, Any]:
        for name in self.unknown.keys() & self.names:
            raise ValueError(self.unknown[name])
        for name, values in self.before_edit.items():
            self.found[name] = values * self.found.get(name, 1)
        for name in self.found.keys() & _FROM_ABOVE:
            for above, layer in zip(self.found[name], self.found[name][1:], strict=False):
                np.copyto(layer, above, where=np.isnan(layer))
        return {name: values for name, values in self.found.items() if name in self.names}


def deck_keywords(text: str, shape: list[int], names: list[str]) -> dict[str, Any]:
    """The final values in a deck, whose included files are found from the current folder."""
    from opm.io.parser import ParseContext, Parser, action

    actions = [("PARSE_MISSING_INCLUDE", action.throw), *((error, action.ignore) for error in _HARMLESS)]
    arrays = Arrays(shape, names)
    for keyword in Parser().parse_string(text, ParseContext(actions)):
        arrays.take(keyword)
    return arrays.result()


def main(result: str, binary: str, shape: str, *names: str) -> None:
    """Save the keywords `names` of the file `binary`, or else of the deck on the standard input."""
    try:
        if binary:
            found = binary_keywords(Path(binary), list(names))
        else:
            text = sys.stdin.buffer.read().decode()
            found = deck_keywords(text, [int(n) for n in shape.split(",") if n], list(names))
    except Exception as error:  # OPM raises many kinds, and the parent reports them all alike
        sys.exit(str(error))
    with Path(result).open("wb") as file:
        np.savez(file, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
