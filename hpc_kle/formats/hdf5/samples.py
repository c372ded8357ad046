"""Realisations in an HDF5 file."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, format_bytes
from hpc_kle.expansion import Expansion, model_of
from hpc_kle.formats.hdf5.container import Entries, write_entries, writing
from hpc_kle.model import PARTS

Batch = tuple[np.ndarray, np.ndarray]  # coefficients (k, m) and their fields (k, *shape)


def write_samples(
    path: Path,
    kle: Expansion,
    count: int,
    batches: Iterable[Batch],
    *,
    overwrite: bool,
    lists: Mapping[str, list | None],
    **attrs: Any,
) -> None:
    """Stream `batches` of `count` fields to /coefficients and /samples. `attrs` say how they were made.

    `lists` are further datasets with an entry for each field, such as the members' names.
    """
    grid = kle.grid
    size = (count, kle.n_modes)
    with writing(path, "samples", overwrite=overwrite) as file:
        needed = 8 * size[0] * (grid.mask.size + size[1])
        free = shutil.disk_usage(path.parent).free
        if needed > free:
            raise InputError(
                f"{size[0]} realisations take {format_bytes(needed)}, but {path.parent} has "
                f"{format_bytes(free)} free. Draw fewer, or write to another disk."
            )
        file.attrs.update(attrs)
        write_entries(file, grid.stored(), grid.format_version())
        for part, value in model.parts() if (model := model_of(kle)) else ():
            if part.key in ("data", "kriging", "zones"):  # for pictures; older readers pass over them
                write_entries(file, part.stored(value), 1)
        for name, entries in lists.items():
            if entries is not None:
                file.create_dataset(name, data=entries)
        coefficients = file.create_dataset("coefficients", size, float)
        samples = file.create_dataset("samples", (size[0], *grid.shape), float)
        done = 0
        for xi, fields in batches:
            coefficients[done : done + len(xi)] = xi
            samples[done : done + len(xi)] = fields
            done += len(xi)


def read_marks(group: h5py.Group, grid: Domain) -> dict[str, Any]:
    """The `data` and `zones` that a picture marks, from a file of samples or a stored expansion."""
    observations, labels = (PARTS[key].restored(Entries(group), grid) for key in ("data", "zones"))
    return {
        "data": observations and observations.data,
        "zones": None if labels is None else grid.unpack(labels),
    }
