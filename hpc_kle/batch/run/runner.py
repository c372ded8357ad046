"""Running a job: alone, on local ranks, under an MPI launcher, or as one task of an array."""

import hashlib
import os
import time
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpc_kle.batch.process import StopRequest, ranks_launched_here, require_unix, stop_requests
from hpc_kle.batch.run.dispatch import dispatch
from hpc_kle.batch.run.mpi_world import World, join_world
from hpc_kle.batch.run.node import MemoryWatch, Node, cpu_limit, node_memory, thread_share, usable_cpus
from hpc_kle.batch.run.progress import Progress, Report, Stopped
from hpc_kle.batch.run.server import EXECUTOR, Server, sweep_server
from hpc_kle.batch.run.worker import Worker
from hpc_kle.batch.store.layout import store_path
from hpc_kle.errors import InputError, integer, items
from hpc_kle.formats.paths import as_path

if TYPE_CHECKING:
    from hpc_kle.batch.job.loading import Job
    from hpc_kle.batch.run.session import Session

CHECKED_AT_ONCE = 10_000  # making this many cases takes a second; a larger job's are made while it runs
MAX_LOCAL_RANKS = 1024  # keeps a mistyped --ranks from driving the machine to a halt
JobSource = str | os.PathLike[str] | Mapping[str, Any]
_MOST_ENTRIES = 64  # the entries of each list that are compared among ranks, for a job given as a dict


def run(
    job: JobSource,
    out: str | os.PathLike[str] | None = None,
    *,
    threads: int | None = None,
    ranks: int | None = None,
    share: tuple[int, int] | None = None,
    expect_ranks: int | None = None,
    quiet: bool = False,
    comm: Any = None,
    analysis: Any = None,
    timeout: float | None = None,
) -> Report:
    """Solve the cases of a job that its store does not yet hold.

    Under an MPI launcher every rank, or every rank of `comm`, must make this call with the same job, and
    each gets the same report.

    Parameters
    ----------
    job : str, path or dict
        A job file, or a dict with the same tables. Paths in a file start from its folder, and paths in a dict
        from the current folder.
    out : str or path, optional
        The store's folder. By default results/NAME, for the job file NAME.toml. A dict needs one.
    threads : int, optional
        Threads for each rank. By default the job's `threads`, or else the rank's share of the CPUs.
    ranks : int, optional
        Start this many ranks on this machine, without an MPI launcher. By default one.
    share : (int, int), optional
        ``(i, k)`` solves only share i, counted from 0, of k fixed shares of the cases, without MPI.
    expect_ranks : int, optional
        Refuse an MPI world of any other size. It cannot be combined with `share`.
    quiet : bool, default False
        Print neither progress nor the closing counts, which otherwise go to standard error.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that share this job. By default all that the launcher started.
    analysis : function or str, optional
        Takes the place of that key in the job's [case]: a function, or its name as "module:function".
    timeout : float, optional
        The seconds that each case may take, in place of the job's `timeout`. A case that takes longer fails.

    Returns
    -------
    Report
        The counts and timings. A case that fails is counted there, and raises nothing.

    Raises
    ------
    InputError
        If the job or an argument is invalid, if the ranks have different jobs, or if one case cannot
        fit the disk. No case has then been solved, unless the job has more than 10,000 and the fault lies in
        a later one. Also on Windows, where sweeps do not run.
    OSError
        If the store cannot be created or read.
    SystemExit
        With code 75, if SIGTERM, SIGUSR1 or Ctrl-C cut the run short. The exception's `report` attribute
        holds the report, and the same call resumes the run.

    Examples
    --------
    >>> case = {"shape": (16, 16), "kernel": "exponential", "modes": 5}
    >>> hk.run({"case": case, "sweep": {"length": [0.1, 0.2]}}, "results", quiet=True).done
    2
    >>> hk.open_store("results").select(length=0.2)[0].load().n_modes
    5
    """
    require_unix()
    settings = Settings(job, out, threads, ranks, share, expect_ranks, quiet, analysis, timeout)
    report, is_first = run_job(settings, comm, cases_everywhere=True)
    Progress(quiet=quiet or not is_first).say(str(report))
    if report.stopped:
        raise Stopped(report)
    return report


