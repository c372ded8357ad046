"""Calling a user's analysis on an expansion that later cases will use too."""

import copy
import functools
import io
import os
import pickle
import random
import subprocess
import traceback
import zlib
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hpc_kle.batch.job.case import Case
from hpc_kle.batch.run.server_process import describe_error
from hpc_kle.batch.store.analysis_results import Results, checked_results
from hpc_kle.batch.text import USER_PREFIX, shortened, user_values
from hpc_kle.errors import InputError
from hpc_kle.expansion import Expansion, modes_of
from hpc_kle.modes import DenseModes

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
    before = _checksums(case, kle)
    protected = _protected(kle)
    try:
        with chdir("."):  # this restores the working folder if the function changes it
            returned = case.analysis.function(protected, params)
    except BaseException as error:
        _note_output(error)
        frames = error.__traceback__ and error.__traceback__.tb_next  # leave out our own frame
        trace = shortened("".join(traceback.format_exception(type(error), error, frames)))
        raise InputError(f"The analysis raised {shortened(describe_error(error))}\n{trace}") from None
    finally:
        if _checksums(case, kle) != before:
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


def _protected(kle: Expansion) -> Expansion:
    """A new expansion on the same memory. Its arrays are read-only, and cannot be made writeable again."""
    arrays: list[np.ndarray] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if type(value) is not np.ndarray:
                return None
            arrays.append(as_strided(value, writeable=False))
            return len(arrays) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> np.ndarray:
            return arrays[number]

    # Pickling copies the objects around the arrays, whatever kind of modes they are.
    Writer(buffer := io.BytesIO()).dump((kle.eigenvalues, modes_of(kle), kle.info))
    eigenvalues, modes, info = Reader(io.BytesIO(buffer.getvalue())).load()
    arrays.clear()  # the classes above live until the next collection, and must not keep the modes alive
    return replace(kle, eigenvalues=eigenvalues, eigenvectors=modes, info=info)


def _checksums(case: Case, kle: Expansion) -> list[Any]:
    """What shows a change to the model, which is not copied, or one by compiled code that ignores flags."""
    values: list[Any] = [kle.eigenvalues, repr(case.model.kernels)]
    if isinstance(modes := modes_of(kle), DenseModes):
        values += [modes.rows(slice(1)), modes.rows(slice(-1, None))]
    for part, value in case.model.parts():
        values += part.stored(value).values() if part.key != "kernel" else ()
    return [_checksum(value) if isinstance(value, np.ndarray) else repr(value) for value in values]


def _checksum(array: np.ndarray) -> tuple[tuple[int, ...], int]:
    sample = array if array.size <= _MOST_CHECKED else array.flat[:: array.size // _MOST_CHECKED + 1]
    return array.shape, zlib.crc32(sample.tobytes())
