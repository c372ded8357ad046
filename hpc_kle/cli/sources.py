"""What `sample`, `export` and `plot` read: a saved expansion, a samples file, or a case of a store."""

import json
import math
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import click
import h5py
import numpy as np

from hpc_kle.batch.text import describe, varying_keys
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, items
from hpc_kle.formats.hdf5.container import reading
from hpc_kle.formats.hdf5.digests import expansion_digest
from hpc_kle.formats.hdf5.geometry import restored_cells
from hpc_kle.formats.hdf5.modes import FileModes, stored_modes
from hpc_kle.modes import Modes
from hpc_kle.runtime.resources import available_memory

# A calibration starts `sample` thousands of times, so all that a forward run can do without is imported
# only when it is needed.
if TYPE_CHECKING:
    from hpc_kle.batch.store.results import StoredCase
    from hpc_kle.expansion import Expansion

_KINDS = ("expansion", "samples", "store")
_LISTED = 12  # cases that an error message lists
_READERS = {__name__, FileModes.__module__}  # the modules whose code reads from the open file
_MARGINAL = ("mean", "log", "transform")
_FEW_PASSES = 4  # Modes are loaded into memory only for more passes over them than this.
_SHARE = 0.25  # They are loaded only if they take at most this share of the available memory.


class Source:
    """One of our files or stores, narrowed by the user's --case `choices`. Arrays are read on demand.

    Use it in a `with` block, during which the file stays open.
    """

    def __init__(self, path: Path, choices: Sequence[str]) -> None:
        self._files = ExitStack()
        self.path = path
        self.kind = "store"
        self.modes = self.samples = range(0)  # the numbers of those that it holds
        self.log: Any = None  # the base of the samples, if they are log-normal
        self.transform: str | None = None  # likewise
        if not path.exists():
            raise InputError(f"{path} does not exist. Give a file from solve or sample, or a store.")
        if not path.is_dir():
            with reading(path, *_KINDS) as file:
                self.kind = file.attrs["format"].split()[-1]
                if self.kind != "store":
                    first = int(file.attrs.get("start", 0))
                    self.modes = range(len(file.get("eigenvalues", ())))
                    self.samples = range(first, first + len(file.get("samples", ())))
                    self.log = file.attrs.get("log") or None
                    self.transform = file.attrs.get("transform")
        if choices and self.kind != "store":
            raise InputError(f"{path} is not a store, so it has no cases to choose from. Leave --case out.")
        self.cases = _choose(path, choices) if self.kind == "store" else []
        if len(self.cases) == 1:
            case = self.cases[0]
            self.modes = range(case.n_modes)
            self.samples = range(int(case.params.get("samples") or 0))
            self.log = case.params.get("log") or None
            self.transform = case.params.get("transform")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: TracebackType | None) -> None:
        """Close the file. An open file takes errors for signs of damage, so it sees only those of reading."""
        modules = {frame.f_globals["__name__"] for frame, _ in traceback.walk_tb(trace)}
        self._files.__exit__(*((kind, error, trace) if modules & _READERS else (None, None, None)))

    @property
    def case(self) -> "StoredCase":
        """The one case that was chosen."""
        if len(self.cases) > 1:
            raise InputError(
                f"{self.path} has {len(self.cases)} such cases. Choose by --case ID or --case KEY=VALUE:\n"
                + _listing(self.cases)
            )
        return self.cases[0]

    @cached_property
    def grid(self) -> Domain:
        """The grid of the file or the case."""
        return restored_cells(self._group)

    def digest(self) -> str:
        """A text that changes if the expansion does. Finding it reads only one of the modes."""
        return expansion_digest(self._group)

    def marks(self) -> dict[str, Any]:
        """The `data` and `zones` for a picture to mark, read without the modes."""
        from hpc_kle.formats.hdf5.samples import read_marks

        return read_marks(self._group, self.grid)

    @cached_property
    def _group(self) -> h5py.Group:
        if not self.cases:
            return self._files.enter_context(reading(self.path, *_KINDS))
        from hpc_kle.batch.store.results import open_case

        return self._files.enter_context(open_case(self.case))

    @cached_property
    def stored_modes(self) -> Modes:
        """All the modes, which are read at each use."""
        return stored_modes(self._group)

    def expansion(self, **truncation: Any) -> "Expansion":
        """The expansion, or its leading modes. Those are read at each use, while the file is open."""
        from hpc_kle.expansion import whole_of
        from hpc_kle.formats.hdf5.expansion import read_expansion

        group = self._group if self.cases else self._files.enter_context(reading(self.path, "expansion"))
        kle = read_expansion(group, streamed=True)
        if whole := whole_of(kle):
            whole.progress = True
        vars(self).setdefault("grid", kle.grid)  # this spares reading it again
        return kle.truncate(**truncation) if truncation else kle

    def for_passes(self, kle: "Expansion", passes: int) -> "Expansion":
        """`kle`, with its modes in memory if they are to be read many times, and fit with room to spare."""
        from hpc_kle.expansion import modes_of

        modes = modes_of(kle)
        size = modes.dtype.itemsize * math.prod(modes.shape)
        if passes <= _FEW_PASSES or (isinstance(modes, FileModes) and size > _SHARE * available_memory()):
            return kle
        if isinstance(modes, FileModes):
            return replace(kle, eigenvectors=modes.array())
        return replace(kle, eigenvectors=stored_modes(self._group, streamed=False).leading(kle.n_modes))

    def drawing(self, flags: dict[str, Any]) -> dict[str, Any]:
        """The arguments `mean`, `log` and `transform` of new fields. They come from the flags alone."""
        from hpc_kle.transform_text import transform_text

        job = self.case.params if self.cases else {}
        keys = [key for key in _MARGINAL if job.get(key)]
        if keys and not any(flags[key] for key in _MARGINAL):
            note = f"Note: the job has {describe(job, keys)}, but these fields go by the flags alone."
            click.echo(note, err=True)
        mean = read_mean(flags["mean"] or ("0",), self.grid)
        return {"mean": mean, "log": flags["log"], "transform": transform_text(flags["transform"])}

    def marginal(self, flags: dict[str, Any]) -> dict[str, Any]:
        """The arguments `mean`, `log` and `transform` of an estimate, from the flags or else the job.

        A field has a logarithm or a transform, so a flag for one also replaces the job's other.
        """
        from hpc_kle.transform_text import transform_text

        job = self.case.params if self.cases else {}
        log = flags["log"]
        transform = flags["transform"]
        if log in (None, "none") and transform in (None, "none"):
            log = log or job.get("log")
            transform = transform or job.get("transform")
        log = None if log == "none" else log
        transform = transform_text(transform)
        if not flags["mean"] and self.cases and "mean" in self._group:
            words = tuple(map(str, items(job["mean"])))
            mean = self.grid.unpack(self._group["mean"][()])
        else:
            words = flags["mean"] or (str(job.get("mean") or 0),)
            mean = read_mean(words, self.grid)
        subject = (
            f"logarithm to base {log}" if log else f"normal score (for {transform})" if transform else "field"
        )
        click.echo(f"Before any data, the {subject} has the mean {', '.join(words)}.")
        return {"mean": mean, "log": log, "transform": transform}

    def numbers(self, what: str, start: int | None, count: int | None) -> range:
        """Those of the "modes" or "samples" from `start` on, at most `count` of them."""
        held = self.modes if what == "modes" else self.samples
        if not held:
            remedy = "Give the expansion." if what == "modes" else "Draw some with `hpc-kle sample`."
            holder = f"Case {self.case.id}" if self.cases else self.path
            raise InputError(f"{holder} holds no {what}. {remedy}")
        if start is not None and start not in held:
            raise InputError(f"--start is {start}, but the {what} are numbered {held[0]} to {held[-1]}.")
        return held[0 if start is None else start - held.start :][:count]

    def fields(self, what: str, numbers: range) -> Iterator[np.ndarray]:
        """These "modes" or "samples" on the grid, one at a time."""
        for index in numbers:
            if what == "modes":
                yield self.grid.unpack(self.stored_modes.rows(slice(index, index + 1))[0])
            else:
                yield self._group["samples"][index - self.samples.start]


