"""Submitting a job: check it, fit the request to its cases, freeze it in the store, and queue it."""

import fcntl
import math
import shutil
import statistics
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from hpc_kle.batch.job.case import Case
from hpc_kle.batch.job.costs import RANK_BYTES
from hpc_kle.batch.job.loading import Job, load_job
from hpc_kle.batch.job.survey import Survey
from hpc_kle.batch.slurm.client import (
    ENDED,
    Submission,
    UnansweredError,
    latest_job,
    next_submission,
    require_sbatch,
    sbatch,
)
from hpc_kle.batch.slurm.options import Options, Settings, job_settings, merged, profile_settings
from hpc_kle.batch.slurm.script import batch_script, sbatch_options
from hpc_kle.batch.slurm.warming import warm
from hpc_kle.batch.store.index import current_records, plan_store
from hpc_kle.batch.store.layout import Layout, store_path
from hpc_kle.batch.store.places import Places
from hpc_kle.batch.store.records import Record
from hpc_kle.errors import InputError, format_bytes, warn
from hpc_kle.runtime.resources import PROCESS_BYTES

_MARGIN = 1.3  # A case's estimated memory is multiplied by this, for safety.
_GUESS_MARGIN = 2.0  # This is used instead if the case gives `energy`, since its number of modes is a guess.
# What rank 0 holds for each case of the job. `python -m scaling.stress.large` finds 4 KiB while the cases are
# pending. The rest is for their eigenvalues and results once they are done.
_RANK_0_CASE_BYTES = 12 * 2**10
_MIB = 2**20


@dataclass(frozen=True)
class Draft:
    """A checked submission, of which nothing is written yet. `left` counts the cases to solve."""

    job: Job
    options: Options
    submission: Submission
    script: str
    arguments: list[str]
    records: list[Record]
    places: Places
    left: int

    @property
    def log(self) -> Path:
        """The log's path; for an array, with * in place of the task's number."""
        return self.submission.log("*" if self.options.array else None)


def draft(path: Path, out: Path | None, profile: Path | None, flags: Settings, **overrides: Any) -> Draft:
    """Check a job file and work out its script. This needs no SLURM. `overrides` go to `load_job`."""
    job = load_job(path, **overrides)
    defaults = {"cpus_per_task": job.threads or 1}
    options = merged(defaults, profile_settings(profile), job_settings(job), flags)
    layout = Layout(store_path(path, out).resolve())
    places = Places(layout)
    job.choose_ids(places.choose)
    records = current_records(layout) if layout.exists() else []
    done = {record.id for record in records if record.state == "done"}
    left = [case for case in job.cases.values() if case.id not in done]
    options = fitted(options, job, left)
    submission = next_submission(layout.root)
    script = batch_script(options, submission, path.name, sys.executable)
    arguments = sbatch_options(options, submission, path.name)
    return Draft(job, options, submission, script, arguments, records=records, left=len(left), places=places)


def submit(draft: Draft) -> str | None:
    """Queue a draft and return SLURM's id for it, or None if the store has all its cases."""
    submission = draft.submission
    layout = Layout(draft.submission.store)
    require_sbatch()
    layout.create()
    with _alone(submission):
        earlier = latest_job(layout.root)
        if earlier and earlier.state != ENDED:
            raise InputError(
                f"Job {earlier.job} for the store {layout.root} is still in the queue: {earlier.state}. "
                f"Wait for it, end it with `scancel {earlier.job}`, or choose another --out."
            )
        draft.places.save()  # so that the tasks need not look at the same files again
        job_id = _queue(draft) if draft.left else None
        plan_store(layout, draft.job.params(), draft.records)  # so that `status` lists the cases at once
    return job_id


