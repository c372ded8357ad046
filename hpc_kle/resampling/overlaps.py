"""How much of each cell of one grid or mesh lies in each cell of another."""

import math
from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np
from scipy import sparse

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError
from hpc_kle.geometry.base import ends
from hpc_kle.geometry.coordinates import cell_coordinates, map_coordinates
from hpc_kle.grid import Grid
from hpc_kle.resampling.map_box import map_box

_WEIGHTS = 2**20  # About this many overlaps of two boxes are made at a time.
_SLIVER = 1e-9  # An overlap that is thinner than this share of a cell is round-off.
_PARALLEL = 1e-9  # Rotations that differ by fewer degrees than this count as the same.
_SAMPLES = 2**20  # Cells that are not boxes have their overlaps measured with about this many points in all.
_MOST_SIDE = 12  # At most this many of those points lie along each axis of a cell.


def overlaps(grid: Domain, to: Domain) -> Iterable[sparse.csr_array]:
    """The volumes that the cells of `to` share with those of `grid`, in blocks of rows."""
    source = _as_box(grid)
    target = _as_box(to)
    if source and target:
        if abs(math.remainder(target.rotation - source.rotation, 360)) > _PARALLEL:
            raise InputError(
                f"how='mean' needs grids of one rotation, but these are turned {source.rotation:.12g}° and "
                f"{target.rotation:.12g}°. Use 'cell' or 'linear', or give both the same rotation."
            )
        return _box_overlaps(source, target)
    if grid.ndim != to.ndim:
        raise InputError(
            f"how='mean' needs cells of one dimension, but these are {grid.ndim}-D and {to.ndim}-D."
        )
    # Of two cells that overlap, the smaller one measures their overlap best. Where either has no known
    # corners, the points are always taken in the source.
    volumes = [_map_volumes(each) for each in (grid, to)]
    bare = not (grid.true_cells().has_corners and to.true_cells().has_corners)
    sources, targets, shares = _sampled_overlaps(grid, to)
    first = bare | (volumes[0][sources] <= volumes[1][targets])
    pairs = [(targets[first], sources[first], (shares * volumes[0][sources])[first])]
    targets, sources, shares = _sampled_overlaps(to, grid)
    second = (not bare) & (volumes[0][sources] > volumes[1][targets]) | ~np.isin(targets, pairs[0][0])
    pairs.append((targets[second], sources[second], (shares * volumes[1][targets])[second]))
    rows, columns, shared = map(np.concatenate, zip(*pairs, strict=True))
    return [sparse.csr_array((shared, (rows, columns)), shape=(to.mask.size, grid.mask.size))]


def _as_box(grid: Domain) -> Grid | None:
    """The box of equal cells on the map, if the true cells are just that."""
    return box.grid if (box := map_box(grid)) and box.exact else None


def _map_volumes(grid: Domain) -> np.ndarray:
    cells = grid.true_cells()
    volumes = cells.volumes() if cells.ndim == grid.ndim else cells.areas()
    return volumes * cells.placement.factor ** min(2, grid.ndim)


def _sampled_overlaps(grid: Domain, other: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For sample points in `grid`'s active cells: their cell, their cell in `other`, and their weight.

    The points are a lattice in the box around each cell, less those that miss the cell. A cell that
    all of them miss gets its centre. The weights in a cell sum to 1.
    """
    own = grid.true_cells()
    others = other.true_cells()
    ndim = grid.ndim
    active = np.flatnonzero(grid.mask)
    side = (
        int(np.clip((_SAMPLES / len(active)) ** (1 / ndim), 2, _MOST_SIDE)) // 2 * 2 if own.has_corners else 0
    )
    boxes = own.measured(ends, active)[..., :ndim]
    located = []
    cells = []
    for index in np.ndindex((side,) * ndim):
        lattice = own.frame.to_map(boxes[:, 0] + (np.add(index, 0.5) / side) * (boxes[:, 1] - boxes[:, 0]))
        hit = own.find(lattice, grid.mask).cells == active
        located.append(others.find(lattice[hit], other.mask).cells)
        cells.append(active[hit])
    missed = np.setdiff1d(active, np.concatenate([active[:0], *cells]))
    theirs = np.concatenate([*located, others.find(own.points()[missed, :ndim], other.mask).cells])
    ours = np.concatenate([*cells, missed])
    return ours[theirs >= 0], theirs[theirs >= 0], (1 / np.bincount(ours)[ours])[theirs >= 0]


def _box_overlaps(grid: Grid, to: Grid) -> Iterator[sparse.csr_array]:
    """`overlaps` for parallel boxes, a few slabs of `to` at a time."""
    along_x, *others = (_shared_lengths(_faces(grid, to, axis), n) for axis, n in enumerate(grid.shape))
    slab = reduce(sparse.kron, others, sparse.csr_array(np.ones((1, 1))))
    step = max(1, int(_WEIGHTS / max(slab.nnz * along_x.nnz / to.shape[0], slab.shape[0])))
    for first in range(0, to.shape[0], step):
        yield sparse.csr_array(sparse.kron(along_x[first : first + step], slab, format="csr"), dtype=float)


def _faces(grid: Grid, to: Grid, axis: int) -> np.ndarray:
    """Where the faces of `to` cut one axis of `grid`, in cells. The two grids' axes are parallel."""
    if axis >= to.ndim:
        return np.array([0.0, 1.0])  # the one cell of an axis that `to` lacks
    places = np.zeros((to.shape[axis] + 1, to.ndim))
    places[:, axis] = np.arange(len(places))
    return cell_coordinates(grid, map_coordinates(to, places), "The targets")[:, axis]


def _shared_lengths(faces: np.ndarray, n: int) -> sparse.csr_array:
    """The length that each interval between `faces` shares with each of n unit cells."""
    cuts = np.union1d(faces, np.arange(n + 1))
    cuts = cuts[(cuts >= max(0, faces[0])) & (cuts <= min(n, faces[-1]))]
    real = np.diff(cuts) > _SLIVER * min(1, faces[1] - faces[0])
    starts = cuts[:-1][real]
    lengths = np.diff(cuts)[real]
    pieces = np.searchsorted(faces, starts, side="right") - 1, starts.astype(np.intp)
    return sparse.csr_array((lengths, pieces), shape=(len(faces) - 1, n))