def read_mean(words: tuple[str, ...], grid: Domain) -> Any:
    """What --mean gives: a number, or the values in a file for each layer."""
    try:
        (word,) = words
        return float(word)
    except ValueError:
        from hpc_kle.formats.readers.choose import split_source
        from hpc_kle.formats.readers.read import read_field

        if absent := [word for word in words if not split_source(Path(word))[0].exists()]:
            raise InputError(
                f"--mean {absent[0]}: give one number, such as -11.07, or files that exist."
            ) from None
        return read_field([Path(word) for word in words], grid)


def _choose(path: Path, choices: Sequence[str]) -> list["StoredCase"]:
    """The cases with one of the given ids and all the given keys.

    Without ids, cases of earlier jobs count only if the latest job has none that matches.
    """
    from hpc_kle.batch.store.results import open_store

    store = open_store(path)
    if not len(store):
        raise InputError(f"{path} has no finished case yet. See `hpc-kle status`.")
    ids = {store[choice].id for choice in choices if "=" not in choice}
    pairs = [choice.split("=", 1) for choice in choices if "=" in choice]
    wanted = {key.strip(): _value(text.strip()) for key, text in pairs}
    if len(wanted) < len(pairs):
        raise InputError(
            "--case gives one key twice, and no case has two values. Choose several cases by id."
        )
    cases = [case for case in (store.select(**wanted) if wanted else store) if not ids or case.id in ids]
    if not cases:
        raise InputError(
            f"No finished case of {path} has {' '.join(choices)}. It has:\n{_listing(list(store))}"
        )
    return cases if ids else [case for case in cases if case.current] or cases


def _value(text: str) -> Any:
    """A job key's value as `status` prints it; a list may lack its brackets."""
    for spelling in (text.lower(), f"[{text}]"):
        try:
            return json.loads(spelling.replace("inf", "Infinity"))
        except ValueError:
            continue
    return text


def _listing(cases: list["StoredCase"]) -> str:
    keys = varying_keys([case.params for case in cases]) or None
    lines = [f"  {case.id}  {describe(case.params, keys)}" for case in cases[:_LISTED]]
    return "\n".join(lines + [f"  ... and {len(cases) - _LISTED} more"] * (len(cases) > _LISTED))
