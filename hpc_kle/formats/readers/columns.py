"""Which of a table's columns hold the coordinates, the value and its error."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.formats.readers.table import RMS_AXES, Table

_AXIS = "(utm|coord|pos)?({})(coord(inate)?s?|loc(ation)?|pos(ition)?|utm)?"
# These patterns match a name as `name_key` writes it.
_NAMES = {
    "x": _AXIS.format("x|east(ing)?|xeast(ing)?|eastingx") + "|utme|rechtswert",
    "y": _AXIS.format("y|north(ing)?|ynorth(ing)?|northingy") + "|utmn|hochwert",
    "z": _AXIS.format("z|elev(ation)?|alt(itude)?"),
    "value": "val(ues?)?|measure(d|ment)(value)?|obs(erved|ervation)?(value)?",
    "error": "(value|measurement|std|standard)?(err(ors?)?|sd|std|st?d?dev|deviation|sigma|uncertainty)",
    "longitude": "lon|lng|long|longitude|declongva",
    "latitude": "lat|latitude|declatva",
    "depth": "depth|tvd(ss)?|ztvdss",
    "variance": "(value|measurement|err(or)?)?variance|(value|err(or)?)var",
    "label": "(well|bore(hole)?|(drill)?hole|bh|dh|sample|station|site|point|object|row|record)?"
    r"(id|no|nr|num(ber)?|name)?|fid|index|idx|uwi|api|unnamed\d+|date|year|(comment|remark|note)s?",
}
_UNITS = re.compile(r"[(\[].*|\s{2,}.*|([\s_,/]+in)?[\s_,/]+([ck]?m|ft|feet|met(er|re)s?|masl|deg(rees)?)$")
_CENTRE = re.compile(r"(cell[\s_]?)?cent(er|re|roid)s?|(?<=^[xyz])_?c\b", re.IGNORECASE)  # as in xc
_USUAL = {"x": "x or easting", "y": "y or northing", "z": "z, elevation, layer or depth"}
_VERTICAL = ("z", "depth", "layer")
_LAYER = ("layer", "lay", "modellayer", "layerno", "layernumber")
# Columns with these names are used only if the user names them.
_ON_REQUEST = {
    "top": "(screen|z)?top(z|elev(ation)?|(of)?screen)?",
    "bottom": "(screen|z)?(bot(tom|m)?|base)(z|elev(ation)?|(of)?screen)?",
    "last_layer": "(last|bot(tom)?|end|to)lay(er)?|lay(er)?(last|bot(tom)?|end|to)",
    "lower": "lower(bound|limit)?",
    "upper": "upper(bound|limit)?",
}
_DEGREES = {"x": "longitude", "y": "latitude"}


def name_key(name: str) -> str:
    """A name in lower case, without its unit, spaces and punctuation."""
    return re.sub(r"[\W_]", "", _UNITS.sub("", name.casefold().strip()))


def _kind_of(name: str) -> str:
    """What a column of this name usually holds, or "" if the name does not say."""
    key = name_key(name)
    kind = next((kind for kind, pattern in _NAMES.items() if name and re.fullmatch(pattern, key)), "")
    return kind or ("label" if re.search(r"[\s_.-](?i:id)$|[a-z]I[Dd]$", name) else "")


def is_known(name: str) -> bool:
    """Whether a name shows that its row is the header. Labels such as "date" do not, as titles have them."""
    return _kind_of(name) not in ("", "label")


def _kinds(table: Table) -> list[str]:
    """What each column usually holds."""
    kinds = [_kind_of(name) for name in table.names]
    if any(table.names) and not table.names[0]:
        kinds[0] = "label"  # the index that pandas and R write
    if "agency_cd" in table.names:  # in the USGS's tables, such names are those of codes
        kinds = [
            "label" if name.endswith("_cd") else kind for name, kind in zip(table.names, kinds, strict=True)
        ]
    keys = [name_key(name) for name in table.names]
    for east, north in (("e", "n"), ("xutme", "yutmn")):
        if "x" not in kinds and {east, north} <= set(keys):
            kinds[keys.index(east)] = "x"
            kinds[keys.index(north)] = "y"
    return kinds


def _warn_of_degrees(table: Table, kinds: list[str]) -> None:
    """Warn if the columns of coordinates, which are of these kinds, are in degrees."""
    if {"longitude", "latitude"} & set(kinds):
        warn(
            f"{table.path}: longitude and latitude are not lengths. Project them, unless the grid is in "
            "degrees."
        )


def data_columns(table: Table, given: dict[str, Any]) -> dict[str, int]:
    """The column for each role that is `given`, and for each of x, y, z, value and error that is found."""
    kinds = _kinds(table)
    chosen = {
        role: _find(table, role, name)
        for role, name in given.items()
        if name is not None and name is not False
    }
    if len(set(chosen.values())) < len(chosen):
        uses = ", ".join(f"{role}={given[role]!r}" for role in chosen)
        raise table.refusal(f"{uses} use a column twice. Give each its own; an int is a column's number.")
    if len(vertical := [role for role in _VERTICAL if role in chosen]) > 1:
        raise InputError(f"{table.path}: {vertical[0]}= and {vertical[1]}= both give the height. Keep one.")
    if vertical != ["z"] and (vertical or "top" in chosen):
        given = given | {"z": False}

    def free(*wanted: str) -> list[int]:
        return [at for at, kind in enumerate(kinds) if kind in wanted and at not in chosen.values()]

    def others(*wanted: str) -> list[int]:
        return [at for at in free(*wanted) if table.is_numeric(at)]

    for role in ("x", "y", "z", "error"):
        if given[role] is None and (columns := free(role) or free(_DEGREES.get(role, role))):
            chosen[role] = _only(table, role, columns)
    if "x" not in chosen:
        example = "x='name', y='name'" if any(table.names) else "x=1, y=2, value=3"
        raise table.refusal(f"no column is called x or easting. Say which is which, as in {example}.")
    # A depth may count from the ground, so the user must choose it. But that of RMS counts from sea level.
    keys = [name_key(name) for name in table.names]
    if keys[chosen["x"]] == "xutme" and given["x"] is given["z"] is given["depth"] is None:
        for column in free("depth"):
            if keys[column] == "ztvdss" and ("z" not in chosen or table.names[:3] == list(RMS_AXES)):
                chosen.pop("z", None)
                chosen["depth"] = column
    only_bounds = {"lower", "upper"} & chosen.keys() and not (free("value") or others(""))
    if "value" not in chosen and not only_bounds:
        # With z=False, a depth is the value only if nothing else can be.
        columns = (
            free("value") or (False in (given["z"], given["depth"]) and others("")) or others("", "depth")
        )
        if not columns and "z" in chosen:
            raise table.refusal(
                f"there are coordinates, but no value. Give value={table.names[chosen['z']]!r} if that is "
                "what was measured, or add a column of values if it is a coordinate."
            )
        if not columns:
            raise table.refusal(
                "no column of numbers is left for the value. Choose one with value=, or add one."
            )
        chosen["value"] = _only(table, "value", columns)
        if kinds[columns[0]] == "depth" and (unread := [at for at in free("") if at > chosen["x"]]):
            raise table.refusal(
                f"{table.label(unread[0])} holds no numbers, which would leave {table.label(columns[0])} as "
                "the value. Put bare numbers in it, or choose the value with value=.",
            )
    if given["y"] is None and "y" not in chosen and others(""):
        raise table.refusal("no column is called y or northing. Choose one with y=, or give y=False.")
    _check_error(table, chosen, others("variance") if given["error"] is None else [])
    if given["z"] is given["depth"] is None and chosen.keys().isdisjoint(_VERTICAL) and others("depth"):
        name = table.label(others("depth")[0])
        warn(
            f"{table.path}: {name} is not taken for z, as a depth may count from the ground. Give "
            f"depth={name} if z is minus this depth, z={name} if the grid's z is a depth too, or z=False."
        )
    _warn_of_degrees(table, [kinds[chosen[axis]] for axis in "xy" if axis in chosen])
    _warn_of_unnamed(table, given, chosen, others(""))
    return chosen


def _warn_of_unnamed(table: Table, given: dict[str, Any], chosen: dict[str, int], unused: list[int]) -> None:
    """Warn where the columns' names suggest screens or bounds, but the rows are read as values at points."""

    def named(role: str, columns: list[int]) -> str:
        labels = (
            table.label(at) for at in columns if re.fullmatch(_ON_REQUEST[role], name_key(table.names[at]))
        )
        return next(labels, "") if given[role] is None else ""

    top = named("top", unused)
    bottom = named("bottom", unused)
    if top and bottom and "z" in chosen and given["z"] is None:
        z = table.label(chosen["z"])
        warn(
            f"{table.path}: each row is read as a point at the height {z}. For screens, give top={top}, "
            f"bottom={bottom} and average=. For points, confirm it with z={z}."
        )
    if "layer" in chosen and (last := named("last_layer", unused)):
        warn(
            f"{table.path}: each row is read as lying in one layer. For screens, give last_layer={last} and "
            "average=. Otherwise give last_layer=False."
        )
    for role in ("lower", "upper"):
        if given["value"] is None and "value" in chosen and (name := named(role, [chosen["value"]])):
            warn(
                f"{table.path}: {name} is read as the measured value. For bounds, give {role}={name}. "
                f"Otherwise confirm it with value={name}."
            )


