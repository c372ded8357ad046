"""From a model's cells, which may differ in size, to the equal cells of a grid."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.formats.raster import Point

_UNEVEN = 1e-3  # cell sizes count as unequal if their range exceeds this share of their mean


@dataclass(frozen=True)
class Cells:
    """A model's geometry. `widths` and `heights` broadcast to the mask, whose axes are x, y and z."""

    widths: list[np.ndarray]
    corner: Point = ()
    rotation: float = 0.0
    heights: np.ndarray | None = None  # z at the cells' centres
    edges: list[np.ndarray] | None = None  # the lengths of the cells' edges, if the widths are their means


def is_even(sizes: np.ndarray) -> bool:
    """Whether these sizes are equal, but for the rounding in a file."""
    return bool(np.ptp(sizes) <= _UNEVEN * sizes.mean())


def equal_cells(name: str | Path, cells: Cells, mask: np.ndarray) -> tuple[Point, Point, str]:
    """The mean size of the active cells, the origin, and the names of the axes along which they differ."""
    spacing = []
    shift = np.zeros(3)
    uneven = ""
    for axis, (widths, sizes) in enumerate(zip(cells.widths, cells.edges or cells.widths, strict=True)):
        partly = mask.any() and not mask.all() and not is_even(sizes)
        if partly:
            sizes = np.broadcast_to(widths, mask.shape)[mask]
        if not (np.isfinite(sizes).all() and sizes.mean() > 0):
            raise InputError(f"{name} has cell sizes that are not positive numbers.")
        spacing.append(float(f"{sizes.mean():.12g}"))
        uneven += "xyz"[axis] * (not is_even(sizes))
        if partly and cells.corner:
            shift[axis] = _shift(cells, mask, axis, spacing[axis])
    turned = complex(*shift[:2]) * np.exp(1j * math.radians(cells.rotation))
    moves = zip(cells.corner, (turned.real, turned.imag, shift[2]), strict=False)
    origin = [float(start + move) for start, move in moves]
    if cells.heights is not None and mask.any() and not mask.all():
        origin[2] = _base(cells.heights, mask, spacing[2], origin[2])
    return tuple(spacing), tuple(origin), uneven


def _base(heights: np.ndarray, mask: np.ndarray, thickness: float, proposed: float) -> float:
    """The box's lowest z. It is `proposed`, unless inactive cells have put that far from the active ones."""
    bases = np.broadcast_to(heights, mask.shape)[mask] - (np.nonzero(mask)[2] + 0.5) * thickness
    slack = _UNEVEN * thickness
    return (
        proposed if bases.min() - slack <= proposed <= bases.max() + slack else float(f"{bases.mean():.12g}")
    )


def _shift(cells: Cells, mask: np.ndarray, axis: int, width: float) -> float:
    """How far to move the origin, so that the active cells lie on average where the model has them."""
    if axis == 2 and cells.heights is not None:
        centres = np.broadcast_to(cells.heights - cells.corner[2], mask.shape)
    else:
        widths = np.broadcast_to(cells.widths[axis], mask.shape)
        centres = widths.cumsum(axis) - widths / 2
    return float(np.mean(centres[mask] - (np.nonzero(mask)[axis] + 0.5) * width))
