"""The fast product for a `MeshMatrix`: a method for each of the kernel's terms, checked as a whole."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, reduce
from operator import add

import numpy as np

from hpc_kle.errors import ConvergenceError, InputError, format_bytes
from hpc_kle.kernels.base import Kernel, leaves
from hpc_kle.kernels.families import SeparableExponential
from hpc_kle.kernels.scaled import Scaled
from hpc_kle.operator.matrix import EPS, Matrix
from hpc_kle.operator.multipole.partition import BlockLevel, partition
from hpc_kle.operator.multipole.running_sums import RunningSums
from hpc_kle.operator.multipole.sampled_rows import SampledRows
from hpc_kle.operator.multipole.stages import LANES, Multipole, TooLargeError, within_memory
from hpc_kle.operator.multipole.tree import Tree, isotropic_map
from hpc_kle.runtime.resources import available_memory
from hpc_kle.runtime.team import Team

LOOSEST = 1e-4  # No solver works to a looser tolerance than this.
TIGHTEST = 256 * EPS  # No solver promises a tighter tolerance than this.
_ATTEMPTS = 4  # The product is built at most this many times, each time more accurately.
_MEMORY_SHARE = 0.7  # The blocks may take this share of the available memory.
_ALIKE = 2.0  # Terms share a tree if their anisotropies differ by less than this factor.
_SLACK = 0.01  # A cell counts as on a layer if it is within this times tol of it, in the kernel's lengths.

# These are shares of tol · λ₁. The check allows only a small share, because it samples the error, whose whole
# norm can be about 7 times what it finds.
_CHECK_SHARE = 0.06
# One block may err by this share, in 1-D, 2-D and 3-D. With these, the first attempt usually passes.
_BLOCK_SHARES = (0.005, 0.0025, 0.001)


def evaluating(kernel: Kernel, team: Team) -> Team:
    """The threads that may evaluate a kernel. A user's function need not be safe in several at once."""
    return team if all(isinstance(leaf, Scaled) for leaf in leaves(kernel)) else Team()


class SumOfProducts:
    """The `Operator` for a sum of matrices whose diagonal is 1, from the functions that multiply by them."""

    def __init__(self, size: int, terms: Sequence[Callable[[np.ndarray, np.ndarray], None]]) -> None:
        self.size = size
        self.trace = float(size)
        self._terms = terms

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        first, *others = self._terms
        if not others:
            first(vectors, out)
            return
        for start in range(0, len(vectors), LANES):
            rows = vectors[start : start + LANES].copy()
            sums = out[start : start + LANES]
            first(rows, sums)
            part = np.empty_like(rows)
            for term in others:
                term(rows, part)
                sums += part


def _alike(terms: list[Kernel], extent: np.ndarray) -> list[tuple[Kernel, np.ndarray]]:
    """Add up the terms of similar anisotropy. Each sum comes with its shortest term's `isotropic_map`."""
    maps = [(term, isotropic_map(term, extent)) for term in terms]
    groups: list[tuple[list[Kernel], np.ndarray]] = []
    for term, own in sorted(maps, key=lambda item: -np.linalg.norm(item[1])):
        for members, isotropic in groups:
            if np.linalg.cond(own @ np.linalg.inv(isotropic)) < _ALIKE:
                members.append(term)
                break
        else:
            groups.append(([term], own))
    return [(reduce(add, members), isotropic) for members, isotropic in groups]


def _highest_degree(tol: float, ndim: int) -> int:
    """The highest degree of an expansion. It affects the time, and not the accuracy."""
    digits = -math.log10(tol)
    return round(1.5 * digits) + 3 if ndim < 3 else min(round(digits) + 6, 14)


