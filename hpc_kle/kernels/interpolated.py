"""What a file keeps of a user's kernel on a mesh, since it holds no code: polynomials that interpolate it.

Most kernels are functions of one distance |A h|, and a `Radial` holds such a function to round-off. Any other
becomes `Nested`, on boxes that get finer towards 0. `interpolating` finds the polynomials.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from hpc_kle.errors import InputError
from hpc_kle.kernels.base import Kernel, Product, Sum, leaves
from hpc_kle.kernels.registry import from_spec


@dataclass(frozen=True, eq=False, repr=False)
class Interpolated(Kernel):
    """One term of a kernel, as a function of `frame` times the displacement, up to `reach` in that frame.

    `error` is the largest that was measured, as a share of the `variance`, which is the value at 0.
    """

    table: np.ndarray
    frame: np.ndarray
    reach: float
    bounded: bool  # the kernel was undefined beyond the box; if not, the table's edge serves beyond the reach
    stored_metric: np.ndarray  # the `metric` of the kernel that the values came from
    variance: float
    nugget: float
    precision: float  # the round-off of that kernel
    source: dict[str, Any]  # its description
    error: float = 0.0

    def evaluate(self, components: Sequence[np.ndarray]) -> np.ndarray:
        lags = np.array(np.broadcast_arrays(*components), float)
        rows = lags.reshape(len(lags), -1)
        values = self._interpolate(self.frame @ rows / self.reach)
        values[~rows.any(axis=0)] = self.variance
        return values.reshape(lags.shape[1:])

    @abstractmethod
    def _interpolate(self, places: np.ndarray) -> np.ndarray:
        """The values at the columns of `places`, which are displacements in units of the reach."""

    def _beyond(self, sizes: np.ndarray) -> np.ndarray:
        """The factors by which displacements of these sizes exceed the reach, or 1."""
        if self.bounded and sizes.max(initial=0) > 1 + 1e-9:
            raise InputError(
                "A saved file holds a custom kernel only for displacements near the mesh's own. "
                "Use the kernel itself for longer ones."
            )
        return np.maximum(sizes, 1)

    def check(self, ndim: int) -> None:
        if ndim != len(self.frame):
            raise InputError(f"The saved kernel is {len(self.frame)}-D, but the displacements are {ndim}-D.")

    def spec(self) -> dict[str, Any]:
        return dict(self.source)

    def __repr__(self) -> str:
        return "a custom kernel"


class Radial(Interpolated):
    """A function of the distance. Each row of `table` has a piece's start, and then its coefficients."""

    @cached_property
    def _pieces(self) -> Callable[[np.ndarray], np.ndarray]:
        return scipy.interpolate.PPoly(self.table[:, :0:-1].T, np.append(self.table[:, 0], 1.0))

    def _interpolate(self, places: np.ndarray) -> np.ndarray:
        distances = np.sqrt(np.einsum("ij,ij->j", places, places))
        return self._pieces(distances / self._beyond(distances))


class Nested(Interpolated):
    """Boxes round 0, each half as wide as the last, and each cut into equal cells that hold a polynomial.

    The axes of `table` are the box, then the cell along each axis, and then the Chebyshev coefficient along
    each. The kernel is even, so the first axis has only the positive half. Kinks along the axes do no harm.
    """

    @staticmethod
    def reduced(places: np.ndarray) -> np.ndarray:
        """The coordinates in which the boxes lie."""
        return places

    def _interpolate(self, places: np.ndarray) -> np.ndarray:
        places = self.reduced(places)
        ndim = len(places)
        boxes, cells = self.table.shape[:2]
        nodes = self.table.shape[-1]
        sizes = np.abs(places).max(axis=0)
        places = places / self._beyond(sizes)
        box = np.clip(-np.frexp(sizes)[1], 0, boxes - 1)
        leading = places[(places != 0).argmax(axis=0), np.arange(len(box))]  # so that c(-h) is exactly c(h)
        places = np.ldexp(places, box) * np.where(leading < 0, -cells, cells)
        places[1:] += cells
        cell = np.clip(places.astype(int), 0, np.array(self.table.shape[1 : 1 + ndim])[:, None] - 1)
        values = np.empty(len(box))
        step = 2**18 // nodes**ndim
        for some in (slice(first, first + step) for first in range(0, len(box), step)):
            sums = self.table[(box[some], *cell[:, some])]
            for basis in chebyshev.chebvander(2 * (places[:, some] - cell[:, some]) - 1, nodes - 1):
                sums = np.ascontiguousarray(basis)[:, None] @ sums.reshape(len(basis), nodes, -1)
            values[some] = sums.ravel()
        return values


class Axial(Nested):
    """A 3-D kernel that depends on a distance in plan and on the height alone. Its boxes are 2-D."""

    @staticmethod
    def reduced(places: np.ndarray) -> np.ndarray:
        return np.array([np.hypot(places[0], places[1]), np.abs(places[2])])


def interpolation_error(kernel: Kernel) -> float:
    """The measured error of a kernel's interpolated terms, in the units of its variance."""
    return sum(
        leaf.error * float(term.evaluate(list(np.zeros((len(leaf.frame), 1))))[0])
        for term in kernel.terms
        for leaf in leaves(term)
        if isinstance(leaf, Interpolated)
    )


_KINDS: dict[str, type[Interpolated]] = {"radial": Radial, "nested": Nested, "axial": Axial}
_PLAIN = ("reach", "bounded", "variance", "nugget", "precision", "source", "error")


def stored_terms(kernel: Kernel, prefix: str) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """A kernel from `interpolated` as plain values for each term, and tables named after `prefix`."""
    tables = {}

    def entry(term: Kernel, name: str) -> dict[str, Any]:
        if isinstance(term, Product):
            factors = [entry(factor, f"{name}_{number}") for number, factor in enumerate(term.factors)]
            return {"factors": factors, "weight": term.weight}
        if not isinstance(term, Interpolated):
            return term.spec()
        tables[name] = term.table
        kind = next(kind for kind, cls in _KINDS.items() if type(term) is cls)
        matrices = {"frame": term.frame.tolist(), "stored_metric": term.stored_metric.tolist()}
        return {"table": kind, **matrices, **{key: getattr(term, key) for key in _PLAIN}}

    return [entry(term, f"{prefix}_{number}") for number, term in enumerate(kernel.terms)], tables


def restored_terms(entries: list[dict[str, Any]], tables: Mapping[str, Any], prefix: str) -> Kernel:
    """The kernel that `stored_terms` described."""

    def restored(entry: dict[str, Any], name: str) -> Any:
        if "factors" in entry:
            factors = (restored(factor, f"{name}_{number}") for number, factor in enumerate(entry["factors"]))
            return Product(tuple(factors), entry["weight"])
        if "table" not in entry:
            return from_spec(entry)
        details = {key: entry[key] for key in _PLAIN}
        details |= {key: np.array(entry[key]) for key in ("frame", "stored_metric")}
        return _KINDS[entry["table"]](np.asarray(tables[name]), **details)

    terms = [restored(entry, f"{prefix}_{number}") for number, entry in enumerate(entries)]
    return Sum(tuple(terms)) if len(terms) > 1 else terms[0]
