"""One expansion in one HDF5 file. A store's case files have the same layout."""

import json
import math
import os
import shutil
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import DTypeLike

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, format_bytes
from hpc_kle.expansion import Expansion, SolveInfo, modes_of, stored_model
from hpc_kle.fields.whole import WholeField
from hpc_kle.formats.hdf5.container import Entries, reading, require_equal, write_entries, writing
from hpc_kle.formats.hdf5.geometry import restored_cells, share_cells
from hpc_kle.formats.hdf5.modes import COMPACT, stored_modes, write_array, write_compact
from hpc_kle.formats.paths import as_path
from hpc_kle.kernels.registry import from_spec, stored_spec
from hpc_kle.model import Model


def save(
    kle: Expansion, path: str | os.PathLike[str], *, overwrite: bool = False, compact: bool = False
) -> None:
    """Write an expansion to `path`. The file appears only once it is complete."""
    modes = modes_of(kle)
    with writing(path := as_path("path", path), "expansion", overwrite=overwrite) as file:
        if not (compact and modes.stored()):
            require_disk(
                path, modes.dtype.itemsize * math.prod(modes.shape), has_compact_form=bool(modes.stored())
            )
        write_expansion(file, kle, modes_of(kle).dtype, compact=compact)


def require_disk(path: Path, size: int, *, has_compact_form: bool) -> None:
    """Refuse to write eigenvectors of this many bytes if the disk has less room."""
    if size > (free := shutil.disk_usage(path.parent).free):
        remedy = "Only the compact form could fit: give --compact (compact=True in Python)."
        raise InputError(
            f"The eigenvectors take {format_bytes(size)}, but {path.parent} has {format_bytes(free)} free. "
            + (remedy if has_compact_form else "Keep fewer modes, or write to another disk.")
        )


def load(path: str | os.PathLike[str]) -> Expansion:
    """Read an expansion that `Expansion.save` or `hpc-kle solve` wrote.

    Parameters
    ----------
    path : path
        The HDF5 file.

    Returns
    -------
    Expansion
        Held in memory, with the modes in the form in which they were saved.
        Its kernel is None if it was a user's function, since a file holds no code.

    Raises
    ------
    InputError
        If the file is missing or damaged, holds something else or eigenvalues alone, or has a later format
        version.
    PermissionError
        If the file may not be read.

    Examples
    --------
    >>> kle = hk.solve(hk.Grid((30, 20)), hk.Exponential(0.3), modes=10, tol=1e-4)
    >>> kle.save("kle.h5")
    >>> hk.load("kle.h5").n_modes
    10
    """
    with reading(as_path("path", path), "expansion") as file:
        return read_expansion(file)


def write_expansion(
    group: h5py.Group,
    kle: Expansion,
    dtype: DTypeLike | None,
    store: Path | None = None,
    *,
    compact: bool = False,
) -> None:
    """Fill `group`, with the eigenvectors as `dtype`, or without them if that is None."""
    info = kle.info
    attrs = group.attrs
    attrs["trace"] = kle.trace
    attrs["kernel"] = json.dumps(kle.kernel and stored_spec(kle.kernel))
    work = {"route": info.route, "products": int(info.products), "seconds": info.seconds}
    details = {"cuts_repeat": bool(info.cuts_repeat), "timings": info.timings, "tol": info.tol}
    attrs["info"] = json.dumps(work | details)
    short = modes_of(kle).stored() if compact and dtype is not None else None
    entries, version = stored_model(kle, tails=dtype is not None, variance=dtype is not None and not short)
    write_entries(
        group, share_cells(entries, kle.grid, store, modes=dtype is not None) if store else entries, version
    )
    group.create_dataset("residuals", data=info.residuals)
    group.create_dataset("eigenvalues", data=kle.eigenvalues, fletcher32=True)
    if short and dtype is not None:
        write_compact(group, COMPACT, short, dtype)
    elif dtype is not None:
        write_array(group, "eigenvectors", modes_of(kle), dtype)


def read_expansion(group: h5py.Group, *, streamed: bool = False) -> Expansion:
    """The expansion that `write_expansion` put in `group`.

    If it is `streamed`, its modes are read a few at a time at each use, so the file must stay open.
    """
    vectors = stored_modes(group, streamed=streamed)
    spec: dict[str, Any] | None = json.loads(group.attrs["kernel"])
    info = SolveInfo(residuals=group["residuals"][()], **json.loads(group.attrs["info"]))
    kernel = from_spec(spec) if spec else None
    grid = stored_grid(group)
    require_equal("the number of active cells", grid.n_active, vectors.shape[0])
    trace = float(group.attrs["trace"])
    model = Model.restored(Entries(group), grid)
    whole = WholeField(model, Entries(group).get("variance")) if model else None
    return Expansion(grid, kernel, group["eigenvalues"][()], vectors, trace, info, whole)


def stored_grid(group: h5py.Group) -> Domain:
    """The grid of a stored expansion, or of a file of samples."""
    return restored_cells(group)
