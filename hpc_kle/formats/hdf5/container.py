"""Opening the package's HDF5 files: their format marks, safe writing, and clear errors in reading."""

import errno
import io
import json
import os
import re
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_kle._version import __version__
from hpc_kle.errors import InputError
from hpc_kle.formats.atomic import replacing
from hpc_kle.formats.hdf5.checksums import CheckedFile, append_checksums
from hpc_kle.formats.protected import protect

# A file gets the oldest version that describes it, so that older releases still open what they can read.
# It starts at FORMAT_VERSION, and whatever needs a later one calls `require_version`.
FORMAT_VERSION = 1
_NEWEST_READABLE = 4
_GZIP_ABOVE = 4096  # entries; a larger mask or array of integers is compressed
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_KINDS = {
    "expansion": "an expansion (from `hpc-kle solve` or kle.save)",
    "samples": "samples (from `hpc-kle sample`)",
    "prepared": "a calibration's mean and tails (from `hpc-kle pest`)",
    "geometry": "a model's true cells (from a store)",
    "store": "a store (from `hpc-kle run` or `pack`, which hk.open_store reads)",
}


class DamagedFileError(InputError):
    """A file is missing, cut short, corrupt, or not what it should be."""


class _Sink(io.FileIO):
    """A file that hides failed writes from HDF5, and keeps the first error for `writing` to raise.

    After a failed write, such as on a full disk, HDF5 cannot close the file and may crash.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextmanager
def writing(path: str | os.PathLike[str], kind: str, *, overwrite: bool) -> Iterator[h5py.File]:
    """A new HDF5 file marked as holding `kind`, which appears at `path` only once it is complete.

    Fill it with `create_dataset`, never `file[name] = array`. That links the dataset after writing it, and
    HDF5 silently deletes such a dataset if its header left the metadata cache in between.
    """
    with replacing(path, overwrite=overwrite) as temporary, _Sink(temporary, "w+") as sink:
        try:
            with h5py.File(sink, "w", libver=("v108", "v108")) as file:  # 1.8 has checksums on metadata
                file.attrs.update(
                    format=f"hpc-kle {kind}", format_version=FORMAT_VERSION, versions=_versions()
                )
                yield file
            append_checksums(sink)
        finally:
            if sink.error:
                raise sink.error


@contextmanager
def reading(path: str | os.PathLike[str], *kinds: str) -> Iterator[h5py.File]:
    """Open a file that holds one of `kinds`.

    Content that HDF5 cannot make sense of raises DamagedFileError. An error of the file system says nothing
    about the content, and raises OSError.
    """
    protect(path)
    try:
        mode = Path(path).stat().st_mode
    except (FileNotFoundError, NotADirectoryError, ValueError):
        mode = 0
    if not stat.S_ISREG(mode):
        raise _wrong_kind(path, "is a folder" if stat.S_ISDIR(mode) else "is missing", kinds)
    try:
        with _open(path) as file:
            found = str(file.attrs.get("format", ""))
            if found not in [f"hpc-kle {kind}" for kind in kinds]:
                holds = _KINDS.get(found.removeprefix("hpc-kle "), "another program's data")
                raise _wrong_kind(path, f"holds {holds}", kinds)
            check_version(path, file.attrs["format_version"])
            yield file
    except InputError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        if number := _system_error(error):
            raise OSError(
                number, os.strerror(number), getattr(error, "filename", None) or str(path)
            ) from error
        with Path(path).open("rb") as raw:
            if raw.read(len(_SIGNATURE)) != _SIGNATURE:
                raise _wrong_kind(path, "is not an HDF5 file", kinds) from error
        raise DamagedFileError(f"{path} is damaged ({error}). Copy or compute it again.") from error


def require_version(group: h5py.Group, version: int) -> None:
    """Raise the format version of the file that is being written, if it is below `version`."""
    if version > group.file.attrs["format_version"]:
        group.file.attrs["format_version"] = version


def write_entries(group: h5py.Group, entries: Mapping[str, Any], version: int) -> None:
    """Write arrays and bytes as datasets, and all other values as attributes. They need this `version`."""
    require_version(group, version)
    for name, value in entries.items():
        if isinstance(value, np.ndarray):
            compression = "gzip" if value.dtype.kind in "bi" and value.size > _GZIP_ABOVE else None
            group.create_dataset(
                name, data=value, compression=compression, fletcher32=value.dtype != bool and value.size > 0
            )
        elif isinstance(value, bytes):
            group.create_dataset(name, data=value.decode())
        else:
            group.attrs[name] = value


class Entries(Mapping[str, Any]):
    """The datasets and attributes of a group, by name. Each is read when it is asked for."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group

    def __getitem__(self, name: str) -> Any:
        if name not in self._group:
            return self._group.attrs[name]
        if isinstance(item := self._group[name], h5py.Group):
            return Entries(item)
        values = item[()]
        if item.dtype == bool and values.view(np.uint8).max(initial=0) > 1:
            raise ValueError(f"{name} has values that are neither true nor false")
        return values

    def __contains__(self, name: object) -> bool:
        return name in self._group or name in self._group.attrs

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401  (HDF5 raises KeyError for damage too)

    def __iter__(self) -> Iterator[str]:
        return iter([*self._group, *self._group.attrs])

    def __len__(self) -> int:
        return len(self._group) + len(self._group.attrs)


def require_equal(what: str, first: int, second: int) -> None:
    """Have `reading` refuse a file whose parts disagree. Compiled code would read past the ends of arrays.

    This protects the files that have no checksums of ours.
    """
    if first != second:
        raise ValueError(f"{what} is {first} in one place, and {second} in another")


def check_version(path: str | os.PathLike[str], version: int) -> None:
    """Refuse a file from a later release, which this one might misread."""
    if version > _NEWEST_READABLE:
        raise InputError(
            f"{path} has format version {version}, but hpc-kle {__version__} reads up to version "
            f"{_NEWEST_READABLE}. Upgrade hpc-kle."
        )


def _system_error(error: Exception) -> int:
    """The errno behind an error of h5py, or 0. Most of its exceptions give that only in their text."""
    quoted = re.search(r"errno = (\d+)", str(error))
    number = getattr(error, "errno", None) or (int(quoted[1]) if quoted else 0)
    return 0 if number in (errno.EINVAL, errno.EOVERFLOW) else number  # a damaged address causes those


def _wrong_kind(path: str | os.PathLike[str], problem: str, kinds: tuple[str, ...]) -> DamagedFileError:
    return DamagedFileError(f"{path} {problem}. Expected {', or '.join(_KINDS[kind] for kind in kinds)}.")


@contextmanager
def _open(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    with CheckedFile(path) as source:
        checked = source.has_checksums()
        try:
            with h5py.File(path, "r", "fileobj", fileobj=source) if checked else _unchecked(path) as file:
                yield file
        finally:
            source.raise_error()


def _unchecked(path: str | os.PathLike[str]) -> h5py.File:
    # Our files never change, so they need no lock, which many cluster file systems refuse. But HDF5 insists
    # on one setting per file, and the user may hold this one open with the default.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")


@cache
def _versions() -> str:
    from importlib.metadata import version

    packages = {name: version(name) for name in ("numpy", "scipy", "numba", "rocket-fft", "h5py")}
    return json.dumps({"hpc-kle": __version__, **packages})