class SetUp:
    """Builds the parts of the product with `matrix`, which is the kernel's at `centres` divided by `unit`."""

    def __init__(
        self,
        matrix: Matrix,
        centres: np.ndarray,
        weights: np.ndarray,
        kernel: Kernel,
        unit: float,
        tol: float,
    ) -> None:
        self._matrix = matrix
        self._centres = centres
        self._weights = weights
        self._kernel = kernel
        self._unit = unit
        self._tol = tol
        self._exact: list[RunningSums] = []
        others = []
        for term in kernel.terms:
            if type(term) is SeparableExponential:
                with suppress(TooLargeError):
                    self._exact.append(RunningSums(centres, term, unit, _MEMORY_SHARE * available_memory()))
                    continue
            others.append(term)
        self._trees = [
            (terms, Tree(centres, weights, isotropic, _SLACK * tol))
            for terms, isotropic in _alike(others, np.ptp(centres, axis=0))
        ]

    def checked_parts(self, team: Team) -> tuple[list[Multipole | RunningSums], float]:
        """The parts, made more accurate until their sum agrees with direct sums, and its error over λ₁."""
        matrix = self._matrix
        tol = self._tol
        check = SampledRows(matrix, self._centres, self._weights, evaluating(self._kernel, team))
        allowed = _BLOCK_SHARES[self._centres.shape[1] - 1] * tol * check.top
        wanted = max(_CHECK_SHARE * tol, matrix.precision, TIGHTEST / 4)
        best = math.inf
        for _ in range(_ATTEMPTS):
            parts: list[Multipole | RunningSums] = [*self._exact, *self._multipoles(allowed, team)]
            error = check.error(SumOfProducts(matrix.size, [part.multiplier(team) for part in parts]))
            if error <= wanted:
                return parts, error
            del parts
            best = min(best, error)
            allowed *= max(0.01, 0.5 * wanted / error)
        reachable = 10.0 ** math.ceil(math.log10(2 * best / _CHECK_SHARE))
        raise ConvergenceError(
            f"Products with {self._kernel} on this mesh differ from direct sums by {best:.1e} of λ₁, "
            f"which is too much for tol={tol:g}. Are the kernel's values noisy, or is c(-h) not c(h)? "
            + (f"Use tol={reachable:g}." if reachable <= LOOSEST else "No tol can be reached with it.")
        )

    def _correlation(self, terms: Kernel, lags: list[np.ndarray]) -> np.ndarray:
        return terms.evaluate(lags) / self._unit

    def _partitions(self, tol: float, allowed: float, memory: float) -> list[list[BlockLevel]] | None:
        """The levels of each tree, where a block may err by `allowed`, or None if they would not fit."""
        degree = _highest_degree(tol, self._centres.shape[1])
        noise = max(2 * EPS, self._matrix.precision / 8)
        levels = (
            partition(tree, partial(self._correlation, terms), degree, allowed, noise)
            for terms, tree in self._trees
        )
        try:
            return [within_memory(each, memory / len(self._trees)) for each in levels]
        except TooLargeError:
            return None

    def _multipoles(self, allowed: float, team: Team) -> list[Multipole]:
        memory = _MEMORY_SHARE * available_memory()
        if (partitions := self._partitions(self._tol, allowed, memory)) is None:
            raise InputError(
                f"Products with {self._kernel} on {self._matrix.size:,} cells to tol={self._tol:g} need more "
                f"than the {format_bytes(memory)} of memory that can be spared. "
                + self._remedy(allowed, memory)
            )
        return [
            Multipole(tree, levels, partial(self._correlation, terms), evaluating(terms, team))
            for (terms, tree), levels in zip(self._trees, partitions, strict=True)
        ]

    def _remedy(self, allowed: float, memory: float) -> str:
        """A sentence that names the tightest power of ten whose blocks fit, even after a refinement."""
        for tol in 10.0 ** np.arange(math.floor(math.log10(2 * self._tol)) + 1, math.log10(2 * LOOSEST)):
            if self._partitions(tol, allowed * tol / self._tol / 3, memory) is not None:
                return f"Use tol={tol:g}, which fits."
        return "No tol would fit: use fewer cells, a smoother kernel, or a machine with more memory."
