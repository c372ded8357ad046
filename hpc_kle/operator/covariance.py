"""The covariance matrix as a SciPy operator."""

import threading
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_kle.errors import integer
from hpc_kle.grid import Grid
from hpc_kle.kernels.base import as_kernel
from hpc_kle.mesh import Mesh
from hpc_kle.model import Model
from hpc_kle.operator.assembly import covariance
from hpc_kle.runtime.team import Team


class CovarianceOperator(LinearOperator):
    """K as a SciPy operator (n_active, n_active). Products are exact, in O(N log N) time and O(N) memory.

    On a mesh they are right to 1e-6 of the largest eigenvalue, and K is not weighted by the cells' volumes.

    Parameters
    ----------
    grid : Grid or Mesh
        A vector is over its active cells, in the order of `array[grid.mask]`.
    kernel : Kernel or GSTools model
        With lengths in the grid's units.
    threads : int
        How many threads a product may use.

    Raises
    ------
    InputError
        If the kernel does not suit the grid, or is no covariance.
    """

    def __init__(self, grid: Grid | Mesh, kernel: Any, *, threads: int = 1) -> None:
        model = Model.checked(grid, as_kernel(kernel))
        self.threads = integer("threads", threads)
        self.grid = grid
        self.kernel = model.kernels[0]
        super().__init__(np.dtype(float), (grid.n_active, grid.n_active))
        self._product = covariance(model).operator(Team(self.threads))
        self._buffers_in_use = threading.Lock()

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        columns = np.asarray(columns)
        if np.iscomplexobj(columns):
            return self._matmat(columns.real) + 1j * self._matmat(columns.imag)
        rows = np.require(columns.T, float, ["C", "W", "A"])
        out = np.empty(rows.shape)
        with self._buffers_in_use:
            self._product(rows, out)
        return out.T

    def _adjoint(self) -> Self:
        return self

    _transpose = _adjoint

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), threads=self.threads), (self.grid, self.kernel)

    def __repr__(self) -> str:
        return f"CovarianceOperator({self.grid}, {self.kernel})"
