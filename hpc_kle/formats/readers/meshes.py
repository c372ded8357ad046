"""Finite-element meshes through meshio, and the Mesh of any cells that were read."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.formats.extras import library
from hpc_kle.formats.raster import Raster, Wanted
from hpc_kle.geometry.base import Geometry, Placement
from hpc_kle.geometry.elements import Elements
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Rectangles
from hpc_kle.grid import Grid
from hpc_kle.mesh import Mesh

DISTANCES = ("layers", "true")
_SUFFIXES = (
    *(".vtu", ".vtk", ".xdmf", ".xmf", ".exo", ".ex2", ".e", ".med", ".meshb", ".cgns", ".h5m", ".f3grid"),
    *(
        ".mdpa",
        ".bdf",
        ".nas",
        ".su2",
        ".ugrid",
        ".avs",
        ".ele",
        ".node",
        ".tec",
        ".ply",
        ".stl",
        ".obj",
        ".off",
    ),
)
_HIDDEN = "vtkGhostType"  # VTK's cell data that hide cells, as our exports hide the inactive ones
# People give these suffixes to text arrays too, so the start of the file decides.
_MARKS = {".msh": rb"\$MeshFormat|\A\s*\(\d", ".inp": rb"(?im)^\*(node|heading)", ".mesh": rb"MeshVersion"}


def is_mesh_file(path: Path) -> bool:
    """Whether the file is one for meshio."""
    suffix = path.suffix.lower()
    if suffix in _MARKS and path.is_file():
        with path.open("rb") as file:
            return re.search(_MARKS[suffix], file.read(2**16)) is not None
    return suffix in _SUFFIXES


def read_elements(path: Path, name: str, wanted: Wanted) -> Raster:
    """The elements of the highest dimension, with their cell data `name`. Boundary elements are left out."""
    mesh = _load(path)
    highest = max((block.dim for block in mesh.cells if len(block)), default=0)
    if not highest:
        raise InputError(f"{path} has no elements. For cells that are known by their centres, use hk.Mesh.")
    # meshio sorts polyhedra into blocks by their number of corners. A single block keeps the file's order.
    if any(block.type.startswith("polyhedron") for block in mesh.cells) and (
        mesh.cells[1:] or not wanted.grid
    ):
        raise InputError(
            f"{path} has general polyhedra, which cannot be read. Read the model itself, and "
            "give values as .npy or text."
        )
    kept = [at for at, block in enumerate(mesh.cells) if block.dim == highest]
    if name or wanted.grid:
        name = _chosen(path, mesh, name, wanted.purpose)
        values = np.concatenate([mesh.cell_data[name][at] for at in kept], dtype=float)
        if values.size != len(values):
            raise InputError(f"{path}: {name} has several numbers for each cell. Name an array that has one.")
    elif _HIDDEN in mesh.cell_data:
        values = np.concatenate([mesh.cell_data[_HIDDEN][at] for at in kept]) == 0
    else:
        values = np.ones(sum(len(mesh.cells[at]) for at in kept))
    if wanted.grid:
        return Raster(values.ravel())
    blocks = [(mesh.cells[at].type, mesh.cells[at].data) for at in kept]
    try:
        geometry = Elements(mesh.points, blocks, Placement.turned(wanted.corner, wanted.rotation))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Raster(values.ravel(), geometry=geometry, is_mesh=True)


def _load(path: Path) -> Any:
    meshio = library("meshio", f"Reading the mesh {path}")
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said):
            return meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio prints some errors and exits, and raises every kind
        cause = said.getvalue() if isinstance(error, SystemExit) else str(error) or type(error).__name__
        raise InputError(
            f"meshio cannot read {path}: {' '.join(cause.split())[:600].rstrip('.')}. Check that the file is "
            "whole, or save the mesh as .vtu."
        ) from None


def _chosen(path: Path, mesh: Any, asked: str, purpose: str) -> str:
    """The cell data to use: those asked for, those called `purpose`, or else the only ones."""
    known = [name for name in mesh.cell_data if name != _HIDDEN]
    names = (asked.lower(),) if asked else (purpose, purpose.removesuffix("s"))
    found = [asked] if asked in known else [name for name in known if name.lower() in names]
    if len(found := found or ([] if asked else known)) == 1:
        return found[0]
    if asked in mesh.point_data:
        raise InputError(f"{path} has {asked} at its vertices. Convert that to cell data.")
    if not known:
        raise InputError(f"{path} has no cell data. Give a file that has a value for each cell.")
    raise InputError(f"{path} has the cell data {', '.join(known)}. Name one, as in {path}:{known[0]}.")


def mesh_of_cells(name: str, geometry: Geometry, mask: np.ndarray, distances: str, crs: str | None) -> Mesh:
    """The Mesh of true cells. If `mask` lacks their axis of a single layer, the Mesh is one in plan."""
    flat = len(geometry.shape) > mask.ndim or (geometry.n_layers == 1 and geometry.shape == (mask.size,))
    with np.errstate(all="ignore"):  # inactive cells may hold anything
        if flat and geometry.n_layers:
            centres = geometry.centres()[:, :2]
            volumes = geometry.areas()
        elif distances == "layers":
            centres, volumes = geometry.levelled(mask)
        else:
            centres = geometry.centres()
            volumes = geometry.volumes()
    volumes = volumes.reshape(mask.shape)
    if geometry.n_layers and (pinched := mask & (volumes <= 0)).any():
        warn(f"{name} has {pinched.sum():,} active cells with no volume, which are made inactive.")
        mask = mask & ~pinched
    try:
        return Mesh(centres.reshape(*mask.shape, -1), volumes, mask, crs=crs).with_geometry(geometry)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def mesh_of_box(name: str, grid: Grid) -> Mesh:
    """The Mesh that has a grid's equal cells."""
    if grid.ndim not in (2, 3):
        return Mesh(grid.points(), grid.cell_volume, grid.mask, crs=grid.crs)
    plan = Rectangles(np.full(grid.shape[0], grid.spacing[0]), np.full(grid.shape[1], grid.spacing[1]))
    top = bottom = None
    if grid.ndim == 3:
        heights = grid.centres()[2][::-1, None, None]
        top = heights + grid.spacing[2] / 2
        bottom = heights - grid.spacing[2] / 2
    geometry = Layers(plan, top, bottom, Placement.turned(grid.origin[:2], grid.rotation))
    return mesh_of_cells(name, geometry, grid.mask, "true", grid.crs)
