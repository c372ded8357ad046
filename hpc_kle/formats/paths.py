"""Paths as users give them."""

import os
from pathlib import Path
from typing import Any

from hpc_kle.errors import InputError

# Suffixes under which a user expects something other than HDF5. Any other name will do, such as kle_0.25.
_NOT_HDF5 = (
    *(".npy", ".npz", ".mat", ".csv", ".txt", ".dat", ".ref", ".asc", ".grdecl", ".inc", ".vti", ".vtk"),
    *(".png", ".jpg", ".jpeg", ".pdf", ".svg", ".tif", ".tiff", ".json", ".geojson", ".toml", ".zip"),
)


def as_path(name: str, value: Any) -> Path:
    """`value` as a path, with ~ for the home folder. An empty one, as an unset variable gives, is refused."""
    if not isinstance(value, str | os.PathLike) or value == "":
        raise InputError(f"{name} is {value!r}, but must be the path of a file or folder.")
    return Path(os.path.expanduser(value))  # noqa: PTH111 (Path.expanduser raises on a name such as ~draft)


def check_hdf5_name(path: Path) -> None:
    """Refuse to write HDF5 under a name that promises another format."""
    if path.suffix.lower() in _NOT_HDF5:
        raise InputError(
            f"{path} would hold HDF5, not {path.suffix}. Name a .h5 file; `hpc-kle export` and "
            "`hpc-kle plot` make other files from it."
        )
