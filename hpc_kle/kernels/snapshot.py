"""Keeping a user's kernel as it was at the solve, whatever the user changes afterwards.

An expansion evaluates its kernel again for tails and kriging. So it holds a copy of the function and of the
values that the function refers to. Some state cannot be copied, such as a file or another module's variable.
For that case, the copy also remembers its values at some displacements, and refuses to go on if they change.
"""

import copy
import dis
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.kernels.base import Kernel, map_leaves, operands
from hpc_kle.kernels.custom import Custom, GSToolsCovariance
from hpc_kle.kernels.registry import is_built_in


def snapshot(kernel: Kernel, lags: np.ndarray) -> Kernel:
    """A kernel that keeps today's values. `lags` are some displacements (n, d) at which it is defined."""
    if is_built_in(kernel):
        return kernel
    if operands(kernel):
        return map_leaves(lambda leaf: snapshot(leaf, lags), kernel)
    if not isinstance(kernel, Custom) or isinstance(kernel.function, GSToolsCovariance):
        return _copied(kernel, {})
    return (
        kernel if isinstance(kernel.function, Kept) else replace(kernel, function=Kept(kernel.function, lags))
    )


class Kept:
    """A copy of a user's function. It has the original's name, and compares equal to it."""

    def __init__(self, function: Callable[[np.ndarray], Any], lags: np.ndarray) -> None:
        named: Any = function if hasattr(function, "__qualname__") else type(function)
        self.__qualname__ = named.__qualname__
        self.__module__ = getattr(named, "__module__", "")
        self._original = function
        self.__wrapped__ = _copied(function, {})
        self._lags = lags
        self._values = np.array(function(lags.copy()))

    def __call__(self, lags: np.ndarray) -> Any:
        now = self.__wrapped__(self._lags.copy())
        then = self._values
        if np.abs(now - then).max() > 1e-6 * np.abs(then).max():  # this allows for single precision
            raise InputError(
                f"The kernel's function {self.__qualname__} gives other values than it did in the solve, so "
                "fields from it would be wrong. Undo the change to what it depends on, or solve again."
            )
        return self.__wrapped__(lags)

    def __eq__(self, other: object) -> bool:
        return bool(self._original == getattr(other, "_original", other))

    def __hash__(self) -> int:
        return hash(self._original)

    def __getstate__(self) -> dict[str, Any]:
        # Pickle refers to a function by its name, which finds only the original.
        by_name = isinstance(self._original, FunctionType)
        return vars(self) | ({"__wrapped__": self._original} if by_name else {})


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _global_names(inner)


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    """A deep copy, also of a function and what it refers to. What cannot be copied is returned as it is."""
    if not isinstance(value, FunctionType):
        with suppress(Exception):  # modules, open files and locks cannot be copied
            return copy.deepcopy(value, dict(memo))
        return value
    if id(value) in memo:
        return memo[id(value)]

    def inner(used: Any) -> Any:
        is_foreign = isinstance(used, FunctionType) and used.__globals__ is not value.__globals__
        return used if is_foreign and not used.__closure__ else _copied(used, memo)

    names = dict(value.__globals__)
    cells = tuple(CellType() for _ in value.__closure__ or ())
    memo[id(value)] = twin = FunctionType(value.__code__, names, value.__name__, None, cells)
    twin.__qualname__ = value.__qualname__
    twin.__defaults__ = value.__defaults__ and tuple(map(inner, value.__defaults__))
    twin.__kwdefaults__ = {key: inner(item) for key, item in (value.__kwdefaults__ or {}).items()} or None
    names |= {name: inner(names[name]) for name in set(_global_names(value.__code__)) if name in names}
    for cell, old in zip(cells, value.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has no value yet
            cell.cell_contents = inner(old.cell_contents)
    return twin
