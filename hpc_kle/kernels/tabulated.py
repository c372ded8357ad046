"""What a file keeps of a user's kernel, since it holds no code."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_kle.kernels.base import Kernel


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Kernel):
    """A kernel's values at whole numbers of cells, up to `reach` along each axis.

    An axis along which it is even holds 0..reach, and any other -reach..reach. `embedding` records how the
    stationary field was drawn, so that a seed's tails stay the same: see `fields.on_grid`.
    """

    table: np.ndarray
    spacing: Sequence[float]
    reach: Sequence[int]
    nugget: float
    embedding: list[list[Any]] | None
    precision: float = 0.0
    source: dict[str, Any] | None = None  # the description of the kernel that the values came from
    stand_in: dict[str, Any] | None = None  # a built-in kernel with the same values: see `fields.on_grid`

    def evaluate(self, components: Sequence[np.ndarray]) -> np.ndarray:
        lags = (np.rint(x / h).astype(np.intp) for x, h in zip(components, self.spacing, strict=True))
        axes = zip(lags, self.reach, self.table.shape, strict=True)
        return self.table[tuple(np.abs(lag) if n == reach + 1 else lag + reach for lag, reach, n in axes)]

    def check(self, ndim: int) -> None:
        pass

    def spec(self) -> dict[str, Any]:
        return dict(self.source or {"kernel": "custom"})

    def __repr__(self) -> str:
        return "a custom kernel"
