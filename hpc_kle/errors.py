"""The package's exceptions and warning, and the checks that raise them."""

import difflib
import math
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """An argument, file or job that cannot be used. The message gives the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A solver did not reach the tolerance."""


class KLEWarning(UserWarning):
    """The result is valid, but may not be what was meant."""


def warn(message: str) -> None:
    """Give a KLEWarning that points at the user's own line, however deep in the package it arises."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in ("hpc_kle", "functools"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, KLEWarning, stacklevel=level)


def did_you_mean(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, if one is close, and lists them all."""
    options = sorted(choices)
    close = difflib.get_close_matches(str(word).lower(), options, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Choose from: {', '.join(options)}."


def number(
    name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf, most: float = math.inf
) -> float:
    """`value` as a finite float with above < value and least <= value <= most."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):  # an int too large for a float
            result = float(value)
            if math.isfinite(result) and result > above and least <= result <= most:
                return result + 0.0  # -0.0 and 0.0 must describe the same case
    limits = {"above": above, "at least": least, "at most": most}
    wanted = " and".join(f" {word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit))
    raise InputError(f"{name} is {value!r}, but must be a finite number{wanted}.")


def integer(name: str, value: Any, *, least: int = 1) -> int:
    """`value` as an int of at least `least`. 20.0 counts as 20."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if is_whole and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} is {value!r}, but must be a whole number of at least {least}.")


def items(value: Any) -> list[Any]:
    """The elements of a list, tuple or array, or a single value as a list of one."""
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else [value]


def listed(values: Any) -> str:
    """The first ten values of a list or an array, for a message."""
    return ", ".join(map(str, values[:10])) + (", ..." if len(values) > 10 else "")


def format_bytes(count: float) -> str:
    """A size such as '1.5 GiB'."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} {unit}" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"
