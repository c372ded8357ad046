"""The eigenvectors of an expansion, behind the few operations that fields need of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpc_kle import runtime
from hpc_kle.runtime.resources import require_memory

_COLUMNS = 8192  # cells that are updated at a time
_TILE = 6  # modes that the compiled product takes together; blocks of such tiles round as all modes do
_BLOCK = 2**21  # entries in a block of modes
_FIELDS = 64  # whose short vectors are formed at a time
_SLAB = 2**17  # entries of the modes that are copied at a time, where they cannot be used as they are
_LEAST_COMPACT = 2**22  # entries; fewer are quick to read, and so are held as an array


class Basis(ABC):
    """A matrix B of this `shape` with a row for each active cell, however it is held.

    All arguments and results of the methods are rows. BLAS rounds a row differently by its place in a batch
    and by the number of threads. If a method is asked to be `repeatable`, a row's result depends on it alone.
    """

    shape: tuple[int, int]

    @abstractmethod
    def add_to(self, fields: np.ndarray, weights: np.ndarray, *, repeatable: bool = False) -> None:
        """fields += weights B'"""

    @abstractmethod
    def project(self, fields: np.ndarray, *, repeatable: bool = False) -> np.ndarray:
        """fields B"""

    def lift(self, weights: np.ndarray) -> np.ndarray:
        """weights B'"""
        fields = np.zeros((len(weights), self.shape[0]))
        self.add_to(fields, weights)
        return fields

    def stored(self) -> dict[str, Any] | None:
        """What a compact file holds of it, or None if it has no such form. A nested dict is a group."""
        return None


