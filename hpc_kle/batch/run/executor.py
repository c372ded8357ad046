"""Solving one case and writing its file. This runs in a rank's worker."""

import errno
import json
import os
import resource
import socket
import sys
import time
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import h5py

from hpc_kle.batch.job.case import Case, CellMean
from hpc_kle.batch.job.costs import cost
from hpc_kle.batch.process import NO_ROOM, thread_limits
from hpc_kle.batch.run.analysis import ChangedExpansionError, analyse
from hpc_kle.batch.run.cleanup import Scratch, has_children
from hpc_kle.batch.run.pickling import CODE_ROLES, Unpacker
from hpc_kle.batch.run.server_process import stop_signal
from hpc_kle.batch.run.worker import Outcome
from hpc_kle.batch.store.analysis_results import Results, columns, write_results
from hpc_kle.batch.store.index import refresh_index
from hpc_kle.batch.store.journal import journal_row
from hpc_kle.batch.store.layout import Layout, retrying
from hpc_kle.batch.store.records import Record, array_names
from hpc_kle.batch.text import shortened, storable
from hpc_kle.errors import InputError, KLEWarning
from hpc_kle.expansion import SAMPLE_BATCH, Expansion, model_of
from hpc_kle.formats.hdf5.container import require_version, write_entries, writing
from hpc_kle.formats.hdf5.expansion import write_expansion
from hpc_kle.runtime.team import library_threads
from hpc_kle.solving import solve_model

# SLURM signals a job's processes one by one, so a simulator can die of a stop before we hear of it. So a case
# that ran programs waits before it is stored.
_WAIT_SHARE = 0.02  # It waits for this share of the time that it took.
_SHORTEST_WAIT = 0.1  # It waits at least this many seconds.
_LONGEST_WAIT = 1.0  # It waits at most this many seconds.

_REFRESH_SECONDS = 10.0  # the least time between two refreshes of the index during a run
_REFRESH_SHARE = 0.02  # the largest share of rank 0's time that refreshes may take
_MARGINAL_VERSION = 3  # the format version of a case with a transform or a mean on the cells
_CHUNK_VALUES = 2**20  # values in an HDF5 chunk of samples, which is the unit of reading and of checksums


