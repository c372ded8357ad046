"""A scaling study on disk: its points, the job file of each, and the timings that their runs leave."""

import json
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import tomli_w

from hpc_kle.batch.job.loading import load_job, parse_toml
from hpc_kle.batch.job.sweep import checked_table, sweep_axes
from hpc_kle.batch.store.layout import Layout
from hpc_kle.batch.store.records import read_json
from hpc_kle.eigen.request import Request
from hpc_kle.errors import InputError

KINDS = ("strong", "weak", "threads")


@dataclass(frozen=True)
class Point:
    """One way to run, on `copies` times the workload."""

    ranks: int
    threads: int = 1
    copies: int = 1

    @property
    def cores(self) -> int:
        return self.ranks * self.threads


def points_of(kind: str, ranks: Sequence[int]) -> list[Point]:
    """A study's points. The first is the one that the others are compared with."""
    counts = sorted(set(ranks))
    if kind != "threads":
        return [Point(count, copies=count if kind == "weak" else 1) for count in counts]
    cores = counts[-1]
    if any(cores % count for count in counts):
        raise InputError(f"The ranks share {cores} cores as threads, so each count must divide {cores}.")
    return list(dict.fromkeys([Point(1), *(Point(count, cores // count) for count in counts)]))


@dataclass(frozen=True)
class Study:
    """The folder of a study."""

    folder: Path
    kind: str
    points: list[Point]
    repeats: int

    @classmethod
    def create(cls, folder: Path, kind: str, ranks: Sequence[int], repeats: int, workload: Path) -> Self:
        """Start a study in a new folder, on a copy of the job file `workload`."""
        study = cls(folder.resolve(), kind, points_of(kind, ranks), repeats)
        job = load_job(workload)
        if folder.exists():
            raise InputError(f"{folder} exists, and a study must start afresh. Choose another --out.")
        job.freeze(study.job(1).parent).unlink()  # its masks and modules stay
        for copies in {1, *(point.copies for point in study.points)}:
            study.job(copies).write_text(tomli_w.dumps(_multiplied(job.text, copies)), encoding="utf-8")
        content = {"kind": kind, "points": list(map(asdict, study.points)), "repeats": repeats}
        (folder / "study.json").write_text(json.dumps(content))
        return study

    @classmethod
    def open(cls, folder: Path) -> Self:
        """A study that `create` made."""
        if not (folder / "study.json").is_file():
            raise InputError(f"{folder} is not a study. Give the folder that `run` or `submit` wrote.")
        saved = json.loads((folder / "study.json").read_text())
        return cls(folder, saved["kind"], [Point(**point) for point in saved["points"]], saved["repeats"])

    def runs(self) -> list[tuple[Point, Path]]:
        """Each run's point and store. The points take turns, so a slow spell of the machine hits them all."""
        return [
            (point, self.folder / "runs" / f"{point.ranks}x{point.threads}-{repeat}")
            for repeat in range(self.repeats)
            for point in self.points
        ]

    def job(self, copies: int) -> Path:
        """The job file with that many copies of the workload."""
        return self.folder / "workload" / f"copies-{copies}.toml"

    def timings(self, point: Point) -> list[dict[str, Any]]:
        """The records of the runs at a point that solved every case in one go, each with its `wall` time."""
        found = []
        for store in (store for other, store in self.runs() if other == point):
            records = list(filter(None, map(read_json, Layout(store).run_records())))
            stamps = clock(store).read_text().split() if clock(store).exists() else []
            if len(records) == 1 and len(stamps) == 2:
                (run,) = records
                if not run["stopped"] and not any(case["error"] for case in run["cases"]):
                    found.append(run | {"wall": float(stamps[1]) - float(stamps[0])})
        return found

    def unrelated_walls(self, point: Point) -> list[float]:
        """For each repeat at a point, the mean wall time of the unrelated processes that shared its cases."""
        files = (unrelated_clock(store) for other, store in self.runs() if other == point)
        return [statistics.mean(json.loads(file.read_text())) for file in files if file.exists()]


def clock(store: Path) -> Path:
    """The file with the times, in seconds, at which a run's launcher started and ended."""
    return store / "clock.txt"


def unrelated_clock(store: Path) -> Path:
    """The file with the wall time of each unrelated process that repeated a run's work."""
    return store / "unrelated.json"


def _multiplied(text: str, copies: int) -> dict[str, Any]:
    """A job with each case `copies` times.

    Equal cases would share an id and be solved once. So each copy's `tol` differs by parts in a billion,
    which gives it a new id but the same work.
    """
    tables = checked_table(parse_toml(text), "The job")
    shared = checked_table(tables.get("case", {}), "[case]")
    axes = sweep_axes(tables.get("sweep", {}))
    shared.pop("threads", None)  # the point decides
    usual = shared.get("tol", Request.checked(1, modes=1).tol)
    if not any("tol" in entry for axis in axes for entry in axis):
        axes.append([{"tol": usual}])

    def nudged(entry: dict[str, Any], copy: int) -> dict[str, Any]:
        tol = entry.get("tol", usual)
        return entry | {"tol": tol + copy * max(tol * 1e-9, 1e-30)}

    sweep = {
        f"axis{number}": [nudged(entry, copy) for copy in range(copies) for entry in axis]
        if any("tol" in entry for entry in axis)
        else axis
        for number, axis in enumerate(axes)
    }
    return tables | {"case": shared, "sweep": sweep}
