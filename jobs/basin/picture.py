"""The study's picture: the truth, the prior and the posterior."""

import flopy
import numpy as np
from forward import MODEL
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

import hpc_kle as hk

LAYER = 3  # the one that is drawn, from which the pumps draw
SECTION_Y = 2.81  # km; the section runs from west to east, past two of the pumps
COLOURS = {"prior": "#d98c21", "posterior": "#2166ac"}


class Plan:
    """The model's cells, river and pumps, in km from its lower left corner."""

    def __init__(self) -> None:
        simulation = flopy.mf6.MFSimulation.load(sim_ws=MODEL, load_only=["riv", "wel"], verbosity_level=0)
        model = simulation.get_model()
        grid = model.modelgrid
        self.origin = np.array([grid.xoffset, grid.yoffset])
        self.outlines = [self.local(grid.get_cell_vertices(cell)) for cell in range(grid.ncpl)]
        self.centres = self.local(np.column_stack([grid.xcellcenters, grid.ycellcenters]))
        self.river, self.pumps = (
            [cell for _, cell in package.stress_period_data.get_data(0)["cellid"]]
            for package in (model.riv, model.wel)
        )

    def local(self, points: np.ndarray) -> np.ndarray:
        return (np.array(points) - self.origin) / 1000

    def show(self, axes: Axes, title: str, **style: object) -> PolyCollection:
        """Draw every cell."""
        cells = PolyCollection(self.outlines, **{"edgecolors": "face", "linewidths": 0.3, **style})
        axes.add_collection(cells)
        axes.autoscale()
        axes.margins(0.01)
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
        return cells

    def section(self) -> tuple[list[int], np.ndarray]:
        """The cells along the section, from west to east, and the x of their edges."""
        crossed = [
            c for c, ring in enumerate(self.outlines) if ring[:, 1].min() < SECTION_Y < ring[:, 1].max()
        ]
        crossed.sort(key=lambda cell: self.centres[cell, 0])
        return crossed, np.unique(
            [(self.outlines[c][:, 0].min(), self.outlines[c][:, 0].max()) for c in crossed]
        )


def draw_site(axes: Axes, plan: Plan, wells: hk.Data, measured: hk.Data) -> None:
    colours = np.full(len(plan.outlines), "#ffffff")
    colours[plan.river] = "#74b9e7"
    plan.show(axes, "The model, 6.4 km long", facecolors=colours, edgecolors="0.6")
    axes.plot(*plan.local(wells.points).T, "ko", mfc="white", ms=4.5, label="K measured")
    axes.plot(*plan.local(measured.points).T, "k.", ms=4.5, label="head measured")
    axes.plot(*plan.centres[plan.pumps].T, "v", color="crimson", ms=6, label="pump")
    axes.plot(plan.section()[1][[0, -1]], [SECTION_Y] * 2, "k--", lw=0.8, label="section")
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.01), "columnspacing": 0.8, "handletextpad": 0.2}
    axes.legend(ncols=4, frameon=False, fontsize=9, **place)


def draw_heads(axes: Axes, results: dict, summary: dict, measured: hk.Data) -> None:
    for stage, colour in COLOURS.items():
        low, high = np.quantile(results[f"{stage}_heads"] - measured.values, [0.05, 0.95], axis=0)
        label = f"{stage}: misfit {summary[stage]['misfit']:.2f} m"
        axes.vlines(measured.values, low, high, colour, lw=1.2 if stage == "prior" else 3, label=label)
    axes.set(title="Heads: 90% bands", xlabel="measured head (m)", ylabel="simulated − measured (m)")
    axes.set_ylim(top=1.4 * axes.get_ylim()[1])  # room for the legend
    axes.legend(ncols=2, frameon=False, fontsize=9, loc="upper center", columnspacing=1, handlelength=1)


def draw_section(axes: Axes, plan: Plan, truth: np.ndarray, ensemble: np.ndarray, colour: str) -> None:
    cells, edges = plan.section()
    low, high = np.quantile(ensemble[:, cells], [0.05, 0.95], axis=0)
    axes.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.3, label="90% band")
    axes.stairs(ensemble[:, cells].mean(axis=0), edges, baseline=None, color=colour, lw=1.5, label="mean")
    axes.stairs(truth[cells], edges, baseline=None, color="black", lw=1.2, label="truth")
    axes.use_sticky_edges = False
    axes.set(xlabel="along the section (km)", ylabel="log₁₀ K")
    axes.legend(ncols=3, frameon=False, fontsize=9, loc="lower left")


def draw(truth: np.ndarray, results: dict, summary: dict, wells: hk.Data, measured: hk.Data) -> Figure:
    """Columns for the truth, the prior and the posterior. The fields are log10 K, in the model's shape."""
    plan = Plan()
    truth = truth[LAYER - 1]
    figure = Figure(figsize=(12.6, 8.4), layout="constrained")
    maps, graphs = figure.subfigures(2, height_ratios=[2.3, 1])
    axes = np.vstack([maps.subplots(2, 3), graphs.subplots(1, 3)])
    scale = {"cmap": "viridis", "norm": Normalize(*np.quantile(truth, [0.01, 0.99]))}
    cells = plan.show(axes[0, 0], f"Truth, layer {LAYER} of 3", array=truth, **scale)
    draw_site(axes[1, 0], plan, wells, measured)
    draw_heads(axes[2, 0], results, summary, measured)
    for (mean, member, section), (stage, colour) in zip(axes.T[1:], COLOURS.items(), strict=True):
        ensemble = results[stage][:, LAYER - 1]
        name = stage.capitalize()
        plan.show(mean, f"{name} mean", array=ensemble.mean(axis=0), **scale)
        plan.show(member, f"{name}, first member", array=ensemble[0], **scale)
        draw_section(section, plan, truth, ensemble, colour)
        section.set_title(f"{name}: {summary[stage]['coverage']:.0%} of all cells in the band")
        section.set_ylim(truth.min(), truth.max() + 0.2)
    for panel in axes[0]:
        panel.plot(*plan.local(wells.points).T, "ko", mfc="white", ms=3.5, mew=0.7)
    for panel in axes[2]:
        panel.spines[["top", "right"]].set_visible(False)
    maps.colorbar(
        cells, ax=axes[:2], label="log₁₀ K, with K in m/d", shrink=0.7, aspect=30, pad=0.01, extend="both"
    )
    return figure
