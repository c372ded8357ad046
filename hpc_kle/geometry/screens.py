"""The lengths of upright well screens in the cells that they pass through."""

from typing import NamedTuple

import numpy as np

from hpc_kle.geometry.base import Geometry

_FIRST_STEPS = 64  # A screen is first cut into this many equal steps.
_HALVINGS = 28  # A step whose ends lie in different cells is halved this many times.
_SLIVER = 1e-6  # A cell that holds less than this share of a screen is only touched, at a face.


class Lengths(NamedTuple):
    """Screen `rows[i]` has `lengths[i]` in the active cell whose flat index is `cells[i]`."""

    rows: np.ndarray
    cells: np.ndarray
    lengths: np.ndarray


def between(
    geometry: Geometry, mask: np.ndarray, xy: np.ndarray, top: np.ndarray, bottom: np.ndarray
) -> Lengths:
    """The screens between these elevations. Bisection finds the faces, and so serves any kind of cell."""

    def cells_at(rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        return geometry.find(np.column_stack([xy[rows], z]), mask).cells

    z = np.linspace(bottom, top, _FIRST_STEPS + 1).T
    rows = np.repeat(np.arange(len(xy)), _FIRST_STEPS)
    found = cells_at(np.repeat(np.arange(len(xy)), _FIRST_STEPS + 1), z.ravel()).reshape(z.shape)
    starts = z[:, :-1].ravel()
    below = found[:, :-1].ravel()
    above = found[:, 1:].ravel()
    step = (top - bottom) / _FIRST_STEPS
    pieces = []
    for _ in range(_HALVINGS):
        inside = below == above
        pieces.append((rows[inside], below[inside], step[rows[inside]]))
        rows, starts, below, above = (each[~inside] for each in (rows, starts, below, above))
        step = step / 2
        middle = cells_at(rows, starts + step[rows])
        starts = np.append(starts, starts + step[rows])
        rows = np.tile(rows, 2)
        below = np.append(below, middle)
        above = np.append(middle, above)
    return _in_active_cells(Lengths(*map(np.concatenate, zip(*pieces, strict=True))), mask)


def through(
    geometry: Geometry, mask: np.ndarray, xy: np.ndarray, first: np.ndarray, last: np.ndarray
) -> Lengths:
    """The screens through whole layers, from `first` to `last`. Each cell counts by its mean thickness."""
    counts = last - first + 1
    rows = np.repeat(np.arange(len(xy)), counts)
    layers = last[rows] - (np.cumsum(counts)[rows] - 1 - np.arange(len(rows)))
    cells = geometry.find(xy[rows], mask, layers).cells
    thickness = geometry.measured(
        lambda corners: np.ptp(corners[..., -1].mean(axis=2), axis=1), cells.clip(0)
    )
    return _in_active_cells(Lengths(rows, cells, thickness), mask)


def _in_active_cells(pieces: Lengths, mask: np.ndarray) -> Lengths:
    """The sums of the pieces for each screen and active cell."""
    active = (pieces.cells >= 0) & mask.ravel()[pieces.cells]
    keys, places = np.unique(pieces.rows[active] * mask.size + pieces.cells[active], return_inverse=True)
    rows, cells = np.divmod(keys, mask.size)
    lengths = np.bincount(places, pieces.lengths[active], len(keys))
    kept = lengths > _SLIVER * np.bincount(pieces.rows, np.nan_to_num(pieces.lengths))[rows]
    return Lengths(rows[kept], cells[kept], lengths[kept])
