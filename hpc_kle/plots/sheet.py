"""A figure that is laid out in inches, so that maps of any aspect line up with their neighbours."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

INK = "#333333"
FAINT = "#e4e4e4"
ACCENT = "#2166ac"
_MOST_EDGES = 50_000  # an outline with more edges would blacken the map, so it is left out


class Picture(Figure):
    """A Figure that a notebook can show. IPython knows how to show a plain one only once pyplot has drawn."""

    def _repr_png_(self) -> bytes:
        # Matplotlib's inline backend takes this method's place when it is active, so there is one picture.
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


class Sheet:
    """Axes are placed from the top left corner, and the figure grows to hold them."""

    def __init__(self) -> None:
        self.figure = Picture(dpi=150, facecolor="white")
        self.figure.set_layout_engine("none")  # whatever the user's settings say
        self.top = 0.0  # where the next row starts
        self.left = 0.0  # from where new axes are measured
        self._boxes: dict[Axes, tuple[float, float, float, float]] = {}

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        """New axes with this box."""
        ax = self.figure.add_axes((0, 0, 1, 1))
        ax.tick_params(labelsize=8, length=2.5, width=0.6, pad=2, colors=INK)
        ax.spines[:].set(color="#999999", linewidth=0.6)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set(fontsize=9, color=INK)
            axis.labelpad = 2
            axis.get_offset_text().set_fontsize(8)
        self._boxes[ax] = (self.left + left, top, width, height)
        return ax

    def chart(self, left: float, top: float, width: float, height: float, *, x: str, y: str) -> Axes:
        """New axes for curves, with these axis labels."""
        ax = self.axes(left, top, width, height)
        ax.set(xlabel=x, ylabel=y, axisbelow=True)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color=FAINT, linewidth=0.5)
        return ax

    def heading(self, text: str | None) -> None:
        """Start a row with a line of the user's text."""
        if text:
            ax = self.axes(0.15, self.top + 0.1, 0.085 * len(text), 0.22)
            ax.set_axis_off()
            ax.text(0, 0.5, text, fontsize=11, weight="bold", color=INK, va="center", parse_math=False)
            self.top += 0.32

    def finish(self, right: float = 0.2) -> Figure:
        """The figure, with a margin of `right` beyond the last axes."""
        wide = max(left + width for left, _, width, _ in self._boxes.values()) + right
        self.figure.set_size_inches(wide, self.top)
        for ax, (left, top, width, height) in self._boxes.items():
            ax.set_position((left / wide, 1 - (top + height) / self.top, width / wide, height / self.top))
        return self.figure


def draw_edges(ax: Axes, edges: np.ndarray, colour: str, width: float, gid: str | None = None) -> None:
    """Draw line segments (count, 2 ends, 2 coordinates), unless there are too many."""
    if len(edges) <= _MOST_EDGES:
        lines = LineCollection(list(edges), colors=colour, linewidths=width, capstyle="projecting", gid=gid)
        ax.add_collection(lines, autolim=False)


def caption(ax: Axes, text: str) -> None:
    """A small title above `ax`."""
    ax.set_title(text, fontsize=9, color=INK, pad=4, parse_math=False)
