"""Whether `auto` chooses well, on cases on both sides of each crossover."""

from functools import partial

import numpy as np

import hpc_kle as hk
from scaling.baseline import blob, paper_method, timed
from scaling.sections import Rows

SHAPES = [(100,), (1000,), (30_000,), (12, 12), (20, 20), (32, 32), (64, 64), (128, 128), (8,) * 3, (24,) * 3]
KERNELS = [hk.Exponential(0.1), hk.SquaredExponential(0.1)]
MODES = [1, 5, 20, 80]


def _cases(quick: bool) -> list[tuple[hk.Grid, hk.Kernel, int]]:
    shapes = SHAPES[3:4] if quick else SHAPES
    grids = [hk.Grid(shape) for shape in shapes] + [blob(shape) for shape in shapes if len(shape) > 1]
    return [
        (grid, kernel, modes)
        for grid in grids
        for kernel in KERNELS
        for modes in MODES[: 2 if quick else None]
    ]


def choices(quick: bool) -> Rows:
    """Milliseconds, the least of runs taken in turn; then the worst ratios of `auto` to the others."""
    behind_best = []
    behind_baseline = []
    for grid, kernel, modes in _cases(quick):
        solvers = ["auto", "block", "arpack", *(["dense"] if grid.n_active <= 1100 else [])]
        ways = {name: partial(hk.solve, grid, kernel, modes, solver=name) for name in solvers}
        ways["baseline"] = partial(paper_method, grid, kernel, modes)
        runs: dict[str, list[float]] = {name: [] for name in ways}
        for _ in range(1 if quick else 9):
            for name, way in ways.items():
                if sum(runs[name]) < (0.5 if name in ("auto", "block") else 0.1):
                    runs[name].append(timed(way)[0])
        ms = {name: 1e3 * min(seconds) for name, seconds in runs.items()}
        behind_best.append(ms["auto"] / min(ms[name] for name in solvers[1:]))
        behind_baseline += [ms["auto"] / ms["baseline"]] if ms["baseline"] >= 10 else []
        yield {
            "case": f"{grid.shape}, {grid.n_active} cells, {kernel.spec()['kernel']}, m = {modes}",
            **{name: ms.get(name) for name in ("auto", "block", "arpack", "dense", "baseline")},
            "route": ways["auto"]().info.route,
            "auto / best": behind_best[-1],
        }
    over = int(np.count_nonzero(np.array(behind_best) > 1.1))
    yield {
        "case": f"worst auto / best single solver; {over} of {len(behind_best)} above 1.1",
        "": max(behind_best),
    }
    yield {"case": "worst auto / baseline, where that takes 10 ms", "": max(behind_baseline, default=None)}
