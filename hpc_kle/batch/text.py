"""Job keys and other values as plain data, as one line of text, and as aligned columns."""

import functools
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

TRACEBACK = "\nTraceback (most recent call last):\n"  # in a case's error, what follows the message
USER_PREFIX = "user."  # among a case's keys, each value of the table `user` has its name after this
_LONGEST_MESSAGE = 4000  # characters that a store keeps of a message, and of a traceback
_WIDEST = 72  # characters in a table's cell; longer text loses its middle


def plain(value: Any) -> Any:
    """`value` with tuples, arrays, NumPy numbers and paths turned into what JSON holds."""
    if type(value) in (str, int, float):
        return value
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def is_files(value: Any) -> bool:
    """Whether a value is a path, or a list of them."""
    paths = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def input_params(key: str, value: Any) -> dict[str, Any]:
    """A value of `data`, `scale`, `zones` or `trend` as a store shows it. Arrays are shown as a hash."""
    from hpc_kle.arrays import numbers  # here, so that a rank which only passes messages loads no NumPy
    from hpc_kle.data import Data

    if isinstance(value, Mapping):
        return dotted(key, {str(name).strip().lower(): plain(item) for name, item in value.items()}, "file")
    if key == "trend" and isinstance(value, list | tuple):  # it may mix names, files and arrays
        return {key: [input_params("term", term)["term"] for term in value]}
    if isinstance(value, Data):
        kind = "data"
        arrays = [column for name, column in value.columns().items() if name != "rows"]
    elif value is None or is_files(value) or not (array := numbers(key, value)).ndim:
        return {key: plain(value)}
    else:
        kind = "array"
        arrays = [array]
    content = b"".join(repr(array.shape).encode() + array.tobytes() for array in arrays)
    return {key: f"{kind}-{hashlib.sha256(content).hexdigest()[:8]}"}


def function_name(function: Any) -> str:
    """A function, or an object that can be called, as "module:name"."""
    function = function.func if isinstance(function, functools.partial) else function
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', None)}:{named.__qualname__}"


def dotted(name: str, table: Mapping[str, Any], main: str) -> dict[str, Any]:
    """A table as keys such as `name.key`, so that each gets a column. Its `main` key is called `name`."""
    return {name if key == main else f"{name}.{key}": value for key, value in table.items()}


def user_values(params: Mapping[str, Any]) -> dict[str, Any]:
    """The table `user`, from a case's keys."""
    return {key.removeprefix(USER_PREFIX): params[key] for key in params if key.startswith(USER_PREFIX)}


def collapse_warning(kept: Mapping[str, Any], other: Mapping[str, Any]) -> str:
    """A warning if an analysis could tell apart these two sets of keys, which have one id; or nothing."""
    keys = [key for key in varying_keys([kept, other]) if not key.endswith(("analysis", "_hash"))]
    if "analysis" not in kept or not keys:
        return ""
    first, second = (describe(params, keys) or "no " + " or ".join(keys) for params in (kept, other))
    return (
        f"The cases with {first} and with {second} are one case, since an id goes by what is solved and not "
        "by names. The analysis runs only for the first. If it tells them apart, give each a value of its "
        'own under the key user, as in user = { scenario = "wet" }.'
    )


def describe(params: Mapping[str, Any], keys: Iterable[str] | None = None) -> str:
    """Job keys on one line, such as 'kernel=matern length=0.1'."""
    return " ".join(
        f"{key}={cell(params[key])}" for key in (params if keys is None else keys) if key in params
    )


def varying_keys(cases: Sequence[Mapping[str, Any]]) -> list[str]:
    """The job keys in which the cases differ."""
    columns = ((key, [case.get(key) for case in cases]) for key in all_keys(cases))
    return [key for key, values in columns if values.count(values[0]) < len(values)]


def shared_keys(cases: Sequence[Mapping[str, Any]], varying: Sequence[str] | None = None) -> str:
    """A line with the job keys that all the cases have in common, if there are any."""
    varying = varying_keys(cases) if varying is None else varying
    text = describe(cases[0], [key for key in cases[0] if key not in varying]) if cases else ""
    return text and f"All cases: {text}"


def all_keys(cases: Sequence[Mapping[str, Any]]) -> list[str]:
    """The job keys of any of the cases, in order of first appearance."""
    return list(dict.fromkeys(key for keys in dict.fromkeys(map(tuple, cases)) for key in keys))


def cell(value: Any) -> str:
    """A value as text on one line, with nothing in it that a terminal would act on."""
    if isinstance(value, list):
        return f"[{','.join(map(cell, value))}]"
    if isinstance(value, dict):
        return f"{{{describe(value)}}}"
    text = "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def storable(text: str, nul: str = " ") -> str:
    """Text that HDF5 can hold: valid UTF-8, with `nul` in place of each NUL character."""
    return text.replace("\0", nul).encode(errors="replace").decode()


def shortened(text: str) -> str:
    """A message, without its middle if it is too long to store."""
    half = _LONGEST_MESSAGE // 2
    return text if len(text) <= _LONGEST_MESSAGE else f"{text[:half]} ... {text[-half:]}"


def headline(error: str) -> str:
    """A case's error on one line, without its traceback."""
    return cell(error.partition(TRACEBACK)[0])


def details(error: str) -> str:
    """The traceback in a case's error, if it has one."""
    return "\n".join(map(cell, "".join(error.partition(TRACEBACK)[1:]).strip().splitlines()))


def text_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], limit: int | None = None, *, more: int = 0
) -> str:
    """The first `limit` rows as aligned columns, and a line that counts the rest.

    `more` is the number of further rows that the caller left out.
    """
    lines = [list(map(cell, header)), *([_clipped(cell(value)) for value in row] for row in rows[:limit])]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    rest = len(rows) - len(lines) + 1 + more
    return "\n".join([*text, f"... and {rest} more"] if rest else text)


def _clipped(text: str) -> str:
    return text if len(text) <= _WIDEST else f"{text[: _WIDEST // 2]}...{text[3 - _WIDEST // 2 :]}"