def _find(table: Table, role: str, wanted: Any) -> int:
    """The column that the user named or numbered."""
    columns: list[int] = []
    if isinstance(wanted, str):
        for form in (str, str.casefold, name_key):  # the closest match wins
            columns = columns or [at for at, n in enumerate(table.names) if n and form(n) == form(wanted)]
    elif isinstance(wanted, int | np.integer) and wanted is not True and 1 <= wanted <= len(table.names):
        columns = [int(wanted) - 1]
    if not columns:
        hint = " One error for all rows is a float, such as 10.0." * (role == "error")
        raise table.refusal(
            f"{role}={wanted!r} is no column. Give a name, or a number from 1 to {len(table.names)}.{hint}",
        )
    return _only(table, role, columns)


def _only(table: Table, role: str, columns: list[int]) -> int:
    if len(columns) > 1:
        name = table.names[columns[-1]]
        example = f"{role}={name!r} or " * (bool(name) and table.names.count(name) == 1)
        layers = [table.label(at) for at in columns if name_key(table.names[at]) in _LAYER]
        hint = f" If the rows lie in the model's layers, give layer={layers[0]}." if layers else ""
        raise InputError(
            f"{table.path}: {' and '.join(map(table.label, columns))} could each be the {role}. Choose one, "
            f"as in {example}{role}={columns[-1] + 1}.{hint}"
        )
    return columns[0]


