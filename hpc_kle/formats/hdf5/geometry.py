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
_TRUE_CELLS = "geometry_digest"
_MESH = "mesh_digest"
_SMALL = 2**13  # bytes. Cells that take this little cost a case's file next to nothing, and stay in it.
_latest: dict[str, Geometry | None] = {}  # the last one read, which the next case will most likely need too


def share_cells(entries: Mapping[str, Any], grid: Domain, store: Path, *, modes: bool) -> dict[str, Any]:
    """The entries of a case's file, less the arrays that this puts in the store."""
    kept = dict(entries)
    for key, (digest, shared) in _shareable(grid).items():
        if key == _MESH and modes:
            continue
        kept[key] = digest
        sizes = {name: value.nbytes for name, value in shared.items() if isinstance(value, np.ndarray)}
        if sum(sizes.values()) > _SMALL:
            if not _path(store, digest).exists():
                _write(_path(store, digest), shared)
            kept = {name: value for name, value in kept.items() if name not in sizes}
    return kept


def _shareable(grid: Domain) -> dict[str, tuple[str, Mapping[str, Any]]]:
    """The digest and the entries of each file that a store may keep, by the attribute that names it."""
    files: dict[str, tuple[str, Mapping[str, Any]]] = {}
    if grid.geometry:
        files[_TRUE_CELLS] = grid.geometry.digest, grid.geometry.stored()
    if "centres" in (stored := grid.stored()):
        files[_MESH] = grid.identity()[-1], {name: stored[name] for name in ("centres", "volumes")}
    return files


def _path(store: Path, digest: str) -> Path:
    return store / _FOLDER / f"{digest}.h5"


def _write(path: Path, shared: Mapping[str, Any]) -> None:
    with writing(path, "geometry", overwrite=True) as file:  # another worker may be writing the same
        write_entries(file, shared, 1)


def shared_digests(case: h5py.Group) -> dict[str, str]:
    """The digests of the files that a case needs from its store, by the attribute that holds each."""
    held = {_MESH: "centres" in case, _TRUE_CELLS: any(name.startswith("geometry_") for name in case)}
    return {key: case.attrs[key] for key in held if key in case.attrs and not held[key]}


def shared_problem(store: Path, digest: str) -> str:
    """What is wrong with one of a store's files of cells. It is empty if all of the file can be read."""
    try:
        with reading(_path(store, digest), "geometry") as file:
            _arrays(file)
    except DamagedFileError:
        return f"{_FOLDER}/{digest}.h5 is {'damaged' if _path(store, digest).exists() else 'missing'}."
    return ""


def mend_cells(store: Path, grid: Domain, needed: Mapping[str, str]) -> list[Path]:
    """Write this grid's files again if they are damaged, or lost though `needed`. Return their paths.

    `needed` has the `shared_digests` of a finished case. Other last digits make them differ from the grid's.
    """
    written = []
    for key, (own, shared) in _shareable(grid).items():
        for digest in {own, needed.get(key, own)}:
            path = _path(store, digest)
            if (digest == needed.get(key) or path.exists()) and shared_problem(store, digest):
                _write(path, {**shared, key: digest})
                written.append(path)
    return written


def restored_cells(case: h5py.Group) -> Domain:
    """The grid or the mesh of a file, with as much of it as can be found in its store."""
    entries: Any = Entries(case)
    if "mesh_digest" in entries and "centres" not in entries:
        if not (mesh := _find(case, entries["mesh_digest"], _arrays)):
            raise InputError(
                f"{case.file.filename} needs its store's file {_FOLDER}/{entries['mesh_digest']}.h5, "
                "which holds the mesh. Copy the store's whole folder, or use `hpc-kle pack`. If the store "
                "has lost that file, run its job again."
            )
        entries = ChainMap(mesh, entries)
    grid = restored_domain(entries)
    shared = _find(case, grid.geometry.digest, _geometry) if isinstance(grid.geometry, Absent) else None
    return grid.with_geometry(shared) if shared else grid


def stored_geometry(case: h5py.Group) -> Geometry | None:
    """The true cells of a file. They are `Absent` if its store has lost them."""
    own = restored_geometry(Entries(case))
    return (isinstance(own, Absent) and _find(case, own.digest, _geometry)) or own


def pack_geometry(case: h5py.Group, packed: h5py.File) -> None:
    """Copy the cells that a case shares into a packed file, unless they are there already."""
    for digest in shared_digests(case).values():
        if f"{_FOLDER}/{digest}" not in packed:
            if not (shared := _find(case, digest, _arrays)):
                raise InputError(
                    f"Case {case.attrs['id']} needs {_FOLDER}/{digest}.h5, which is damaged or missing. Run "
                    "its job again, which mends that file, or delete the case's file. Nothing was packed."
                )
            write_entries(packed.create_group(f"{_FOLDER}/{digest}"), shared, 1)


def _find(case: h5py.Group, digest: str, read: Callable[[h5py.Group], T]) -> T | None:
    if f"{_FOLDER}/{digest}" in case.file:
        return read(case.file[_FOLDER][digest])
    # A case's file is STORE/cases/XX/ID.h5, unless it was copied.
    for folder in Path(case.file.filename).resolve().parents[:3]:
        if (path := _path(folder, digest)).is_file():
            try:
                with reading(path, "geometry") as file:
                    return read(file)
            except DamagedFileError as error:
                warn(f"The model's true cells are left out: {error}")
    return None


def _arrays(group: h5py.Group) -> dict[str, Any]:
    """All that `_write` wrote."""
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
