"""Whole solves against the baseline, on two threads, and against OpenTURNS."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec

import numpy as np

import hpc_kle as hk
from scaling.baseline import blob, dense_matrix, krylov, paper_method, timed
from scaling.sections import Rows

# The shape, whether it is masked, the kernel, the modes.
CASES = {
    "A": ((32768,), False, hk.SquaredExponential(0.05), 20),
    "B": ((256, 256), False, hk.Exponential(0.1), 500),
    "C": ((256, 256), True, hk.Exponential(0.1), 500),
    "D": ((48, 48, 48), False, hk.Matern(0.2, 1.5), 200),
    "E": ((48, 48, 48), True, hk.Matern(0.2, 1.5), 200),
    "F": ((256, 256), False, hk.SquaredExponential(0.05), 300),
    "G": ((256, 256), True, hk.SquaredExponential(0.05), 300),
}


def case(name: str, quick: bool) -> tuple[hk.Grid, hk.Kernel, int]:
    """The arguments of `solve` for one of CASES."""
    shape, masked, kernel, modes = CASES[name]
    if quick:
        shape = tuple(round(500 ** (1 / len(shape))) for _ in shape)
        modes = modes // 20
    return blob(shape) if masked else hk.Grid(shape), kernel, modes


def solves(quick: bool) -> Rows:
    """Seconds for the baseline (once; A's is dense Krylov, assembly not timed) and `solve` (median of 5)."""
    for name in CASES:
        grid, kernel, modes = arguments = case(name, quick)
        if name == "A":
            theirs, (values, _) = timed(partial(krylov, dense_matrix(grid, kernel).dot, grid.n_active, modes))
        else:
            theirs, values = timed(partial(paper_method, *arguments))
        ours, kle = timed(partial(hk.solve, *arguments), 5)
        yield {
            "case": name,
            "cells": grid.n_active,
            "baseline": theirs,
            "solve": ours,
            "ratio": theirs / ours,
            "route": kle.info.route,
            "eigenvalues differ by": float(np.abs(values - kle.eigenvalues).max() / values[0]),
        }


def stages(quick: bool) -> Rows:
    """How the time divides, in per cent."""
    named = ("products", "orthogonalisation", "eigenvectors", "small eigenproblems")
    for name in "CE":
        info = hk.solve(*case(name, quick)).info
        shares = {stage: round(100 * info.timings.get(stage, 0) / info.seconds) for stage in named}
        yield {"case": name, "products made": info.products, **shares, "the rest": 100 - sum(shares.values())}


def _side_by_side(arguments: tuple) -> None:
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: hk.solve(*arguments).n_modes, range(2)))


def threads(quick: bool) -> Rows:
    """Seconds on one thread and on two: medians of runs in turn. `ceiling` is two separate solves' gain."""
    small = {f"{n}² masked, m = {m}": (blob((n, n)), hk.Exponential(0.1), m) for n, m in ((32, 10), (64, 20))}
    for name, arguments in ({name: case(name, quick) for name in "CE"} | small).items():
        ways = [partial(hk.solve, *arguments, threads=n) for n in (1, 2)]
        ways.append(partial(_side_by_side, arguments))
        rounds = range(1 if quick else 31 if name in small else 5)
        one, two, both = np.median([[timed(way)[0] for way in ways] for _ in rounds], axis=0)
        ceiling = None if name in small else 2 * one / both
        yield {"case": name, "one": one, "two": two, "ratio": one / two, "ceiling": ceiling}


def peer(quick: bool) -> Rows:
    """Seconds for OpenTURNS's P1 algorithm with SPECTRA, if installed, on an exponential of length 0.1."""
    if find_spec("openturns") is None:
        yield {"skipped": "install the extra `peers`"}
        return
    import openturns as ot

    side, modes = (12, 5) if quick else (100, 50)
    ot.TBB.SetThreadsNumber(1)
    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    mesh = ot.IntervalMesher([side - 1] * 2).build(ot.Interval([0, 0], [1, 1]))
    algorithm = ot.KarhunenLoeveP1Algorithm(mesh, ot.ExponentialModel([0.1, 0.1], [1.0]), 0.0)
    algorithm.setNbModes(modes)
    theirs, _ = timed(algorithm.run)
    ours, kle = timed(partial(hk.solve, hk.Grid((side, side)), hk.Exponential(0.1), modes), 5)
    ratios = np.array(algorithm.getResult().getEigenvalues()) / kle.continuous_eigenvalues
    yield {
        "case": f"{side}², m = {modes}",
        "OpenTURNS": theirs,
        "solve": ours,
        "ratio": theirs / ours,
        "the discretisations differ by": float(np.abs(ratios - 1).max()),
    }
