"""How a round of a queued job ended. Its batch script asks this before it queues itself again.

The exit code cannot tell: srun kills the other ranks as soon as one has left with 75, and reports the kill.
The time limit is near, so nothing here reads the index, lists the case files, or parses a run's record.
"""

import argparse
import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from hpc_kle.batch.store.layout import Layout

_SQUEUE_PATIENCE = 5.0  # seconds
_PIECE = 2**16  # A run record is searched in pieces of this many bytes.
_OVERLAP = 2**8  # The pieces overlap by this many bytes, which is more than any match is long.


def round_ending(store: Path, began: float, share: str = "", warned: bool | None = None) -> str:
    """Say how the round ended that started at `began`, in seconds since the epoch.

    The answer is "advanced" if the job should be queued again, "stuck" if it used all its time and finished
    no case, and "over" if nothing cut it short. For a task of an array, `share` is its "I/K".

    `warned` says whether SLURM warned the script of the time limit. It is None for the scripts of version 1,
    where the run gets that warning itself, as SIGUSR1.
    """
    layout = Layout(store)
    if (run := _run_of_round(layout, began, share)) is None:
        # The run has crashed, or was signalled while it started, or is slow to stop.
        stopped = bool(warned)
        advanced = bool(warned) and _has_new_cases(layout, began)
    else:
        signal, advanced = run
        if not signal:
            return "over"
        stopped = True
        warned = signal == "SIGUSR1" if warned is None else warned
    if stopped and (advanced or not warned):
        return "advanced"
    if _was_preempted(began):  # some sites announce a preemption with the same warning as the time limit
        return "advanced"
    return "stuck" if stopped else "over"


def _run_of_round(layout: Layout, began: float, share: str) -> tuple[str, bool] | None:
    """The signal that stopped the round's run, if any, and whether it made progress. None if unknown."""
    with suppress(OSError, ValueError):
        for record in reversed(layout.run_records()):
            if datetime.fromisoformat(_first(record, r'"began": *"([^"]*)"')).timestamp() < began:
                break
            if "/".join(re.findall(r"\d+", _first(record, r'"share": *(null|\[[^]]*\])'))) == share:
                stopped = _first(record, r'"stopped": *"([^"]*)"')
                # A case that outlasted the round goes last in the next, which can then try the others.
                signs = (r'("error": *"")', r'"untried": *([1-9]\d*), *"outlasted": *\["')
                return stopped if stopped.startswith("SIG") else "", any(_first(record, s) for s in signs)
    return None


def _first(record: Path, pattern: str) -> str:
    """The group of a pattern's first match in a file, or nothing. The rest of the file is not read."""
    matches = (re.search(pattern, piece) for piece in _pieces(record))
    return next((match[1] for match in matches if match), "")


def _pieces(path: Path) -> Iterator[str]:
    text = ""
    with path.open(encoding="utf-8", errors="replace") as file:
        while piece := file.read(_PIECE):
            text = text[-_OVERLAP:] + piece
            yield text


def _has_new_cases(layout: Layout, began: float) -> bool:
    """Whether a case file has appeared since `began`, by the times of their folders, at most 256."""
    return any(folder.stat().st_mtime >= began for folder in layout.cases.glob("[0-9a-f][0-9a-f]/"))


def _was_preempted(began: float) -> bool:
    """Whether SLURM has chosen, during this round, to take the job's nodes away."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return False
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{task}"
    unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    with suppress(OSError, ValueError, subprocess.SubprocessError):  # without a preemption, the time is "N/A"
        when = subprocess.check_output(
            ["squeue", "--noheader", "--all", f"--jobs={job}", "--Format=PreemptTime"],
            env=unfiltered | {"SLURM_TIME_FORMAT": "%s"},
            timeout=_SQUEUE_PATIENCE,
        )
        return int(when) >= began
    return False


def main() -> None:
    """Print the answer for the command line's arguments."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("began", type=float)
    parser.add_argument("share", nargs="?", default="")
    parser.add_argument("--warned", type=lambda text: text == "true")
    print(round_ending(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
