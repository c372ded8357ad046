"""A field that is a sum of independent pieces, each of which is drawn on the whole box."""

from collections.abc import Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from hpc_kle.fields.generator import Generator


class Piece(Protocol):
    """A linear map from `draws` standard normal numbers to a field on the whole box, and its transpose."""

    draws: int

    def __call__(self, noise: np.ndarray) -> np.ndarray: ...

    def transposed(self, field: np.ndarray) -> np.ndarray: ...


class PieceSum(Generator):
    """A generator whose field is a sum of independent pieces, on the active cells of `mask`."""

    def __init__(self, pieces: Sequence[Piece], mask: np.ndarray, promise: float) -> None:
        self._pieces = pieces
        self._mask = mask
        self._unmasked = mask.all()
        self.promise = promise
        self.draws = sum(piece.draws for piece in pieces)

    def _on_box(self, noise: np.ndarray) -> np.ndarray:
        shares = np.split(noise, np.cumsum([piece.draws for piece in self._pieces[:-1]], dtype=int))
        return reduce(np.add, (piece(share) for piece, share in zip(self._pieces, shares, strict=True)))

    def _from_box(self, field: np.ndarray) -> np.ndarray:
        return np.concatenate([piece.transposed(field) for piece in self._pieces])

    def _round_trip(self, field: np.ndarray) -> np.ndarray:
        return self._on_box(self._from_box(field))

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        """The field. `noise` is overwritten."""
        field = self._on_box(noise)
        return field.ravel() if self._unmasked else field[self._mask]

    def covariance(self, vector: np.ndarray) -> np.ndarray:
        """The product with the covariance that the fields really have."""
        field = np.zeros(self._mask.shape)
        field[self._mask] = vector
        return self._round_trip(field)[self._mask]
