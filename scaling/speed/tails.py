"""The tails of thin reservoirs with dipping layers: their set-up, their memory and the time of a draw."""

import multiprocessing
import time
import warnings
from typing import Any

import numpy as np

import hpc_kle as hk
from hpc_kle.fields import streams
from hpc_kle.fields.whole import WholeField
from hpc_kle.model import Model
from scaling.peak import high_water
from scaling.sections import Rows

# The cells of the Norne field's box and of the tenth SPE comparison, with their sizes, and the vertical
# length as a share of the thickness.
BOXES = (((46, 112, 22), (80, 80, 4), 0.2), ((60, 220, 85), (20, 10, 2), 0.1))
FAMILIES = (hk.Exponential, hk.Matern, hk.SquaredExponential, hk.Spherical)
# The horizontal length as a multiple of the box's longest side, and the dip in degrees.
LENGTHS_AND_DIPS = ((0.3, 2), (0.3, 10), (1, 5), (2, 0), (4, 1), (4, 10))


def _draw_seconds(whole: WholeField) -> float:
    """The least time of three draws, with their random numbers."""
    noise = np.empty(whole.draws)
    field = np.empty(whole.model.grid.n_active)
    times = []
    for index in range(3):
        start = time.process_time()
        whole.draw(streams.tail_noise(np.random.SeedSequence(1), index, noise), field)
        times.append(time.process_time() - start)
    return min(times)


def _measured(grid: hk.Grid, kernel: hk.Kernel) -> dict[str, Any]:
    start = time.process_time()
    whole = WholeField(Model.checked(grid, kernel))
    with warnings.catch_warnings(record=True, action="always") as caught:
        error = whole.error
    row: dict[str, Any] = {"set-up, s": time.process_time() - start, "draw, ms": 1e3 * _draw_seconds(whole)}
    row["peak, MiB"] = high_water() / 2**20
    # A plain embedding has a period of twice the box along each axis. A short exponential gets one.
    plain = WholeField(Model.checked(grid, hk.Exponential([0.06 * side for side in grid.extent])))
    ratio = row["draw, ms"] / (1e3 * _draw_seconds(plain))
    return row | {"over plain": ratio, "error": error, "warnings": len(caught or [])}


def measure(grid: hk.Grid, kernel: hk.Kernel) -> dict[str, Any]:
    """Set up and draw in a fresh process, whose peak memory then belongs to this case."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (grid, kernel))


def tails(quick: bool) -> Rows:
    """Thin boxes with dipping layers. Lengths count in boxes. Draws are compared with a plain embedding."""
    for shape, spacing, vertical in [((12, 14, 8), (80, 80, 4), 0.2)] if quick else BOXES:
        grid = hk.Grid(shape, spacing=spacing)
        for family in FAMILIES[:1] if quick else FAMILIES:
            for boxes, dip in LENGTHS_AND_DIPS[:1] if quick else LENGTHS_AND_DIPS:
                length = boxes * max(grid.extent)
                kernel = family((length, length, vertical * grid.extent[2]), angle=(0, dip, 0))
                case = {"cells": shape, "kernel": family.name, "length": boxes, "dip": dip}
                yield case | measure(grid, kernel)
