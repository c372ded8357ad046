"""What the generators of grids and of meshes have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hpc_kle.kernels.base import Kernel


class Generator(ABC):
    """A linear map from `draws` standard normal numbers to a field of variance 1 on the active cells.

    `error` is the largest error in the covariance of two cells, and `promise` is the most that users expect.
    If the generator is the one that is used, and has a `warning`, users are given that.
    """

    draws: int
    error: float
    promise: float
    warning = ""

    @abstractmethod
    def __call__(self, noise: np.ndarray) -> np.ndarray:
        """The field. `noise` may be overwritten."""

    @abstractmethod
    def covariance(self, vector: np.ndarray) -> np.ndarray:
        """The product of a vector with the covariance that the fields really have."""


class Generators(ABC):
    """The ways to draw the stationary field of one zone."""

    @abstractmethod
    def __iter__(self) -> Iterator[Generator]:
        """The usual generator, and then more accurate ones, for data that magnify its error too much."""

    @abstractmethod
    def storable_kernel(self, conditioned: bool) -> Kernel:
        """The values of a user's kernel that a file must hold to draw the same fields, with data or not."""
