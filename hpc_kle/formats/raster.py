"""What a mask reader returns, and the turn between our axes and the order of maps."""

from dataclasses import dataclass

import numpy as np

Shape = tuple[int, ...]
Point = tuple[float, ...]


@dataclass(frozen=True)
class Raster:
    """Values on our axes (x east, y north, z up), NaN for no data, and what the file says of its cells."""

    values: np.ndarray
    spacing: Point = ()
    origin: Point = ()


def from_map(values: np.ndarray) -> np.ndarray:
    """([layer from the top,] row from the north, column) as (x, y[, z])."""
    return np.flip(values.T, tuple(range(1, values.ndim)))


def to_map(values: np.ndarray) -> np.ndarray:
    """(x, y[, z]) as ([layer from the top,] row from the north, column)."""
    return np.flip(values, tuple(range(1, values.ndim))).T


def format_shape(shape: Shape) -> str:
    """A shape such as '20 x 40'."""
    return " x ".join(map(str, shape))