@dataclass(frozen=True)
class Settings:
    """The arguments of `run`."""

    job: JobSource
    out: Any
    threads: int | None
    ranks: int | None
    share: tuple[int, int] | None
    expect_ranks: int | None
    quiet: bool
    analysis: Any
    timeout: float | None

    def checked(self) -> "Settings":
        """These settings with their counts as integers, or an InputError."""
        counts = {name: getattr(self, name) for name in ("threads", "ranks", "expect_ranks")}
        checked: dict[str, Any] = {k: integer(k, value) for k, value in counts.items() if value is not None}
        if (ranks := checked.get("ranks", 1)) > MAX_LOCAL_RANKS:
            raise InputError(f"ranks is {ranks}, but one machine can start at most {MAX_LOCAL_RANKS}.")
        return replace(self, **checked, share=_checked_share(self.share, self.expect_ranks))


def run_job(
    settings: Settings, comm: Any = None, *, server: Server | None = None, cases_everywhere: bool = False
) -> tuple[Report, bool]:
    """The work of `run`. Return the report, and whether this rank is the one to show it.

    The lists of cases and ranks are long, so the other ranks get them only if `cases_everywhere` is set.
    `server` is a `sweep_server` that the caller has already started.
    """
    started = time.monotonic()
    if comm is not None and settings.share is not None:
        raise InputError("A share runs without MPI. Leave out either share or comm.")
    with stop_requests() as stop, ExitStack() as cleanup:
        # The server starts first, so that it loads its libraries while MPI starts and the job is read. An
        # error is held until MPI is up, so that every rank can raise it and none is left waiting.
        problem: InputError | OSError | None = None
        try:
            settings = settings.checked()
            server = server or sweep_server(settings.threads, settings.ranks)
            cleanup.callback(server.close)
        except (InputError, OSError) as error:
            problem = error
        world = (
            World()
            if settings.share is not None
            else join_world(None if problem else settings.expect_ranks, comm)
        )
        with world.guard():
            world.together(lambda: _check_start(problem, settings, world))
            assert server is not None
            rank = _Rank(settings, world, stop, started)
            report = rank.run(server, cleanup)
            brief = report if cases_everywhere or world.rank else replace(report, ranks=[], cases=[])
            shared = world.from_first(lambda: brief)
    return (shared, False) if world.rank else (report, True)


