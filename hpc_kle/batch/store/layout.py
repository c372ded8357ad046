"""The names of a store's files, and how they are read on a file system that fails now and then."""

import errno
import os
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from hpc_kle.errors import InputError
from hpc_kle.formats.atomic import intended_name, is_abandoned
from hpc_kle.formats.paths import as_path

_CASE_FILE = re.compile(r"[0-9a-f]{16}\.h5")
_SUBFOLDER = re.compile(r"[0-9a-f]{2}")

Share = tuple[int, int] | None  # share i of k, or None for all the cases
Stamp = tuple[int, int]  # a file's size, and the time of its last change
T = TypeVar("T")

PAUSES = (0.1, 0.5, 2.0)  # seconds before each further try
# Waiting does not cure these errors.
_LASTING = {errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.EACCES, errno.EPERM, errno.ELOOP}
_LASTING |= {errno.ENAMETOOLONG, errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


def store_path(source: Any, out: str | os.PathLike[str] | None) -> Path:
    """`out`, or by default results/ and the job file's name."""
    if out is not None:
        return as_path("out", out)
    if isinstance(source, Mapping):
        raise InputError("A job given as a dict has no name. Say where its store goes, with out=.")
    return Path("results", as_path("job", source).stem)


def share_suffix(share: Share) -> str:
    """What a share adds to the names of the files that it keeps for itself."""
    return f".{share[0]}-of-{share[1]}" if share else ""


def names_in(folder: Path) -> list[str]:
    """What a folder holds, if it exists. Unlike `Path.glob`, this never takes a failure for emptiness."""
    try:
        return retrying(os.listdir, folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


@dataclass(frozen=True)
class Layout:
    """A store's folder."""

    root: Path

    @property
    def index(self) -> Path:
        return self.root / "store.h5"

    @property
    def cases(self) -> Path:
        return self.root / "cases"

    @property
    def planned(self) -> Path:
        """The cases of the latest job."""
        return self.cases / "planned.json"

    @property
    def unlisted(self) -> Path:
        """The number of cases of a large job. It is there only until `planned` lists them."""
        return self.cases / "unlisted.json"

    @property
    def places(self) -> Path:
        """What `Places` has noted."""
        return self.cases / "places.json"

    @property
    def shares(self) -> Path:
        """An empty file for each task of an array that has ended."""
        return self.cases / "shares"

    @property
    def damaged(self) -> Path:
        return self.root / "damaged"

    @property
    def failures(self) -> Path:
        return self.root / "failed"

    @property
    def runs(self) -> Path:
        return self.root / "runs"

    @staticmethod
    def link(case_id: str) -> str:
        """A case file's path from the root. Subfolders keep each folder small, for cluster file systems."""
        return f"cases/{case_id[:2]}/{case_id}.h5"

    def case(self, case_id: str) -> Path:
        return self.root / self.link(case_id)

    def failure(self, case_id: str) -> Path:
        return self.failures / f"{case_id}.json"

    def run_records(self) -> list[Path]:
        """The records of the runs that have ended, oldest first."""
        return sorted(self.runs.glob("[0-9]*.json"))

    def exists(self) -> bool:
        return self.cases.is_dir()

    def create(self) -> None:
        """Make the folder a store, unless that would overwrite something else."""
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"{self.root} is a file, but a store is a folder. Choose another --out.")
        if self.index.exists() and not self.exists():
            raise InputError(f"{self.root} holds a store.h5 but no cases folder. Choose another --out.")
        self.cases.mkdir(parents=True, exist_ok=True)

    def case_ids(self) -> set[str]:
        """The ids that have a case file."""
        names = (name for folder in self._subfolders() for name in names_in(folder))
        return {name[:-3] for name in names if _CASE_FILE.fullmatch(name)}

    def failed_ids(self) -> set[str]:
        """The ids that have a record of failure."""
        return {name[:-5] for name in names_in(self.failures) if name.endswith(".json")}

    def stamp(self, case_id: str) -> Stamp | None:
        """The size and time of a case's file, or None if there is no such file."""
        try:
            status = retrying(os.stat, f"{self.root}/{self.link(case_id)}")  # a Path would double the time
        except (FileNotFoundError, NotADirectoryError):
            return None
        return status.st_size, status.st_mtime_ns

    def set_aside(self, case_id: str) -> Path:
        """Move a damaged case file out of the way, and return its new path. No result is ever deleted."""
        self.damaged.mkdir(exist_ok=True)
        target = self.damaged / f"{case_id}-{time.time_ns()}.h5"
        with suppress(FileNotFoundError):  # another run was first
            self.case(case_id).rename(target)
        return target

    def clear_leftovers(self) -> None:
        """Remove the temporary files of writers that were killed, and spare those of a run still going."""
        folders = [
            *self._subfolders(),
            self.root,
            self.cases,
            self.failures,
            self.runs,
            self.root / "geometry",
        ]
        paths = [folder / name for folder in folders for name in names_in(folder) if name.startswith(".")]
        for path in paths:
            name = intended_name(path) or ""
            # We cannot tell whether a writer on another host is alive. But once the case file exists,
            # its temporary file can go either way.
            if is_abandoned(path) or (_CASE_FILE.fullmatch(name) and path.with_name(name).exists()):
                path.unlink(missing_ok=True)

    def _subfolders(self) -> list[Path]:
        return [self.cases / name for name in names_in(self.cases) if _SUBFOLDER.fullmatch(name)]


def retrying(action: Callable[..., T], *arguments: object) -> T:
    """Call `action(*arguments)`, and try again after a pause if the file system fails for a moment."""
    pauses = iter(PAUSES)
    while True:
        try:
            return action(*arguments)
        except OSError as error:
            if not error.errno or error.errno in _LASTING:
                raise
            if (pause := next(pauses, None)) is None:
                cause = f"{error.strerror}, {len(PAUSES) + 1} times. Try again once the file system works"
                raise OSError(error.errno, cause, error.filename) from error
            time.sleep(pause)