def _queue(draft: Draft) -> str:
    submission = draft.submission
    submission.folder.mkdir()
    try:
        _freeze(draft.job, submission.frozen)
        submission.script.write_text(draft.script, encoding="utf-8", errors="surrogateescape")
        if draft.options.warm:
            warm()
        return sbatch(submission, draft.arguments, draft.log)
    except UnansweredError:
        raise  # the job may be in the queue, and then needs its folder
    except InputError:
        shutil.rmtree(submission.folder)
        raise


def _freeze(job: Job, folder: Path) -> None:
    copy = job.freeze(folder)
    if not job.imports.files:
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            problem = "" if _full_ids(load_job(copy)) == _full_ids(job) else "Its cases differ."
    except InputError as error:
        problem = str(error)
    if problem:
        raise InputError(
            f"The queued job runs a copy of {job.path} and of its modules, and that copy is not the "
            f"same job. Let the modules read their data by absolute paths, or an analysis from "
            f'params["folder"], and not by __file__. {problem}'
        )


def _full_ids(job: Job) -> set[str]:
    return {case.full_id for case in job.cases.values()}


@contextmanager
def _alone(submission: Submission) -> Iterator[None]:
    """Keep two submissions from both finding the queue empty."""
    submission.lock.parent.mkdir(exist_ok=True)
    with submission.lock.open("a") as lock:
        with suppress(OSError):  # some mounts have no locks, and two jobs on one store only waste time
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def fitted(options: Options, job: Job, left: Sequence[Case]) -> Options:
    """`options` with the memory and the MPI type chosen, and no more array tasks than there are cases."""
    if options.array and options.array > len(job.cases):
        warn(f"array is {options.array}, but the job has {len(job.cases)} cases, and gets that many tasks.")
        options = replace(options, array=len(job.cases))
    if (job.threads or 1) > options.cpus_per_task:
        warn(f"threads is {job.threads}, but cpus_per_task is {options.cpus_per_task}. Make them equal.")
    if options.mpi is None and any(distributions(name="mpich")):
        options = replace(options, mpi="pmi2")  # the only type that the mpich wheel supports under srun
    return replace(options, memory=_memory(options, job, left))


def _memory(options: Options, job: Job, left: Sequence[Case]) -> int | bool:
    """The memory of a node in MiB: our estimate, or the user's value once it is checked.

    A run holds a case back until its node has room for it. So a node needs room for the largest case, and
    only for a typical one on each of its other ranks.
    """
    if not options.memory:
        return options.memory
    survey = Survey(left)
    ranks = options.tasks_per_node

    def with_margin(case: Case) -> float:
        return survey.cost(case).memory * (_GUESS_MARGIN if case.request.energy else _MARGIN)

    typical = list(map(with_margin, survey.typical()))
    in_hand = max([*map(with_margin, survey.largest()), *typical], default=0)
    if left:
        in_hand += (min(ranks, len(left)) - 1) * statistics.median_low(typical)
    # `run` compares a case with what is free once every rank has started, so the idle ranks count on top.
    # Inputs are held as they were read, and again on the active cells.
    inputs = sum(grid.mask.size for _, grid in job.grids) + 2 * job.inputs.nbytes
    idle = RANK_BYTES + PROCESS_BYTES + inputs
    tables = _RANK_0_CASE_BYTES * len(job.cases)
    safe = math.ceil(in_hand) + ranks * idle + tables
    if options.memory is True:
        return math.ceil(safe / _MIB)
    given = f"memory is {format_bytes(options.memory * _MIB)} per node"
    remedy = f'Raise it (as in "{math.ceil(safe / 2**30)}G"), or leave it out.'
    if options.memory * _MIB < (alone := survey.peak_memory()):
        raise InputError(f"{given}, but the largest case alone needs about {format_bytes(alone)}. {remedy}")
    if options.memory * _MIB < (tight := alone + (ranks - 1) * idle + tables):
        warn(
            f"{given}, but the largest case, the node's other ranks and the list of {len(job.cases):,} cases "
            f"may need {format_bytes(tight)} together. {remedy}"
        )
    return options.memory
