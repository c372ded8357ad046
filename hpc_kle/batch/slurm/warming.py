"""Filling Numba's cache once, so that a job's ranks do not all compile at the same moment.

`submit` does it on the login node. The cache is keyed by the processor, so the batch script does it again.
"""

import fcntl
import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from hpc_kle.batch.process import thread_limits
from hpc_kle.errors import warn

COMPILE = "from hpc_kle.runtime.jit import warm_cache; warm_cache()"
_PATIENCE = 600.0  # seconds; compiling takes under a minute


def warm() -> None:
    """Compile in a subprocess. A failure is only a warning, since the ranks can compile for themselves."""
    try:
        result = subprocess.run(
            [sys.executable, "-P", "-c", COMPILE],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            env=os.environ | thread_limits(1),  # login nodes limit a user's threads
            timeout=_PATIENCE,
            check=False,
        )
        if not result.returncode:
            return
        cause = result.stderr.strip().rpartition("\n")[2] or f"exit code {result.returncode}"
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = str(error)
    warn(
        f"Numba's cache could not be filled here ({cause}). The job goes ahead, and compiles as it starts. "
        "If that fails too, set NUMBA_CACHE_DIR to a folder that all nodes can write."
    )


def warm_in_turn(lock: Path) -> None:
    """Warm the cache, or wait for the task of the same array that is doing so."""
    with ExitStack() as stack:
        with suppress(OSError):  # on a mount without locks, each task warms it
            file = stack.enter_context(lock.open("a+"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                fcntl.flock(file, fcntl.LOCK_SH)  # all who wait are let through together
                return
        warm()


if __name__ == "__main__":
    warm_in_turn(Path(sys.argv[1]))
