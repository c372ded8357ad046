"""A study's finished runs as a table, JSON and a plot."""

import json
import statistics
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_kle.batch.text import text_table
from hpc_kle.errors import InputError
from scaling.study.folder import Study

PARTS = {"startup": "start-up", "compute": "compute", "io": "I/O", "idle": "idle"}
_TITLES = {"strong": "Strong scaling", "weak": "Weak scaling", "threads": "Threads against ranks"}

Row = dict[str, Any]


def summarise(study: Study) -> list[Row]:
    """For each point with a finished run: medians over its runs, and its speed-up over the first point."""
    rows = []
    for point in study.points:
        if runs := study.timings(point):
            parts = [time_parts(run) for run in runs]
            row = vars(point) | {"cores": point.cores, "cases": len(runs[0]["cases"])}
            row["walls"] = [run["wall"] for run in runs]
            row["unrelated_walls"] = study.unrelated_walls(point)
            rows.append(row | {key: statistics.median(part[key] for part in parts) for key in parts[0]})
    if not rows:
        raise InputError(f"No run in {study.folder} has finished. Wait, or read the logs in its runs folder.")
    first = rows[0]
    for row in rows:
        row["speedup"] = (row["copies"] / row["wall"]) / (first["copies"] / first["wall"])
        row["ideal"] = row["cores"] / first["cores"]
        row["efficiency"] = row["speedup"] / row["ideal"]
        apart = row["unrelated_walls"]
        row["unrelated"] = row["efficiency"] * row["wall"] / statistics.median(apart) if apart else None
    return rows


def report(study: Study) -> str:
    """Write results.json and results.png into the study's folder, and return the table."""
    rows = summarise(study)
    data = study.folder / "results.json"
    picture = study.folder / "results.png"
    data.write_text(json.dumps({"kind": study.kind, "measured": rows}, indent=1) + "\n")
    _plot(study.kind, rows, picture)
    header = ["ranks", "threads", "cases", "runs", "wall", "spread", "speed-up", "efficiency", "unrelated"]
    lines = [
        f"{_TITLES[study.kind]}, measured. Medians, in seconds.",
        text_table([*header, *PARTS.values()], list(map(_cells, rows))),
    ]
    if any(row["unrelated"] for row in rows):
        lines.append("Unrelated: the efficiency of the same cases, split among separate runs side by side.")
    if missing := len(study.runs()) - sum(len(row["walls"]) for row in rows):
        lines.append(f"Left out: {missing} of {len(study.runs())} runs, unfinished, failed or interrupted.")
    return "\n".join([*lines, f"Wrote {data} and {picture}"])


def time_parts(run: dict[str, Any]) -> dict[str, float]:
    """The mean rank's time. Start-up is all that lies outside the hand-out, the launcher and the exit too."""
    inside = {key: statistics.mean(rank[key] for rank in run["ranks"]) for key in ("compute", "io", "idle")}
    return {"wall": run["wall"], "startup": run["wall"] - sum(inside.values()), **inside}


def _cells(row: Row) -> list[Any]:
    spread = (max(row["walls"]) - min(row["walls"])) / row["wall"]
    counts = [row["ranks"], row["threads"], row["cases"], len(row["walls"])]
    results = [f"{row['wall']:.2f}", f"{spread:.0%}", f"{row['speedup']:.2f}", f"{row['efficiency']:.0%}"]
    unrelated = f"{row['unrelated']:.0%}" if row["unrelated"] else "-"
    return [*counts, *results, unrelated, *(f"{row[key]:.2f}" for key in PARTS)]


def _plot(kind: str, rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    figure.suptitle(f"{_TITLES[kind]}, measured")
    speedup, efficiency, shares = figure.subplots(1, 3)
    column = {key: np.array([row[key] for row in rows]) for key in rows[0] if not key.endswith("walls")}
    names = [f"{row['ranks']}×{row['threads']}" if kind == "threads" else str(row["ranks"]) for row in rows]
    places = np.arange(len(rows)) if kind == "threads" else np.log2(column["ranks"])
    for axes, key, best in (speedup, "speedup", column["ideal"]), (efficiency, "efficiency", [1] * len(rows)):
        axes.plot(places, best, "--", color="grey", label="ideal")
        axes.plot(places, column[key], "o-", label="median")
        for place, row in zip(places, rows, strict=True):
            each = [row[key] * row["wall"] / wall for wall in row["walls"]]
            axes.plot([place] * len(each), each, "k_", label="each run" if row is rows[0] else None)
        axes.set_xticks(places, names)
    speedup.set_yscale("log", base=2)
    speedup.yaxis.set_major_formatter("{x:g}")
    speedup.set_ylabel("speed-up in cases per second")
    speedup.legend()
    if any(row["unrelated"] for row in rows):
        efficiency.plot(
            places, [row["unrelated"] or np.nan for row in rows], "x", label="unrelated processes"
        )
        efficiency.legend()
    efficiency.set(ylabel="efficiency", ylim=(0, None))
    _plot_shares(shares, column, names)
    for axes in (efficiency, shares):
        axes.yaxis.set_major_formatter("{x:.0%}")
    for axes in figure.axes:
        axes.set_xlabel("ranks × threads" if kind == "threads" else "ranks")
        axes.tick_params("x", labelrotation=45 if len(rows) > 7 else 0)
    figure.savefig(path, dpi=100)


def _plot_shares(axes: Axes, column: dict[str, np.ndarray], names: list[str]) -> None:
    """A stacked bar for each point, of the parts of a rank's time."""
    total = sum(column[key] for key in PARTS)
    below = np.zeros(len(names))
    for key, label in PARTS.items():
        axes.bar(range(len(names)), column[key] / total, 0.6, bottom=below, label=label, tick_label=names)
        below += column[key] / total
    axes.set(ylabel="share of a rank's time", ylim=(0, 1))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
