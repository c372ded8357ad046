"""The benchmark of meshes: python -m scaling.speed.meshes [SECTION...]

Every case has an exponential kernel whose length is a tenth of the box along each axis, and 100 modes.
"""

from functools import partial, reduce
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import hpc_kle as hk
from scaling.baseline import krylov, timed
from scaling.peak import measure
from scaling.sections import Rows, command

LENGTH = 0.1
MODES = 100
TOL = 1e-6
KERNEL = hk.Exponential(LENGTH)

_WELLS = np.array([[0.2, 0.8], [0.35, 0.2], [0.55, 0.85], [0.7, 0.15], [0.85, 0.7]])
_HALVINGS = 5  # the smallest cells of a quadtree are 32 times smaller than the largest


class Cells(NamedTuple):
    """The centres (n, d) and the volumes (n,) of a mesh in the unit square or cube."""

    centres: np.ndarray
    volumes: np.ndarray


def _refined(across: int, band: float) -> Cells:
    """Square cells, `across` to a side, quartered where the river or a well is within `band` cells."""
    corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4
    centres = (np.indices((across, across)).reshape(2, -1).T + 0.5) / across
    side = 1 / across
    done = []
    for _ in range(_HALVINGS):
        x, y = centres.T
        river = np.abs(y - 0.5 - 0.15 * np.sin(7 * x)) / np.hypot(1, 1.05 * np.cos(7 * x))
        wells = np.linalg.norm(centres[:, None] - _WELLS, axis=2).min(axis=1)
        near = np.minimum(river, wells) < band * side
        done.append((centres[~near], side))
        centres = (centres[near, None] + side * corners).reshape(-1, 2)
        side = side / 2
    done.append((centres, side))
    volumes = [np.full(len(part), side**2) for part, side in done]
    return Cells(np.concatenate([part for part, _ in done]), np.concatenate(volumes))


def quadtree(cells: int) -> Cells:
    """About so many cells, refined 32 times along a river and at five wells. Most are of the least size."""
    across = max(2, round((cells / 12) ** 0.5))
    low = 0.0
    high = float(across)
    for _ in range(14):
        band = (low + high) / 2 if low else min(high / 2, across / 16)
        mesh = _refined(across, band)
        if abs(len(mesh.volumes) - cells) < 0.002 * cells:
            break
        low, high = (band, min(high, 2 * band)) if len(mesh.volumes) < cells else (low, band)
    return mesh


def layered(cells: int, layers: int = 10) -> Cells:
    """A quadtree of about so many cells in plan, in level layers of equal thickness."""
    centres, areas = quadtree(cells)
    z = np.repeat((np.arange(layers) + 0.5) / layers, len(areas))
    return Cells(np.column_stack([np.tile(centres, (layers, 1)), z]), np.tile(areas / layers, layers))


def radial(cells: int) -> Cells:
    """About so many nearly square cells in rings round a well. Their sizes span 1 to 1,000."""
    sectors = round((2 * np.pi * cells / np.log(1000)) ** 0.5)
    edges = np.geomspace(0.0005, 0.5, round(cells / sectors) + 1)
    radii = (edges[1:] + edges[:-1]) / 2
    angles = 2 * np.pi * (np.arange(sectors) + 0.5) / sectors
    centres = 0.5 + radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return Cells(centres.reshape(-1, 2), np.repeat(np.pi * np.diff(edges**2) / sectors, sectors))


def uneven(grid: hk.Grid) -> hk.Mesh:
    """A grid's cells, with each row and each column between half and one and a half times as wide."""
    rng = np.random.default_rng(0)
    widths = [rng.uniform(0.5, 1.5, n) if axis < 2 else np.ones(n) for axis, n in enumerate(grid.shape)]
    widths = [each / each.sum() for each in widths]
    centres = np.meshgrid(*(np.cumsum(each) - each / 2 for each in widths), indexing="ij")
    return hk.Mesh(np.stack(centres, axis=-1), reduce(np.multiply.outer, widths), grid.mask)


def _solve(cells: Cells, modes: int) -> hk.Expansion:
    return hk.solve(hk.Mesh(*cells), KERNEL, modes, tol=TOL)


def _load_compiled_code() -> None:
    _solve(quadtree(2000), 5).sample(1, seed=0, tail=True)


