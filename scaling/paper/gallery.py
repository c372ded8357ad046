"""The paper's galleries, written to results/paper."""

from pathlib import Path

import hpc_kle as hk
from scaling.sections import Rows

MASKS = Path(__file__).parents[2] / "jobs" / "masks"


def gallery(quick: bool) -> Rows:
    """Four leading modes and the decay of 30 eigenvalues, for a squared exponential of length 0.15."""
    shape = (24, 24) if quick else (192, 192)
    folder = Path("results", "paper")
    folder.mkdir(parents=True, exist_ok=True)
    pictures = {
        "domains": {name: name for name in ("box", "l-shape", "circular-cutout")},
        "silhouettes": {
            name: MASKS / f"{name}.png" for name in ("broccoli", "sponge", "pretzel", "piggy-bank")
        },
    }
    for picture, sources in pictures.items():
        grids = {name: hk.read_grid(source, shape=shape, extent=1.0) for name, source in sources.items()}
        rows = {
            name: hk.solve(grid, hk.SquaredExponential(0.15), 30, solver="arpack")
            for name, grid in grids.items()
        }
        hk.plots.modes(rows).savefig(folder / f"{picture}.png", dpi=20 if quick else 70)
        yield {"picture": folder / f"{picture}.png", "masks": ", ".join(sources)}
