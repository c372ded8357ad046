"""Cells that a store keeps once for all its cases, in geometry/DIGEST.h5 or in a packed file's group.

A case's file names a model's true cells by their digest. It still holds the cells of its own data, and a
mesh's centres and volumes, so it gives the same fields if it is copied alone. A case without modes gives no
fields, and leaves the centres and volumes to the store as well.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, warn
from hpc_kle.formats.hdf5.container import DamagedFileError, Entries, reading, write_entries, writing
from hpc_kle.geometry.base import Geometry
from hpc_kle.geometry.kinds import Absent, restored_geometry
from hpc_kle.mesh import restored_domain

T = TypeVar("T")

_FOLDER = "geometry"
_SMALL = 2**13  # bytes. Cells that take this little cost a case's file next to nothing, and stay in it.
_latest: dict[str, Geometry | None] = {}  # the last one read, which the next case will most likely need too


def share_cells(entries: Mapping[str, Any], grid: Domain, store: Path, *, modes: bool) -> dict[str, Any]:
    """The entries of a case's file, less the arrays that this puts in the store."""
    kept = dict(entries)
    if grid.geometry:
        _share(kept, grid.geometry.stored(), store, grid.geometry.digest)
    if "centres" in kept and not modes:
        kept["mesh_digest"] = digest = grid.identity()[-1]
        _share(kept, {name: kept[name] for name in ("centres", "volumes")}, store, digest)
    return kept


def _share(kept: dict[str, Any], shared: Mapping[str, Any], store: Path, digest: str) -> None:
    sizes = {name: value.nbytes for name, value in shared.items() if isinstance(value, np.ndarray)}
    if sum(sizes.values()) <= _SMALL:
        return
    if not (path := store / _FOLDER / f"{digest}.h5").exists():
        with writing(path, "geometry", overwrite=True) as file:  # another worker may be writing the same
            write_entries(file, shared, 1)
    for name in sizes:
        del kept[name]


def restored_cells(case: h5py.Group) -> Domain:
    """The grid or the mesh of a file, with as much of it as can be found in its store."""
    entries: Any = Entries(case)
    if "mesh_digest" in entries and "centres" not in entries:
        if not (mesh := _find(case, entries["mesh_digest"], _arrays)):
            raise InputError(
                f"{case.file.filename} needs its store's file {_FOLDER}/{entries['mesh_digest']}.h5, "
                "which holds the mesh. Copy the store's whole folder, or use `hpc-kle pack`."
            )
        entries = ChainMap(mesh, entries)
    grid = restored_domain(entries)
    shared = _find(case, grid.geometry.digest, _geometry) if isinstance(grid.geometry, Absent) else None
    return grid.with_geometry(shared) if shared else grid


def pack_geometry(case: h5py.Group, packed: h5py.File) -> None:
    """Copy the cells that a case shares into a packed file, unless they are there already."""
    for digest in filter(None, map(case.attrs.get, ("geometry_digest", "mesh_digest"))):
        if f"{_FOLDER}/{digest}" not in packed and (shared := _find(case, digest, _arrays)):
            write_entries(packed.create_group(f"{_FOLDER}/{digest}"), shared, 1)


def _find(case: h5py.Group, digest: str, read: Callable[[h5py.Group], T]) -> T | None:
    if f"{_FOLDER}/{digest}" in case.file:
        return read(case.file[_FOLDER][digest])
    # A case's file is STORE/cases/XX/ID.h5, unless it was copied.
    for folder in Path(case.file.filename).resolve().parents[:3]:
        if (path := folder / _FOLDER / f"{digest}.h5").is_file():
            try:
                with reading(path, "geometry") as file:
                    return read(file)
            except DamagedFileError as error:
                warn(f"The model's true cells are left out: {error}")
    return None


def _arrays(group: h5py.Group) -> dict[str, Any]:
    """All that `_share` wrote."""
    return {
        name: Entries(group)[name]
        for name in [*group, "geometry", "geometry_digest"]
        if name in Entries(group)
    }


def _geometry(group: h5py.Group) -> Geometry | None:
    digest = group.attrs["geometry_digest"]
    geometry = _latest.get(digest) or restored_geometry(Entries(group))
    _latest.clear()
    _latest[digest] = geometry
    return geometry