class Executor:
    """The work function of a sweep.

    `folder` holds the job's modules, `sources` their text, and `home` the user's other files. With `indexes`,
    this worker keeps the index close behind the run.

    It keeps its last expansion, for following cases that differ only in what comes after the solve.
    """

    def __init__(
        self,
        *,
        store: Path,
        folder: Path,
        home: Path,
        scratch: Path,
        sources: Mapping[str, tuple[str, bytes]],
        rank: int,
        threads: int,
        indexes: bool,
    ) -> None:
        self.layout = Layout(store)
        self.home = home
        self.rank = rank
        self.threads = threads
        self.ran_users_code = False
        self._unpacker = Unpacker(sources)
        self._scratch = Scratch(scratch)
        self._inputs: tuple | None = None  # what decides the solve of the last case
        self._solved: tuple[Expansion, list[warnings.WarningMessage]] | None = None
        self._plans: dict[tuple, tuple] = {}  # the estimates of cases with those inputs
        self._store_after = 0.0
        self._refresh_at = time.monotonic() + _REFRESH_SECONDS if indexes else float("inf")
        sys.path.append(str(folder))  # a user's function may import its neighbours when it is called
        os.environ.update(thread_limits(threads))  # for libraries that load later, and an analysis's programs

    def __call__(self, case_id: str, *, refusal: str = "", plan: bool = False, **parts: bytes) -> Outcome:
        """Solve a case, or only `plan` it."""
        if refusal:
            return Outcome(error=refusal)
        self.ran_users_code |= not parts.keys().isdisjoint(CODE_ROLES)
        case = self._unpack(case_id, parts)
        if plan:
            kind = replace(case.storage, seed=0, mean=0.0), case.analysis is None, type(case.storage.mean)
            if kind not in self._plans:
                self._plans[kind] = astuple(cost(case))
            return Outcome(estimate=self._plans[kind])
        with suppress(OSError):  # a failing file system shows when the file is written
            if self.layout.case(case_id).exists():
                return Outcome()  # another run on this store has done it since we began
        try:
            return self._run(case)
        except ChangedExpansionError as error:
            return Outcome(error=str(error), last=True)

    def rest(self) -> None:
        """Free the kept expansion. Rank 0 may give an idle worker's memory to another rank's case."""
        self._solved = None

    def _unpack(self, case_id: str, parts: dict[str, bytes]) -> Case:
        """The case. What was kept for the last one is dropped, unless this one has the same solve."""
        case = self._unpacker.unpack(case_id, parts)
        shared = {
            role: content for role, content in parts.items() if role not in ("case", "analysis", "mean")
        }
        inputs = shared, None if "kernel" in shared else case.model.kernels, case.request
        if inputs != self._inputs:
            self._inputs = inputs
            self._solved = None
            self._plans = {}
        return replace(case, model=model_of(self._solved[0]) or case.model) if self._solved else case

    def _run(self, case: Case) -> Outcome:
        began = time.monotonic()
        programs = _usage_of_programs()
        results = None
        with (
            warnings.catch_warnings(record=True) as caught,
            library_threads(self.threads),
            ExitStack() as stack,
        ):
            warnings.simplefilter("always", KLEWarning)
            if self._solved is None:
                self._solved = solve_model(case.model, replace(case.request, threads=self.threads)), caught[:]
            kle, caught[:] = self._solved
            if case.analysis:
                results = analyse(case, kle, self.home, stack.enter_context(self._scratch.folder(case.id)))
            if has_children() or _usage_of_programs() != programs:
                now = time.monotonic()
                self._store_after = now + min(max(_WAIT_SHARE * (now - began), _SHORTEST_WAIT), _LONGEST_WAIT)
            start = time.perf_counter()
            outcome = self._store(case, kle, results, caught)
        outcome.warning = _joined(caught)
        if time.monotonic() > self._refresh_at:
            self._refresh()
        outcome.io = time.perf_counter() - start
        return outcome

    def _store(
        self, case: Case, kle: Expansion, results: Results | None, caught: list[warnings.WarningMessage]
    ) -> Outcome:
        try:
            return Outcome(row=journal_row(retrying(self._write, case, kle, results, caught)))
        except OSError as error:
            with suppress(OSError):
                if self.layout.case(case.id).exists():
                    return Outcome()  # another run was first, and cleared our temporary file away
            cause = f"Cannot write {error.filename or self.layout.case(case.id)}: {error.strerror or error}."
            if error.errno in NO_ROOM:
                return Outcome(error=f"{cause} Make room, and run again.", halt=True)
            if error.errno == errno.EROFS:
                return Outcome(error=f"{cause} Run again once it can be written.", halt=True)
            return Outcome(error=cause, unwritten=True)

    def _write(
        self, case: Case, kle: Expansion, results: Results | None, caught: list[warnings.WarningMessage]
    ) -> Record:
        """Write the case's file, with the warnings that `caught` holds once its samples are drawn."""
        run = {"rank": self.rank, "host": socket.gethostname(), "threads": self.threads}
        with writing(self.layout.case(case.id), "expansion", overwrite=True) as file:
            file.attrs.update(id=case.id, params=json.dumps(case.params))
            dtype = case.storage.dtype if case.storage.eigenvectors else None
            write_expansion(file, kle, dtype, self.layout.root, compact=case.storage.compact)
            _write_marginal(file, case)
            if case.storage.samples:
                _write_samples(file, case, kle)
            if results is not None:
                write_results(file, results)
            file.attrs["run"] = json.dumps(run | {"warning": _joined(caught)})
            arrays = array_names(file)
            if (wait := self._store_after - time.monotonic()) > 0:
                time.sleep(wait)
            if stop_signal():  # leaving the block by an exception discards the file
                raise InputError("A stop came before the case was stored.")
        status = self.layout.case(case.id).stat()
        return Record(
            case.id,
            "done",
            case.params,
            n_modes=kle.n_modes,
            captured_energy=kle.energy,
            seconds=kle.info.seconds,
            route=kle.info.route,
            warning=_joined(caught),
            arrays=arrays,
            file_size=status.st_size,
            file_time=status.st_mtime_ns,
            eigenvalues=kle.eigenvalues,
            results=columns(results or {}),
        )

    def _refresh(self) -> None:
        """Keep the index close behind the run, for those who read it with plain h5py."""
        start = time.monotonic()
        with suppress(OSError, InputError):  # the final refresh will report it
            refresh_index(self.layout)
        self._refresh_at = start + max(_REFRESH_SECONDS, (time.monotonic() - start) / _REFRESH_SHARE)


def _usage_of_programs() -> Any:
    """A value that changes whenever a program of this process has ended."""
    return resource.getrusage(resource.RUSAGE_CHILDREN)


def _joined(caught: list[warnings.WarningMessage]) -> str:
    text = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
    return storable(shortened(text))


def _write_marginal(file: h5py.File, case: Case) -> None:
    """Keep a mean on the cells for `export` and `plot`. Older readers would miss it, or a transform."""
    if isinstance(mean := case.storage.mean, CellMean):
        write_entries(file, {"mean": mean.values[case.grid.mask]}, _MARGINAL_VERSION)
    if case.params.get("transform"):
        require_version(file, _MARGINAL_VERSION)


def _write_samples(file: h5py.File, case: Case, kle: Expansion) -> None:
    storage = case.storage
    shape = case.grid.shape
    chunks = (1, max(1, min(shape[0], _CHUNK_VALUES * shape[0] // case.grid.mask.size)), *shape[1:])
    fields = file.create_dataset(
        "samples", (storage.samples, *shape), storage.dtype, chunks=chunks, fletcher32=True
    )
    for start in range(0, storage.samples, SAMPLE_BATCH):
        count = min(SAMPLE_BATCH, storage.samples - start)
        fields[start : start + count] = kle.sample(
            count, storage.seed, start=start, tail=storage.tail, **storage.marginal
        )
