"""The expansion that an analysis gets. Nothing that it does to it can reach the cases that share the solve.

It is a copy of every object, around read-only views of the arrays. What the copy computes on demand is its
own. Only the set-up for tails and kriging is too costly to make again, and stays behind `_SharedSetUp`.
"""

import copy
import io
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hpc_kle.expansion import Expansion, modes_of, whole_of
from hpc_kle.fields.whole import WholeField
from hpc_kle.kernels.base import Kernel
from hpc_kle.model import Model


def guarded(kle: Expansion) -> tuple[Expansion, list[np.ndarray]]:
    """A new expansion on the same memory, and the arrays that the two share."""
    shared = []

    def view(array: np.ndarray) -> np.ndarray:
        shared.append(array)
        return as_strided(array, writeable=False)  # it cannot be made writeable again

    twin = _copied(kle, view)
    original = whole_of(kle)
    own = whole_of(twin)
    assert original and own
    return replace(twin, eigenvectors=modes_of(twin), _whole=_SharedSetUp(own.model, original)), shared


class _SharedSetUp:
    """Stands for a `WholeField`. It has its own model, and gives copies of all that the original returns."""

    def __init__(self, model: Model, original: WholeField) -> None:
        def member(name: str) -> Any:
            found = getattr(original, name)
            if callable(found):
                return lambda *arguments, **options: _copied(found(*arguments, **options), np.copy)
            return _copied(found, np.copy)

        self.model = model
        self._member = member

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self._member(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return WholeField, (self.model, self._variance)


def _copied(value: Any, for_array: Callable[[np.ndarray], np.ndarray]) -> Any:
    """A copy of the objects in `value`, of whatever kind, with `for_array` applied to each array."""
    if value is None or isinstance(value, int | float):
        return value
    made: dict[int, tuple[Any, Any]] = {}  # each original is held, so that no other gets its id()

    class Writer(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if type(item) is not np.ndarray and not isinstance(item, Kernel):
                return None
            if id(item) not in made:
                made[id(item)] = item, _copied_kernel(item) if isinstance(item, Kernel) else for_array(item)
            return id(item)

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return made[key][1]

    Writer(buffer := io.BytesIO()).dump(value)
    twin = Reader(io.BytesIO(buffer.getvalue())).load()
    made.clear()  # the classes above live until the next collection, and must not keep the modes alive
    return twin


def _copied_kernel(kernel: Kernel) -> Kernel:
    """A user's kernel may hold functions, which pickle refuses, or even a lock, which cannot be copied."""
    with suppress(Exception):
        return copy.deepcopy(kernel)
    return kernel
