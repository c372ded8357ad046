"""Showing how far a solve or the set-up of a tail has got: one line on a terminal, plain lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from hpc_kle.errors import InputError

Listener = Callable[[str, int, int], None]  # takes the stage, the pairs that have converged, and those wanted
DELAY = 3.0  # The first line is printed after this many seconds.
LINE_GAP = 10.0  # At least this many seconds pass between two lines in a log.

_TASK = ContextVar[tuple[str, Listener | None]]("task", default=("", None))


@contextmanager
def listening(progress: bool | Listener) -> Iterator[Listener | None]:
    """The listener that `solve`'s argument `progress` stands for."""
    if progress not in (True, False, None) and not callable(progress):
        raise InputError(f"progress is {progress!r}, but must be True, False or a function.")
    if callable(progress) or not progress:
        yield progress or None
        return
    state = ["set-up"]
    ended = threading.Event()

    def note(stage: str, converged: int, wanted: int) -> None:
        state[0] = f"{stage}, {converged:,} of {wanted:,} pairs converged" if wanted else stage

    # A thread does the printing, since a solve can spend minutes in one call of LAPACK.
    printer = threading.Thread(target=_print_until, args=(ended, state), daemon=True)
    printer.start()
    try:
        yield note
    finally:
        ended.set()
        printer.join()


@contextmanager
def reporting(progress: bool | Listener, task: str) -> Iterator[None]:
    """Show a task in the way that `progress` asks for. The code inside names its stages with `tell`."""
    with listening(progress) as listener:
        token = _TASK.set((task, listener))
        try:
            if listener:
                listener(task, 0, 0)
            yield
        finally:
            _TASK.reset(token)


def tell(stage: str) -> None:
    """Name the stage that the present task has reached, if anyone is listening."""
    task, listener = _TASK.get()
    if listener:
        listener(f"{task}: {stage}", 0, 0)


def _print_until(ended: threading.Event, state: list[str]) -> None:
    start = time.monotonic()
    wait = DELAY
    terminal = sys.stderr.isatty()
    width = 0
    while not ended.wait(wait):
        seconds = time.monotonic() - start
        line = f"{seconds:.0f} s: {state[0]}"
        print(f"\r{line:{width}}" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True)
        wait, width = (0.5, len(line)) if terminal else (max(LINE_GAP, seconds / 10), 0)
    if width:
        print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)
