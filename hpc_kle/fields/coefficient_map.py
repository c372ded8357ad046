"""The map from coefficients to a Gaussian field, as an operator for gradients and linear solvers."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_kle.domain import numbers
from hpc_kle.modes import Modes


def coefficient_map(modes: Modes, eigenvalues: np.ndarray) -> LinearOperator:
    """The operator U √Λ. Its transpose leaves out a mesh's weights, as the chain rule requires."""
    deviations = np.sqrt(eigenvalues)
    size, count = modes.shape

    def product(columns: np.ndarray) -> np.ndarray:
        return modes.lift(_rows(columns, count) * deviations).T

    def transposed_product(columns: np.ndarray) -> np.ndarray:
        return (modes.project(_rows(columns, size)) * deviations).T

    return LinearOperator(
        modes.shape, product, transposed_product, matmat=product, rmatmat=transposed_product, dtype=float
    )


def _rows(columns: np.ndarray, length: int) -> np.ndarray:
    return np.require(numbers("The vector", columns).reshape(length, -1).T, float, ["C", "W"])
