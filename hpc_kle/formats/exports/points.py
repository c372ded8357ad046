"""Fields at the user's own points, in the order of those points."""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.data import name_rows
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, warn
from hpc_kle.formats.atomic import check_target
from hpc_kle.formats.exports.write import FORMATS, Writer
from hpc_kle.resampling.resample import apply, blocks, none_found

_FORMATS = ("npy", "csv", "modflow")


class PointWriter(Writer):
    """Resamples each field on its way to the file. The weights are made once, for all the fields.

    `source` is the file that held the points.
    """

    def __init__(
        self, path: Path, grid: Domain, points: np.ndarray, source: Path, how: str, **options: Any
    ) -> None:
        super().__init__(path, grid, **options)
        if self.format != "modflow":
            check_target(path, overwrite=self.overwrite)
        self.shape = (len(points),)
        self._points = points
        self._blocks = list(blocks(grid, points, how))
        self._found = np.concatenate([block.found for block in self._blocks])
        if not self._found.any():
            raise InputError(f"{source}: {none_found(grid, points)}")
        if len(missed := np.flatnonzero(~self._found)):
            warn(
                f"{len(missed)} of {len(points)} points lie outside the active cells, and get "
                f"{self.fill:g} (see --fill): {name_rows(missed + 1)}, counting the points from 1."
            )

    def _checked_format(self, format: str | None) -> str:
        by_suffix = (name for name in _FORMATS if self.path.suffix.lower() in FORMATS[name].suffixes)
        if (chosen := (format or next(by_suffix, "")).lower()) not in _FORMATS:
            raise InputError(
                f"Values at points cannot be written as {format or self.path.name}. Use .npy (npy), .csv "
                "(csv) or .ref (modflow)."
            )
        return chosen

    def _positions(self) -> np.ndarray:
        return self._points

    def _filled(self, field: np.ndarray) -> np.ndarray:
        (values,), _ = apply(self._blocks, field.reshape(1, -1), len(self._found))
        return self._fill_outside(self._found, values)
