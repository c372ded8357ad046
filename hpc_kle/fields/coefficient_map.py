"""The map from coefficients to a Gaussian field, as an operator for gradients and linear solvers."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_kle.arrays import numbers
from hpc_kle.modes import Modes


class CoefficientMap(LinearOperator):
    """The operator U √Λ. Its transpose leaves out a mesh's weights, as the chain rule requires."""

    def __init__(self, modes: Modes, eigenvalues: np.ndarray) -> None:
        super().__init__(np.dtype(float), modes.shape)
        self._modes = modes
        self._eigenvalues = eigenvalues

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._modes, self._eigenvalues)

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._modes.lift(_rows(columns, self.shape[1]) * np.sqrt(self._eigenvalues)).T

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return (self._modes.project(_rows(columns, self.shape[0])) * np.sqrt(self._eigenvalues)).T

    _matvec = _matmat
    _rmatvec = _rmatmat


def _rows(columns: np.ndarray, length: int) -> np.ndarray:
    return np.require(numbers("The vector", columns).reshape(length, -1).T, float, ["C", "W"])
