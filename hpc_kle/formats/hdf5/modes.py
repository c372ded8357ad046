"""An expansion's modes in a file: as one array on the cells, or in the compact form that their route gave."""

import math
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from hpc_kle.eigen.coarse.basis import CoarseBasis
from hpc_kle.eigen.reductions.product_basis import ProductBasis
from hpc_kle.errors import InputError
from hpc_kle.formats.hdf5.checksums import left_to_hdf5
from hpc_kle.formats.hdf5.container import Entries, require_equal, write_entries
from hpc_kle.modes import CompactModes, DenseModes, Modes, ScaledBasis, ZoneBasis

COMPACT = "compact"  # the name of the group
_COMPACT_VERSION = 3
_VERSIONS: dict[Any, int] = {"scaled": 4, "mesh": 4}  # These kinds of basis need a later format version.
_SMALLEST_CHUNK = 2**12  # Short modes share a chunk, which then holds up to this many values.
_LARGEST_CHUNK = 2**20  # A mode with more values than this is split among several chunks.


class FileModes(Modes):
    """The first `count` columns of a dataset, which are read a few at a time."""

    def __init__(self, dataset: h5py.Dataset, count: int) -> None:
        self._dataset = dataset
        self.shape = (dataset.shape[0], count)
        self.dtype = dataset.dtype

    @left_to_hdf5()
    def rows(self, modes: slice) -> np.ndarray:
        first, last, _ = modes.indices(self.shape[1])
        rows = np.empty((last - first, self.shape[0]), self.dtype)
        step = (self._dataset.chunks or (1, 1))[1]
        for start in range(first, last, step):  # reading chunk by chunk spares HDF5 a slow transposition
            target = rows[start - first : start - first + step]
            if step == 1:
                self._read_mode(start, target)
            else:
                target[...] = self._dataset[:, start : min(start + step, last)].T
        return rows

    def _read_mode(self, number: int, target: np.ndarray) -> None:
        """Read one mode straight to its place. The `read_direct` of h5py takes long to make its selection."""
        shape = (self.shape[0], 1)
        selection = self._dataset.id.get_space()
        selection.select_hyperslab((0, number), shape)
        self._dataset.id.read(h5py.h5s.create_simple(shape), selection, target)

    def leading(self, count: int) -> Modes:
        return FileModes(self._dataset, count)

    def add_to(self, fields: np.ndarray, weights: np.ndarray, *, repeatable: bool = False) -> None:
        for some in self.blocks():
            DenseModes(self.rows(some).T).add_to(fields, weights[:, some], repeatable=repeatable)

    def exchange(
        self, fields: np.ndarray, weighted: np.ndarray, weights: np.ndarray, used: np.ndarray
    ) -> None:
        weighted = weighted.copy()  # with the fields as they were, one pass over the file is enough
        for some in self.blocks():
            DenseModes(self.rows(some).T).exchange(fields, weighted, weights[:, some], used[some])

    def project(self, fields: np.ndarray, *, repeatable: bool = False) -> np.ndarray:
        blocks = (DenseModes(self.rows(some).T) for some in self.blocks())
        return np.hstack([block.project(fields, repeatable=repeatable) for block in blocks])


def write_array(group: h5py.Group, name: str, modes: Modes, dtype: DTypeLike) -> None:
    """Write the modes as one array. Only a few of them are in memory at a time."""
    cells, count = modes.shape
    chunks = (_even_part(cells, _LARGEST_CHUNK), _even_part(count, max(1, _SMALLEST_CHUNK // cells)))
    dataset = group.create_dataset(name, modes.shape, dtype, chunks=chunks, fletcher32=True)
    for some in (slice(start, start + chunks[1]) for start in range(0, count, chunks[1])):
        dataset[:, some] = modes.rows(some).T.astype(dtype, copy=False)


def _even_part(total: int, most: int) -> int:
    """The size of equal parts of at most `most`: HDF5 stores a ragged last chunk at full size."""
    return math.ceil(total / math.ceil(total / most))


def write_compact(parent: h5py.Group, name: str, stored: Mapping[str, Any], dtype: DTypeLike) -> None:
    """Write what `Basis.stored` gave as a group. Arrays of modes get `dtype`, unless they hold less."""
    group = parent.create_group(name)
    for key, value in stored.items():
        if isinstance(value, Mapping):
            write_compact(group, key, value, dtype)
        elif isinstance(value, Modes):
            write_array(group, key, value, min(np.dtype(dtype), value.dtype, key=lambda each: each.itemsize))
        elif value is not None:
            write_entries(group, {key: value}, _VERSIONS.get(stored.get("kind"), _COMPACT_VERSION))


def stored_modes(group: h5py.Group, *, streamed: bool = True) -> Modes:
    """The modes of a stored expansion. If they are `streamed`, the file must stay open for their use."""
    for name in ("eigenvectors", COMPACT):
        if name in group:
            return _read(group[name], streamed)
    raise InputError(
        f"{group.file.filename} holds eigenvalues alone. Run the job without `eigenvectors = false`."
    )


def _read(item: h5py.Group | h5py.Dataset, streamed: bool) -> Any:
    if isinstance(item, h5py.Dataset):
        modes = FileModes(item, item.shape[1])
        return modes if streamed else DenseModes(modes.array())
    entries = Entries(item)
    if (kind := entries["kind"]) == "modes":
        basis = _read(item["basis"], streamed)
        coefficients = _read(item["coefficients"], streamed)
        require_equal("the size of the basis", basis.shape[1], coefficients.shape[0])
        return CompactModes(basis, coefficients)
    if kind == "zones":
        zones = [item[f"zone_{number}"] for number in range(len(item))]
        members = [zone["cells"][()] for zone in zones]
        found = [_read(zone["modes"], streamed) for zone in zones]
        return ZoneBasis(int(entries["size"]), members, found)
    if kind == "scaled":
        return ScaledBasis(_read(item["basis"], streamed), entries["factors"])
    if kind == "products":
        return ProductBasis([entries[f"axis_{axis}"] for axis in range(len(item) - 1)], entries["picks"])
    tiled = (zone for name, zone in entries.items() if name.startswith("zone_"))
    cells = sum(np.count_nonzero(zone["mask"]) if "mask" in zone else len(zone["places"]) for zone in tiled)
    require_equal("the number of cells", int(cells), entries["size"])
    return CoarseBasis.restored(entries)
