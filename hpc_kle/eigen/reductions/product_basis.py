"""The basis in which `kronecker` keeps many modes. Reading it from a file loads no planner."""

import math
from typing import Any

import numpy as np

from hpc_kle.eigen.coarse.tiles import along_axes
from hpc_kle.modes import Basis


class ProductBasis(Basis):
    """Products of one vector along each axis. Column k takes the row `picks[a, k]` of `lines[a]`."""

    def __init__(self, lines: list[np.ndarray], picks: np.ndarray) -> None:
        self._lines = lines
        self._picks = picks
        self._ranks = [len(along) for along in lines]
        self._cells = [along.shape[1] for along in lines]
        self._places = np.ravel_multi_index(tuple(picks), self._ranks)
        self.shape = math.prod(self._cells), picks.shape[1]

    def add_to(self, fields: np.ndarray, weights: np.ndarray, *, repeatable: bool = False) -> None:
        spread = np.zeros(math.prod(self._ranks))
        for field, row in zip(fields, weights, strict=True):
            spread[self._places] = row
            field += along_axes(spread, [along.T for along in self._lines], self._ranks).ravel()

    def project(self, fields: np.ndarray, *, repeatable: bool = False) -> np.ndarray:
        dots = [along_axes(field, self._lines, self._cells).ravel()[self._places] for field in fields]
        return np.reshape(dots, (len(fields), self.shape[1]))

    def stored(self) -> dict[str, Any]:
        lines = {f"axis_{axis}": along for axis, along in enumerate(self._lines)}
        return {"kind": "products", "picks": self._picks, **lines}