class Modes(Basis):
    """The eigenvectors U, of shape (n_active, m)."""

    dtype: np.dtype

    @abstractmethod
    def rows(self, modes: slice) -> np.ndarray:
        """Some of the modes."""

    @abstractmethod
    def leading(self, count: int) -> "Modes":
        """The first `count` modes. They share this object's memory."""

    def scaled(self, factors: np.ndarray) -> "Modes":
        """The modes times a factor for each cell. This object's memory may be used for them."""
        array = self.array()
        array.T[...] *= factors
        return DenseModes(array)

    def exchange(
        self, fields: np.ndarray, weighted: np.ndarray, weights: np.ndarray, used: np.ndarray
    ) -> None:
        """Give the fields these `weights` along the modes that are `used`, in place of their own.

        It is repeatable. `weighted` holds the fields times the cells' weights. It may be `fields` itself.
        """
        self.add_to(fields, weights - self.project(weighted, repeatable=True) * used, repeatable=True)

    def blocks(self) -> Iterator[slice]:
        """Ranges of modes that take little memory."""
        step = _TILE * (_BLOCK // (_TILE * self.shape[0]) + 1)
        return (slice(first, min(first + step, self.shape[1])) for first in range(0, self.shape[1], step))

    def array(self) -> np.ndarray:
        """U itself."""
        task = f"The array of {self.shape[1]:,} eigenvectors on {self.shape[0]:,} cells"
        remedy = "Fields and `mode(k)` do not need it. Use those, or truncate the expansion first"
        require_memory(self.dtype.itemsize * math.prod(self.shape), task, remedy)
        return self.rows(slice(None)).T

    def variance(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Σ λ u² at each active cell."""
        total = np.zeros(self.shape[0])
        for some in self.blocks():
            total += np.einsum("ki,ki,k->i", rows := self.rows(some), rows, eigenvalues[some])
        return total


class DenseModes(Modes):
    """Modes in one array. Its repeatable products are the compiled ones of `runtime.blocks`."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype

    def array(self) -> np.ndarray:
        return self._array

    def rows(self, modes: slice) -> np.ndarray:
        return self._array[:, modes].T

    def leading(self, count: int) -> Modes:
        return DenseModes(self._array[:, :count])

    def _slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The modes as C-ordered rows of doubles. Any copy is made for a few cells at a time."""
        modes = self._array
        usable = modes.dtype == float and modes.flags.f_contiguous
        step = len(modes) if usable else max(512, _SLAB // modes.shape[1])
        for cells in (slice(first, first + step) for first in range(0, len(modes), step)):
            yield cells, np.require(modes[cells].T, float, ["C", "A"])

    def add_to(self, fields: np.ndarray, weights: np.ndarray, *, repeatable: bool = False) -> None:
        for cells, rows in self._slabs():
            part = np.ascontiguousarray(fields[:, cells])
            # This starts from the end, which `project` has just left in the cache.
            for first in reversed(range(0, rows.shape[1], _COLUMNS)):
                last = min(first + _COLUMNS, rows.shape[1])
                if repeatable:
                    runtime.blocks.subtract(part, -weights, rows, first, last)
                else:
                    part[:, first:last] += weights @ rows[:, first:last]
            if part.shape != fields.shape:
                fields[:, cells] = part

    def project(self, fields: np.ndarray, *, repeatable: bool = False) -> np.ndarray:
        dots = np.zeros((len(fields), self.shape[1]))
        for cells, rows in self._slabs():
            part = np.ascontiguousarray(fields[:, cells])
            dots += runtime.blocks.inner(part, rows, 0, rows.shape[1]) if repeatable else part @ rows.T
        return dots


class CompactModes(Modes):
    """U = B S, for a basis B and `short` modes S, which have a row for each of B's columns."""

    dtype = np.dtype(float)

    def __init__(self, basis: Basis, short: Modes) -> None:
        self.basis = basis
        self.short = short
        self.shape = (basis.shape[0], short.shape[1])
        self._array: np.ndarray | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.basis, self.short)

    def array(self) -> np.ndarray:
        if self._array is None:
            self._array = super().array()
        return self._array

    def rows(self, modes: slice) -> np.ndarray:
        # Short modes that are compact themselves are formed once, since they are asked for a few at a time.
        short = DenseModes(self.short.array()) if isinstance(self.short, CompactModes) else self.short
        coefficients = np.ascontiguousarray(short.rows(modes), float)
        rows = np.zeros((len(coefficients), self.shape[0]))
        step = _BLOCK // self.shape[0] + 1
        for some in (slice(first, first + step) for first in range(0, len(rows), step)):
            self.basis.add_to(rows[some], coefficients[some])
        return rows

    def leading(self, count: int) -> Modes:
        return CompactModes(self.basis, self.short.leading(count))

    def add_to(self, fields: np.ndarray, weights: np.ndarray, *, repeatable: bool = False) -> None:
        for some in (slice(first, first + _FIELDS) for first in range(0, len(fields), _FIELDS)):
            short = np.zeros((len(weights[some]), self.short.shape[0]))
            self.short.add_to(short, weights[some], repeatable=repeatable)
            self.basis.add_to(fields[some], short, repeatable=repeatable)

    def project(self, fields: np.ndarray, *, repeatable: bool = False) -> np.ndarray:
        return self.short.project(self.basis.project(fields, repeatable=repeatable), repeatable=repeatable)

    def scaled(self, factors: np.ndarray) -> Modes:
        return CompactModes(ScaledBasis(self.basis, factors), self.short)

    def stored(self) -> dict[str, Any] | None:
        basis: Any = self.basis.stored() or (self.basis if isinstance(self.basis, Modes) else None)
        if basis is None:
            return None
        return {"kind": "modes", "basis": basis, "coefficients": self.short.stored() or self.short}


class ScaledBasis(Basis):
    """Another basis, whose row for each cell is multiplied by that cell's factor."""

    def __init__(self, inner: Basis, factors: np.ndarray) -> None:
        self._inner = inner
        self._factors = factors
        self.shape = inner.shape

    def add_to(self, fields: np.ndarray, weights: np.ndarray, *, repeatable: bool = False) -> None:
        unscaled = np.zeros(fields.shape)
        self._inner.add_to(unscaled, weights, repeatable=repeatable)
        unscaled *= self._factors
        fields += unscaled

    def project(self, fields: np.ndarray, *, repeatable: bool = False) -> np.ndarray:
        return self._inner.project(fields * self._factors, repeatable=repeatable)

    def stored(self) -> dict[str, Any] | None:
        inner = self._inner.stored()
        return inner and {"kind": "scaled", "basis": inner, "factors": self._factors}


class ZoneBasis(Basis):
    """The modes of several zones, side by side. Those of `modes[i]` are 0 outside the cells `members[i]`."""

    def __init__(self, size: int, members: Sequence[np.ndarray], modes: Sequence[Modes]) -> None:
        ends = np.cumsum([each.shape[1] for each in modes]).tolist()
        self._zones = list(zip(members, modes, map(slice, [0, *ends], ends), strict=True))
        self.shape = size, ends[-1]

    def add_to(self, fields: np.ndarray, weights: np.ndarray, *, repeatable: bool = False) -> None:
        for cells, modes, own in self._zones:
            if weights[:, own].any():
                part = fields.take(cells, axis=1)
                modes.add_to(part, weights[:, own], repeatable=repeatable)
                fields[:, cells] = part

    def project(self, fields: np.ndarray, *, repeatable: bool = False) -> np.ndarray:
        dots = [
            modes.project(fields.take(cells, axis=1), repeatable=repeatable)
            for cells, modes, _ in self._zones
        ]
        return np.hstack(dots)

    def stored(self) -> dict[str, Any]:
        zones = {
            f"zone_{number}": {"cells": cells, "modes": modes.stored() or modes}
            for number, (cells, modes, _) in enumerate(self._zones)
        }
        return {"kind": "zones", "size": self.shape[0], **zones}


Vectors = np.ndarray | CompactModes  # what a solver gives: the modes as rows, or in compact form


def stays_compact(count: int, size: int) -> bool:
    """Whether so many modes on so many cells are worth keeping in a reduction's own form."""
    return count * size > _LEAST_COMPACT and size > 8 * count


def as_modes(vectors: Vectors) -> Modes:
    """A solver's vectors as modes."""
    return DenseModes(vectors.T) if isinstance(vectors, np.ndarray) else vectors


def as_rows(vectors: Vectors) -> np.ndarray:
    """A solver's vectors as rows."""
    return vectors if isinstance(vectors, np.ndarray) else vectors.array().T
