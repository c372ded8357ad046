"""Angles to principal axes and back, composed as GSTools composes them."""

import math
from collections.abc import Sequence

import numpy as np


def planes(ndim: int) -> list[tuple[int, int]]:
    """The plane of each angle: xy, xz, yz, and so on."""
    return [(i, j) for j in range(ndim) for i in range(j)]


def _turn(ndim: int, i: int, j: int, radians: float) -> np.ndarray:
    matrix = np.eye(ndim)
    matrix[i, i] = matrix[j, j] = math.cos(radians)
    matrix[j, i] = math.sin(radians)
    matrix[i, j] = -matrix[j, i]
    return matrix


def principal_axes(angles: Sequence[float], ndim: int) -> np.ndarray:
    """The matrix whose columns are the principal axes. Missing angles are 0.

    The signs alternate so that in 3-D the turns are right-handed about z, y and x.
    """
    axes = np.eye(ndim)
    for k, ((i, j), degrees) in enumerate(zip(planes(ndim), angles, strict=False)):
        axes = _turn(ndim, i, j, (-1) ** k * math.radians(degrees)) @ axes
    return axes


def angles_of(axes: np.ndarray) -> list[float]:
    """The angles that give these orthonormal columns, up to sign: undo the turns, last first."""
    angles = []
    for k, (i, j) in reversed(list(enumerate(planes(len(axes))))):
        radians = math.atan2(-axes[i, j], axes[j, j])
        axes = _turn(len(axes), i, j, -radians) @ axes
        angles.append((-1) ** k * math.degrees(radians))
    return angles[::-1]
