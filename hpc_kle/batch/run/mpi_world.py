"""The MPI ranks of a run. A process that no launcher started is a world of one, and never loads MPI."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import psutil

from hpc_kle.errors import InputError

T = TypeVar("T")

# The variables by which launchers tell a process the world's size and its rank. The first size that is set
# counts. SLURM's comes last, because mpiexec may itself have been started by srun.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID", "ALPS_APP_PE")
# These are set by an MPI library's own launcher, and never by srun.
_MPIEXEC_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE", "PALS_RANKID")

_SHORTEST_NAP = 1e-4  # A rank that waits for a message sleeps at least this many seconds at a time.
_LONGEST_NAP = 1e-2  # It sleeps at most this many seconds, which bounds how late a message is seen.
_ABORT_DELAY = 0.2  # seconds for the launcher to pass on the error message, which an abort may drop


def nap(waited: float) -> float:
    """The seconds to sleep before the next poll. It grows with the time `waited`, to spare the CPU."""
    return min(max(waited / 10, _SHORTEST_NAP), _LONGEST_NAP)


class World:
    """The ranks, with collective operations that sleep while they wait: MPI's own would spin."""

    def __init__(self, comm: Any = None, library: str = "no MPI") -> None:
        self.comm = comm
        self.library = library
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self._agreed_error: BaseException | None = None

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        self._meet()
        return self.comm.allgather(value) if self.comm else [value]

    def gather_to_first(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and nothing on the others."""
        self._meet()
        return (self.comm.gather(value) or []) if self.comm else [value]

    def gather_on_node(self, value: T) -> list[T]:
        """The values of the ranks that share this rank's memory."""
        if not self.comm:
            return [value]
        self._meet()
        node = self.comm.Split_type(sys.modules["mpi4py.MPI"].COMM_TYPE_SHARED)
        values = node.allgather(value)
        node.Free()
        return values

    def on_first(self, action: Callable[[], Any]) -> Any:
        """Do something on rank 0 alone. The others get None, or its error."""
        return self.together(lambda: None if self.rank else action())

    def from_first(self, action: Callable[[], T]) -> T:
        """Do something on rank 0 alone, and give every rank its result or its error."""
        result = self.on_first(action)
        return self.comm.bcast(result) if self.comm else result

    def together(self, action: Callable[[], T]) -> T:
        """Do something on every rank. Bad input or a file error on any one of them is raised on all."""
        problem: Exception | None = None
        try:
            result = action()
        except (InputError, OSError) as error:
            problem = error
        for first in filter(None, self.gather(problem)):
            self._agreed_error = problem or first
            raise self._agreed_error
        return result

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Abort all ranks on an error that only this rank knows of. The others would wait for it for ever."""
        try:
            yield
        except BaseException as error:
            if self.comm and error is not self._agreed_error:
                print(f"Rank {self.rank} ends the job:\n{traceback.format_exc()}", file=sys.stderr)
                _abort()
            raise
        finally:
            if self.comm:
                self.comm.Free()

    def _meet(self) -> None:
        if self.comm:
            request = self.comm.Ibarrier()
            start = time.monotonic()
            while not request.Test():
                time.sleep(nap(time.monotonic() - start))


def join_world(expect_ranks: int | None = None, comm: Any = None) -> World:
    """The world that this process was started in, or that of the user's communicator `comm`.

    A launcher that does not match the MPI library starts each process as a world of one, and each would then
    solve every case. That is refused, as is any other size than `expect_ranks`.
    """
    if comm is not None:
        return _world_of(comm, expect_ranks)
    variables = {} if _in_interactive_step() else os.environ
    launched = next((int(variables[v]) for v in _SIZE_VARIABLES if variables.get(v, "").isdigit()), None)
    unsized = launched is None and any(name in variables for name in _RANK_VARIABLES)
    world = _mpi_world() if (launched or 1) > 1 or unsized or _running_mpi() else World()
    expected = expect_ranks or max(launched or 1, world.size)
    if expected != world.size:
        raise InputError(
            f"Expected {expected} ranks, but this process is in a world of {world.size} ({world.library}). "
            "The launcher and the MPI library must match: use `srun --mpi=pmi2` with MPICH, "
            "`srun --mpi=pmix` with Open MPI, or the library's own mpiexec. To run without MPI, use "
            "`--ranks N` and no launcher."
        )
    return world


def _in_interactive_step() -> bool:
    """Whether this process was started by hand inside `srun --pty bash`, and only inherits srun's variables.

    A further srun from that shell passes SLURM_PTY_PORT on, but its tasks have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _MPIEXEC_VARIABLES):
        return False
    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        return task.pid != os.getpid() and task.terminal() is not None
    except (KeyError, ValueError, psutil.Error):
        return True


def _world_of(comm: Any, expect_ranks: int | None) -> World:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not _running_mpi() or not isinstance(comm, mpi.Intracomm) or not comm:
        raise InputError(
            f"comm is {comm!r}, but must be an mpi4py intracommunicator that this process belongs to, "
            "such as MPI.COMM_WORLD.Split(colour). Ranks outside it must not call run."
        )
    if expect_ranks not in (None, comm.size):
        raise InputError(f"Expected {expect_ranks} ranks, but comm has {comm.size}. Make them agree.")
    return World(comm.Dup() if comm.size > 1 else None, _library(mpi))


def _library(mpi: Any) -> str:
    title = mpi.Get_library_version().strip("\0").splitlines()[0].split(",")[0]
    return " ".join(title.replace("Version:", "").split())


def is_first_rank() -> bool:
    """Whether this process is the one that speaks for the run."""
    return not _running_mpi() or sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0


def _running_mpi() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()


def _mpi_world() -> World:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"This process is one of several ranks, but MPI does not load ({str(error).splitlines()[0]}). "
            "Load your site's MPI module, install hpc-kle[mpich], or use `--ranks N` and no launcher."
        ) from error
    library = _library(MPI)
    if MPI.COMM_WORLD.size == 1:
        return World(None, library)
    if not isinstance(sys.excepthook, _AbortingHook):
        sys.excepthook = _AbortingHook(sys.excepthook)
    return World(MPI.COMM_WORLD.Dup(), library)


class _AbortingHook:
    """Ends the job when a script fails on one rank, which would otherwise wait for the others at its exit."""

    def __init__(self, previous: Callable[..., object]) -> None:
        self.previous = previous

    def __call__(self, *error: object) -> None:
        self.previous(*error)
        if _running_mpi():
            _abort()


def _abort() -> None:
    sys.stderr.flush()
    time.sleep(_ABORT_DELAY)
    sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(1)
