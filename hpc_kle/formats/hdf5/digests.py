"""Digests that show whether an expansion or a mean has changed. They go by content, and not by time."""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_kle.formats.hdf5.container import Entries
from hpc_kle.formats.hdf5.modes import COMPACT
from hpc_kle.formats.protected import protect

_MODES = ("eigenvectors", f"{COMPACT}/coefficients", f"{COMPACT}/coefficients/coefficients")
# These entries of an expansion's file are no part of its model.
_LEFT_OUT = {"format", "format_version", "versions", "info", "residuals", "variance", "eigenvectors", COMPACT}
_LEFT_OUT |= {"id", "params", "run", "samples", "mean", "results"}


def values_digest(*values: Any) -> str:
    """The digest of some arrays, numbers and texts."""
    digest = hashlib.sha256()
    for array in map(np.asarray, values):
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def expansion_digest(group: h5py.Group) -> str:
    """The digest of a stored expansion's model, its eigenvalues and its last mode.

    The other modes follow from those, and are not read. The true cells have a digest of their own.
    """
    entries = Entries(group)
    names = sorted(name for name in entries if name not in _LEFT_OUT and not name.startswith("geometry_"))
    last_mode = [item[:, -1] for item in map(group.get, _MODES) if isinstance(item, h5py.Dataset)]
    true_cells = entries.get("geometry_digest", "")
    return values_digest(*names, *(entries[name] for name in names), true_cells, *last_mode)


def file_digests(sources: Sequence[str], files: Iterable[Path]) -> dict[str, Any]:
    """A record of the `files` that reading these `sources` looked for. It holds for a copy of them too."""
    folder = _folder(sources)
    return {
        "sources": [_name(folder, Path(source)) for source in sources],
        "files": {_name(folder, path): [_size(path), _file_digest(path)] for path in files},
    }


def files_are_same(sources: Sequence[str], record: Mapping[str, Any]) -> bool:
    """Whether these `sources`, and all the files that they lead to, are as `file_digests` found them."""
    folder = _folder(sources)
    if [_name(folder, Path(source)) for source in sources] != record["sources"]:
        return False
    files = {folder / name: found for name, found in record["files"].items()}
    protect(*files)
    same_sizes = all(_size(path) == size for path, (size, _) in files.items())
    return same_sizes and all(_file_digest(path) == digest for path, (_, digest) in files.items())


def _folder(sources: Sequence[str]) -> Path:
    """The folder that holds the sources. On Windows, those on another drive than the first do not count."""
    folders = [Path(source).absolute().parent for source in sources]
    return Path(os.path.commonpath([each for each in folders if each.drive == folders[0].drive]))


def _name(folder: Path, path: Path) -> str:
    path = path.absolute()
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()


def _size(path: Path) -> int | None:
    return path.stat().st_size if path.is_file() and os.access(path, os.R_OK) else None


def _file_digest(path: Path) -> str | None:
    if _size(path) is None:
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
