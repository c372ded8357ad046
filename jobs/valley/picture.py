"""One picture of the study: python jobs/valley/picture.py STORE PICTURE"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import hpc_kle as hk

cases = list(hk.open_store(sys.argv[1]))
wells = hk.read_data(Path(__file__).with_name("wells.csv"))
heads = np.concatenate([case.results["heads"] for case in cases])
grid = cases[0].grid
conductivity = {"norm": LogNorm(3e-5, 3e-3), "cmap": "viridis"}
panels = {
    "Conductivity, one realisation (m/s)": (cases[0].results["conductivity"], conductivity),
    "Conductivity, another (m/s)": (cases[-1].results["conductivity"], conductivity),
    f"Mean head of {len(heads)} runs (m)": (heads.mean(axis=0), {"cmap": "Blues"}),
    "Standard deviation of the head (m)": (heads.std(axis=0), {"cmap": "Oranges"}),
}
# The cell centres on the map, in kilometres east and north.
x, y = np.meshgrid(*grid.centres(), indexing="ij")
corner = complex(*grid.origin)
centres = (corner + (x + 1j * y - corner) * np.exp(1j * np.radians(grid.rotation))) / 1000

figure = Figure(figsize=(9, 7), dpi=110, layout="constrained")
axes = figure.subplots(2, 2, sharex=True, sharey=True)
for ax, (title, (values, style)) in zip(axes.flat, panels.items(), strict=True):
    figure.colorbar(ax.pcolormesh(centres.real, centres.imag, values, **style), shrink=0.8)
    # On a field, each well has the colour of its measurement.
    fill = {"c": wells.values, **style} if style is conductivity else {"c": "white"}
    ax.scatter(*wells.points.T / 1000, s=22, edgecolors="black", linewidths=0.7, **fill)
    ax.set(aspect="equal", xlabel="Easting (km)", ylabel="Northing (km)")
    ax.set_title(title, fontsize=10)
    ax.label_outer()
figure.savefig(sys.argv[2])
