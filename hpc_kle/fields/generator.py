"""What the generators of grids and of meshes have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hpc_kle.kernels.base import Kernel


class Generator(ABC):
    """A linear map from `draws` standard normal numbers to a field of variance 1 on the active cells.

    `error` is the largest error in the covariance of two cells, and `promise` is the largest error that users
    have been told to expect. If the chosen generator has a `warning`, it is shown to the user.
    `kriged_error` is the error after simple kriging from the model's data, if the set-up has measured that.
    """

    draws: int
    error: float
    promise: float
    warning = ""
    kriged_error = np.inf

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
        """Yield the usual generator, and then more accurate ones, in case kriging magnifies its error."""

    @abstractmethod
    def storable_kernel(self, conditioned: bool) -> Kernel:
        """The values of a user's kernel that a file must hold, so that it draws the same fields.

        `conditioned` says whether the model has data, in which case other generators may be needed.
        """