def mesh_solves(quick: bool) -> Rows:
    """Seconds on a mesh, and for `block` on a grid of as many cells at the same tol: medians of 3."""
    _load_compiled_code()
    count, modes, layers = (2000, 5, 4) if quick else (100_000, MODES, 10)
    side = round(count**0.5)
    plan_side = round((count / layers) ** 0.5)
    for name, cells, shape in (
        ("quadtree", quadtree(count), (side, side)),
        ("layered", layered(count // layers, layers), (plan_side, plan_side, layers)),
        ("radial", radial(count), (side, side)),
    ):
        on_grid = partial(hk.solve, hk.Grid(shape), KERNEL, modes, solver="block", tol=TOL)
        rounds = [
            (timed(on_grid)[0], *timed(partial(_solve, cells, modes))) for _ in range(1 if quick else 3)
        ]
        regular, ours = np.median([times[:2] for times in rounds], axis=0)
        info = rounds[-1][2].info
        yield {
            "mesh": name,
            "cells": len(cells.volumes),
            "grid": regular,
            "solve": ours,
            "ratio": ours / regular,
            "set-up": info.timings["set-up"],
            "ms for a product": 1e3 * info.timings["products"] / info.products,
            "largest residual": float(info.residuals.max()),
        }


def _dense_eigenvalues(cells: Cells, modes: int) -> np.ndarray:
    """By `eigsh` on the weighted matrix, which is assembled in place."""
    scaled = cells.centres / LENGTH
    roots = np.sqrt(cells.volumes / cells.volumes.mean())
    matrix = np.empty((len(roots), len(roots)))
    for rows in (slice(first, first + 8) for first in range(0, len(roots), 8)):
        matrix[rows] = np.exp(-cdist(scaled[rows], scaled)) * roots * roots[rows, None]
    return krylov(matrix.dot, len(roots), modes, TOL)[0]


def mesh_dense(quick: bool) -> Rows:
    """Seconds on a quadtree for `eigsh` on the dense matrix with its assembly (once), and for `solve`."""
    _load_compiled_code()
    cells, modes = (quadtree(1600), 5) if quick else (quadtree(20_000), MODES)
    theirs, values = timed(partial(_dense_eigenvalues, cells, modes))
    ours, kle = timed(partial(_solve, cells, modes), 1 if quick else 5)
    yield {
        "cells": len(cells.volumes),
        "dense": theirs,
        "solve": ours,
        "ratio": theirs / ours,
        "eigenvalues differ by": float(np.abs(values - kle.eigenvalues).max() / values[0]),
    }


def mesh_fields(quick: bool) -> Rows:
    """Milliseconds for one whole field on a quadtree, after a first one, against GSTools: medians of 5."""
    if find_spec("gstools") is None:
        yield {"skipped": "install the extra `peers`"}
        return
    import gstools as gs

    _load_compiled_code()
    gs.config.NUM_THREADS = 1
    cells, modes, rounds = (quadtree(1600), 5, 1) if quick else (quadtree(100_000), MODES, 5)
    theirs = partial(gs.SRF(gs.Exponential(dim=2, len_scale=LENGTH), seed=1), cells.centres.T)
    kle = _solve(cells, modes)
    draw = partial(kle.sample, seed=1, tail=True)
    first, _ = timed(partial(draw, 1))
    peer = timed(theirs, rounds)[0]
    single = timed(partial(draw, 1), rounds)[0]
    batched = timed(partial(draw, 32), rounds)[0] / 32
    yield {
        "cells": len(cells.volumes),
        "GSTools": 1e3 * peer,
        "first": 1e3 * first,
        "one by one": 1e3 * single,
        "in a batch": 1e3 * batched,
        "ratio, one by one": peer / single,
        "ratio, in a batch": peer / batched,
        "tail_error": kle.tail_error,
    }


def mesh_growth(quick: bool) -> Rows:
    """Seconds and peak memory of a solve on a quadtree, each in a process of its own."""
    _load_compiled_code()
    peaks = []
    for count in (1600,) if quick else (100_000, 1_000_000):
        mesh = hk.Mesh(*quadtree(count))
        peaks.append(peak := measure(mesh, KERNEL, modes=5 if quick else MODES, tol=TOL))
        ratio = peak.seconds / peaks[0].seconds
        yield {"cells": mesh.n_active, "solve": peak.seconds, "ratio": ratio, "peak, GiB": peak.peak / 2**30}


def mesh_peer(quick: bool) -> Rows:
    """Seconds for OpenTURNS's P1 algorithm with SPECTRA on a quadtree's centres, up to about a minute."""
    if find_spec("openturns") is None:
        yield {"skipped": "install the extra `peers`"}
        return
    import openturns as ot

    _load_compiled_code()
    ot.TBB.SetThreadsNumber(1)
    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    modes = 5 if quick else MODES
    for count in (400,) if quick else (4000, 8000, 12_000, 16_000, 20_000):
        cells = quadtree(count)
        triangles = ot.Mesh(cells.centres, Delaunay(cells.centres).simplices.tolist())
        algorithm = ot.KarhunenLoeveP1Algorithm(triangles, ot.ExponentialModel([LENGTH] * 2, [1.0]), 0.0)
        algorithm.setNbModes(modes)
        theirs, _ = timed(algorithm.run)
        ours, kle = timed(partial(_solve, cells, modes), 3)
        leading = algorithm.getResult().getEigenvalues()[0] / kle.continuous_eigenvalues[0]
        row = {"cells": len(cells.volumes), "OpenTURNS": theirs, "solve": ours, "ratio": theirs / ours}
        yield row | {"the discretisations' λ₁ differ by": abs(leading - 1)}
        if theirs > 35:  # the next would take well over a minute
            return


SECTIONS = {run.__name__: run for run in (mesh_solves, mesh_dense, mesh_fields, mesh_growth, mesh_peer)}
main = command(SECTIONS, __doc__)

if __name__ == "__main__":
    main()
