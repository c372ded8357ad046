"""What concerns a process as a unit: its exit code, stop signals, threads and garbage collector.

The command line imports this before anything else, so it loads no numerical library.
"""

import errno
import gc
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from hpc_kle.errors import InputError

FAILED = 1
BAD_INPUT = 2
STOPPED = 75
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # the errors that mean a full disk
CAN_SWEEP = hasattr(os, "fork")  # false on Windows
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT) if CAN_SWEEP else ()
# A second Ctrl-C interrupts at once, but only after this many seconds: launchers may deliver one twice.
_INSIST_AFTER = 1.0
# Each of these libraries starts a thread for every CPU when it loads, unless its variable says otherwise.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_LOCAL_SIZE_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE")
# A program that inherits these takes itself for one of our ranks, and dies or hangs when it starts MPI.
_LAUNCH_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "MV2_COMM_WORLD_", "MPI_LOCAL", "PALS_", "ALPS_APP_")


def require_unix() -> None:
    """Refuse to run or submit a sweep on Windows, which cannot fork the workers."""
    if not CAN_SWEEP:
        raise InputError(
            "Sweeps cannot be run or submitted on Windows. Use WSL (the Windows Subsystem for Linux), or "
            "copy the job to a Linux machine; its store can be read here afterwards. To solve one case at a "
            "time on Windows, use `hpc-kle solve` or hk.solve."
        )


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector in a block that makes many lasting objects.

    Searching those objects for cycles can take a third of the block's time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class StopRequest:
    """A signal handler that only takes note. `reason` is the first signal's name, or empty."""

    def __init__(self) -> None:
        self.reason = ""
        self._since = 0.0

    def __call__(self, number: int, _frame: object) -> None:
        if not self.reason:
            self.reason = signal.Signals(number).name
            self._since = time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._since + _INSIST_AFTER:
            raise KeyboardInterrupt


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Note the stop signals during the block. Nested blocks share one request."""
    current = signal.getsignal(signal.SIGTERM)
    if isinstance(current, StopRequest):
        yield current
        return
    request = StopRequest()
    allowed = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, request) for number in STOP_SIGNALS if allowed}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def ranks_launched_here() -> int:
    """How many ranks the launcher started on this node, in any communicator; 0 if it does not say."""
    return next((int(os.environ[v]) for v in _LOCAL_SIZE_VARIABLES if os.environ.get(v, "").isdigit()), 0)


def thread_limits(threads: int) -> dict[str, str]:
    """The variables that keep numerical libraries to this many threads."""
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))


def server_environment(most_threads: int) -> dict[str, str]:
    """The environment for a rank's server: this process's own, without MPI's variables, and with one thread.

    A worker can later raise the thread limit of every library but Numba, which fixes its limit at import. So
    Numba is given the most threads that a worker may need. It does not start them in the server.
    """
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCH_PREFIXES)}
    return inherited | thread_limits(1) | {"NUMBA_NUM_THREADS": str(most_threads)}


@contextmanager
def one_thread() -> Iterator[None]:
    """Libraries that are first loaded inside this block start no threads."""
    before = {name: os.environ.get(name) for name in _THREAD_VARIABLES}
    os.environ.update(thread_limits(1))
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