class _Rank:
    """One process's part in a run. Its steps are collective: every rank takes all of them, in one order."""

    def __init__(self, settings: Settings, world: World, stop: StopRequest, started: float) -> None:
        self.settings = settings
        self.world = world
        self.stop = stop
        self.started = started
        self.progress = Progress(quiet=settings.quiet or world.rank > 0)

    def run(self, server: Server, cleanup: ExitStack) -> Any:
        """Do the run, and return the report on rank 0. Only that rank reads the job and the store."""
        world = self.world
        job = world.on_first(self._load)
        store = self._agree_on_job()
        setup = world.from_first(lambda: _worker_setup(job, self.settings))
        workers = [Worker(f"{EXECUTOR}:Executor", server) for _ in range(setup.pop("workers"))]
        for worker in workers:
            cleanup.callback(worker.close)
        threads, nodes = self._share_node(workers, setup | {"store": store.absolute()})
        session = world.on_first(lambda: self._begin(job, store, nodes, cleanup))
        times = dispatch(world, workers, session, self.stop, started=self.started)
        return world.on_first(lambda: session.end(times, self.started, threads=threads, mpi=world.library))

    def _load(self) -> "Job":
        from hpc_kle.batch.job.loading import load_job

        at_once = None if self.settings.share else CHECKED_AT_ONCE  # the shares depend on all the cases
        with warnings.catch_warnings(record=True) as caught:
            job = load_job(
                self.settings.job, self.settings.analysis, timeout=self.settings.timeout, at_once=at_once
            )
        for message in {str(warning.message): warning.message for warning in caught}.values():
            warnings.warn(message, stacklevel=2)
        return job

    def _agree_on_job(self) -> Path:
        """Check that all ranks were given the same job and store, and return the store's path."""
        world = self.world
        job = self.settings.job
        store = world.together(lambda: store_path(job, self.settings.out))
        if world.size > 1:
            identity = world.together(lambda: (_signature(job), store.resolve()))
            first = world.from_first(lambda: identity)
            world.together(lambda: _require_same(identity == first, world))
        return store

    def _share_node(self, workers: list[Worker], setup: dict[str, Any]) -> tuple[int, list[Node]]:
        """Give each worker its threads and options. Return their number, and on rank 0 the nodes."""
        world = self.world
        cpus = usable_cpus()
        ranks, masks, rooms = zip(*world.gather_on_node((world.rank, cpus, node_memory())), strict=True)
        if world.library != World().library:  # ranks outside the user's communicator need CPUs too
            masks += (cpus,) * (ranks_launched_here() - len(masks))
        own_share = thread_share(cpus, masks, limit=cpu_limit(len(masks)), workers=len(workers))
        threads = self.settings.threads or setup["threads"] or own_share
        for rank, worker in enumerate(workers, world.rank):
            indexes = rank == 0 and not self.settings.share
            worker.options = setup | {"rank": rank, "threads": threads, "indexes": indexes}
            worker.watch = MemoryWatch(min(rooms))
        node = Node(ranks if world.size > 1 else tuple(range(len(workers))), min(rooms))
        found = world.gather_to_first((threads, node if world.rank == ranks[0] else None))
        counts = " or ".join(map(str, sorted({count for count, _ in found})))
        self.progress.say(
            f"Ranks: {world.size * len(workers)}. Threads per rank: {counts}. Library: {world.library}."
        )
        return threads, [node for _, node in found if node]

    def _begin(self, job: "Job", store: Path, nodes: list[Node], cleanup: ExitStack) -> "Session":
        from hpc_kle.batch.run.session import Session

        session = Session(job, store, self.settings.share, nodes, self.progress, self.stop)
        cleanup.callback(session.keeper.attempts.close)
        session.begin()
        return session


def _worker_setup(job: "Job", settings: Settings) -> dict[str, Any]:
    """All that the other ranks need to know of the job."""
    workers = min(settings.ranks or 1, len(job.cases) + job.unmade)
    files = {"folder": job.folder, "home": job.home, "sources": job.imports.sources}
    return {"workers": workers, "threads": job.threads, **files}


def _checked_share(share: Any, expect_ranks: Any) -> tuple[int, int] | None:
    if share is None:
        return None
    if expect_ranks is not None:
        raise InputError("A share runs without MPI. Leave out either --share or --expect-ranks.")
    if len(items(share)) != 2:
        raise InputError(f"share is {share!r}, but must be a pair such as (0, 4), the first of four shares.")
    return integer("share's I", share[0], least=0), integer("share's K", share[1], least=0)


def _check_start(problem: Exception | None, settings: Settings, world: World) -> None:
    if problem:
        raise problem
    if world.size > 1 and (settings.ranks or 1) > 1:
        raise InputError("--ranks starts ranks of its own. Use either that or an MPI launcher, not both.")


def _require_same(same: bool, world: World) -> None:
    if not same:
        raise InputError(
            f"Rank {world.rank} has other cases, or another store, than rank 0. Give every rank the same job "
            "and the same folder, with no unseeded random numbers in masks or kernels. For a job on each "
            "group of ranks, pass comm=."
        )


def _signature(source: JobSource) -> str:
    """A cheap digest by which ranks can tell that they were given different jobs."""
    if not isinstance(source, Mapping):
        return hashlib.sha256(as_path("job", source).read_bytes()).hexdigest()
    from hpc_kle.batch.job.fingerprint import fingerprint

    return fingerprint(_thinned(source))


def _thinned(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _thinned(item) for key, item in value.items() if key != "threads"}
    if isinstance(value, list | tuple):
        return [len(value), *map(_thinned, value[:: 1 + len(value) // _MOST_ENTRIES])]
    return value
