"""Calling a user's analysis on an expansion that later cases will use too."""

import copy
import functools
import os
import random
import subprocess
import traceback
import zlib
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.batch.job.case import Case
from hpc_kle.batch.run.guard import guarded
from hpc_kle.batch.run.server_process import describe_error
from hpc_kle.batch.store.analysis_results import Results, checked_results
from hpc_kle.batch.text import USER_PREFIX, shortened, user_values
from hpc_kle.errors import InputError
from hpc_kle.expansion import Expansion, model_of

_MOST_CHECKED = 2**20  # entries of an array that enter the checksum; of a larger one, a regular sample does
_OUTPUT_KEPT = 800  # characters from the end of each stream of a program that failed


class ChangedExpansionError(InputError):
    """An analysis has changed the expansion, or the model, that its worker keeps for later cases."""


def analyse(case: Case, kle: Expansion, folder: Path, scratch: Path) -> Results:
    """Call the case's analysis, and return its checked results. `folder` holds the user's files."""
    assert case.analysis is not None
    keys = copy.deepcopy(case.params)
    params = {key: value for key, value in keys.items() if not key.startswith(USER_PREFIX)}
    params |= {"seed": case.storage.seed, "tail": case.storage.tail, **copy.deepcopy(case.storage.marginal)}
    params |= {"user": user_values(keys), "id": case.id, "folder": folder, "scratch": scratch}
    # Forked workers all start with the server's random state. A seed from the id gives each case numbers of
    # its own, which do not depend on the rank that it ran on or on the cases before it.
    _global_random().seed(case.id)
    protected, shared = guarded(kle)
    before = _checksums(case, protected, shared)
    try:
        with chdir("."):  # this restores the working folder if the function changes it
            returned = case.analysis.function(protected, params)
    except BaseException as error:
        _note_output(error)
        frames = error.__traceback__ and error.__traceback__.tb_next  # leave out our own frame
        trace = shortened("".join(traceback.format_exception(type(error), error, frames)))
        raise InputError(f"The analysis raised {shortened(describe_error(error))}\n{trace}") from None
    finally:
        if _checksums(case, protected, shared) != before:
            raise ChangedExpansionError(
                "The analysis changed the expansion's grid, kernel, data or modes. Let it work on copies."
            )
    return checked_results(returned)


class _GlobalRandom:
    """Seeds the global generators for a case, and NumPy's again in each process that the case forks.

    The processes of a pool would otherwise all draw the same numbers. Python does this for `random` itself.
    """

    def __init__(self) -> None:
        self.seeds = self.next_child = np.random.SeedSequence(0)
        os.register_at_fork(before=self._before_fork, after_in_child=self._seed_child)

    def seed(self, case_id: str) -> None:
        random.seed(case_id)
        self._use(np.random.SeedSequence(int(case_id, 16)))

    def _use(self, seeds: np.random.SeedSequence) -> None:
        self.seeds = seeds
        np.random.set_bit_generator(np.random.MT19937(seeds))  # type: ignore[attr-defined]

    def _before_fork(self) -> None:
        (self.next_child,) = self.seeds.spawn(1)

    def _seed_child(self) -> None:
        generator = np.random.get_bit_generator()  # type: ignore[attr-defined]
        if generator.seed_seq is self.seeds:  # a seed that the user has set since stays
            self._use(self.next_child)


_global_random = functools.cache(_GlobalRandom)  # one for each worker, since its handlers cannot be removed


def _note_output(error: BaseException) -> None:
    """Add what a failed program printed to the traceback. Captured output would be lost otherwise."""
    if isinstance(error, subprocess.CalledProcessError | subprocess.TimeoutExpired):
        for name, output in (("output", error.stdout), ("error", error.stderr)):
            text = output.decode(errors="replace") if isinstance(output, bytes) else str(output or "")
            if text := text.strip():
                error.add_note(f"The program's standard {name} ends with:\n{text[-_OUTPUT_KEPT:]}")


def _checksums(case: Case, kle: Expansion, shared: list[np.ndarray]) -> list[Any]:
    """What shows a change to a kernel, or one to the shared arrays by compiled code that ignores flags."""
    model = model_of(kle)
    return [repr(case.model.kernels), repr(model and model.kernels), *map(_checksum, shared)]


def _checksum(array: np.ndarray) -> tuple[tuple[int, ...], int]:
    array = array.T if array.flags.f_contiguous else array  # reading in the order of memory is faster
    sample = array if array.size <= _MOST_CHECKED else array.flat[:: array.size // _MOST_CHECKED + 1]
    return array.shape, zlib.crc32(sample.tobytes())