def _check_error(table: Table, chosen: dict[str, int], variances: list[int]) -> None:
    """Refuse a variance or a percentage where a standard deviation is needed."""
    for column in [chosen["error"]] if "error" in chosen else variances:
        name = table.names[column]
        if _kind_of(name) == "variance":
            cause = "is a variance, not a standard deviation. Add a column 'error' of its square roots"
        elif "%" in name and "%" not in table.names[chosen.get("value", column)]:
            cause = "is a percentage, but the value is not. Give the error in the value's units"
        else:
            continue
        raise InputError(f"{table.path}: {name!r} {cause}, or ignore it with error=False.")


def without_centre(name: str) -> str:
    """A column's name without words such as centroid, so that xc and centroid_x both become x."""
    return _CENTRE.sub("", name) or name


def point_columns(table: Table, needed: int, most: int) -> dict[str, int]:
    """The columns of at least `needed` and at most `most` coordinates. All other columns are ignored.

    Where z is needed and no column gives it, a layer or a depth stands in for it.
    """
    if not any(table.names):
        return {f"axis {axis}": column for axis, column in enumerate(_bare(table, needed, most))}
    kinds = _kinds(replace(table, names=[without_centre(name) for name in table.names]))
    kinds = [
        "layer" if name_key(name) in _LAYER else kind for name, kind in zip(table.names, kinds, strict=True)
    ]
    columns: dict[str, int] = {}
    for axis in "xyz"[:most]:
        choices = (
            [axis, _DEGREES[axis]] if axis in _DEGREES else ["z", "layer", "depth"] if needed > 2 else ["z"]
        )
        kind = next((kind for kind in choices if kind in kinds), None)
        if kind is None and len(columns) < needed:
            raise table.refusal(f"no column is called {_USUAL[axis]}. Name one so.")
        if kind is None:
            break
        found = [at for at, other in enumerate(kinds) if other == kind]
        if len(found) > 1:
            names = " and ".join(map(table.label, found))
            raise InputError(f"{table.path}: {names} could each be {axis}. Rename or remove all but one.")
        columns[kind] = found[0]
    if "depth" in columns and not name_key(table.names[columns["depth"]]).endswith("tvdss"):
        warn(
            f"{table.path}: z is taken to be minus {table.label(columns['depth'])}, which is wrong for a "
            "depth below the ground. Call the column TVDSS to confirm it, or add a column z."
        )
    _warn_of_degrees(table, list(columns))
    return columns


def _bare(table: Table, needed: int, most: int) -> list[int]:
    """The columns of a table with no header, whose numbers must all be coordinates."""
    columns = [at for at in range(len(table.names)) if table.is_numeric(at)]
    if not needed <= len(columns) <= most:
        raise InputError(
            f"{table.path} has {len(columns)} columns of numbers and no header, but the grid is {most}-D. "
            f"Give one for each axis, or a header such as id,{','.join('xyz'[:most])}."
        )
    return columns
