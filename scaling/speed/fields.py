"""Whole and conditioned fields, against gaussianfft and GSTools."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import hpc_kle as hk
from scaling.baseline import blob, timed
from scaling.peak import measure
from scaling.sections import Rows

LENGTH = 0.1
KERNEL = hk.Exponential(LENGTH)
BATCH = 32


def wells(grid: hk.Grid, count: int) -> hk.Data:
    """Exact data at the centres of randomly chosen active cells."""
    rng = np.random.default_rng(0)
    cells = np.argwhere(grid.mask)[rng.choice(grid.n_active, count, replace=False)]
    return hk.Data((cells + 0.5) * grid.spacing, rng.normal(size=count))


def _against(kle: hk.Expansion, theirs: Callable[[], Any], rounds: int) -> dict[str, float]:
    """Milliseconds for one field, after a first call of each: medians of rounds taken in turn."""
    draw = partial(kle.sample, seed=1, tail=True)
    first, _ = timed(partial(draw, 1))
    theirs()
    times = [
        [timed(theirs)[0], timed(partial(draw, BATCH))[0] / BATCH, timed(partial(draw, 1), 3)[0]]
        for _ in range(rounds)
    ]
    peer, batched, single = 1e3 * np.median(times, axis=0)
    found = {"peer": peer, "in a batch": batched, "one by one": single, "first": 1e3 * first}
    return found | {"ratio": peer / batched, "ratio, one by one": peer / single}


def fields(quick: bool) -> Rows:
    """Milliseconds for a whole field of an exponential kernel with m = 100, against the peers."""
    if not (find_spec("gaussianfft") and find_spec("gstools")):
        yield {"skipped": "install the extra `peers`"}
        return
    import gaussianfft
    import gstools as gs

    gs.config.NUM_THREADS = 1
    variogram = gaussianfft.variogram("exponential", *[3 * LENGTH] * 3)  # its range is three lengths
    for shape in [(16, 16)] if quick else [(256, 256), (1024, 1024), (96, 96, 96)]:
        theirs = partial(gaussianfft.simulate, variogram, *(x for n in shape for x in (n, 1 / n)))
        kle = hk.solve(hk.Grid(shape), KERNEL, 100)
        yield {"case": f"{shape}, gaussianfft", **_against(kle, theirs, 1 if quick else 5)}
    grid = hk.Grid((16, 16) if quick else (256, 256))
    data = wells(grid, 100)
    model = gs.Exponential(dim=2, len_scale=LENGTH)
    conditioned = gs.CondSRF(gs.krige.Simple(model, data.points.T, data.values))
    conditioned.set_pos(grid.centres(), "structured")  # so that it keeps its kriging from call to call
    kle = hk.solve(grid, KERNEL, 100, data=data)
    yield {"case": f"{grid.shape}, 100 data, GSTools", **_against(kle, conditioned, 1 if quick else 5)}


def conditioning(quick: bool) -> Rows:
    """Seconds for m = 200 on the masked grid with and without data: medians of 5; then single large runs."""
    side, modes = (24, 5) if quick else (256, 200)
    grid = blob((side, side))
    for count in (5,) if quick else (100, 1000):
        ways = [partial(hk.solve, grid, KERNEL, modes, data=data) for data in (None, wells(grid, count))]
        plain, kriged = np.median([[timed(way)[0] for way in ways] for _ in range(1 if quick else 5)], axis=0)
        row = {"cells": grid.n_active, "data": count, "without": plain, "with": kriged}
        yield row | {"ratio": kriged / plain, "peak, MiB": None}
    for grid, count in [] if quick else [(blob((256, 256)), 10_000), (blob((1200, 1200)), 200)]:
        found = measure(grid, KERNEL, modes=modes, data=wells(grid, count))
        row = {"cells": grid.n_active, "data": count, "without": None, "with": found.seconds}
        yield row | {"ratio": None, "peak, MiB": found.peak / 2**20}
