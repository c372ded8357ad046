"""The files that a command has read, and therefore must not replace.

Readers call `protect`, and `atomic` calls `refuse_input` before it writes any file. Neither does anything
outside `protecting_inputs`, since a program in Python may well read a file and then write it again.
"""

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from hpc_kle.errors import InputError

_INPUTS: ContextVar[dict[Hashable, Path] | None] = ContextVar("inputs", default=None)
_LISTED: ContextVar[list[Path] | None] = ContextVar("listed", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within this block, no file that was read can be written."""
    token = _INPUTS.set({})
    try:
        yield
    finally:
        _INPUTS.reset(token)


@contextmanager
def listing_inputs() -> Iterator[list[Path]]:
    """Yield a list that gets every file that the block reads or looks for."""
    paths: list[Path] = []
    token = _LISTED.set(paths)
    try:
        yield paths
    finally:
        _LISTED.reset(token)


def protect(*paths: str | os.PathLike[str]) -> None:
    """Note that these files are inputs. They need not exist."""
    if (listed := _LISTED.get()) is not None:
        listed.extend(map(Path, paths))
    if (inputs := _INPUTS.get()) is not None:
        inputs.update((key, path) for path in map(Path, paths) if (key := _identity(path)))


def refuse_input(path: Path, remedy: str = "Choose another name, or read a copy of it.") -> None:
    """Refuse a path that leads to an input, under whatever name or link."""
    if (inputs := _INPUTS.get()) and (source := inputs.get(_identity(path))):
        known_as = "" if source == path else f", as {source}"
        raise InputError(f"{path} is an input of this command{known_as}, and would be lost. {remedy}")


def _identity(path: Path) -> Hashable:
    """What all names of one file share, or None if there is no such file."""
    try:
        path = path.resolve()  # it may lead through a folder that has yet to be made
        found = path.stat()
    except (OSError, RuntimeError, ValueError):
        return None
    return (found.st_dev, found.st_ino) if found.st_ino else path  # some network drives number no files
