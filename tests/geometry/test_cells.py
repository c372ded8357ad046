"""Each kind of geometry against FloPy, OPM, or points whose cells are known by construction."""

import pickle
import subprocess
import sys
from pathlib import Path

import flopy
import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

import hpc_kle as hk
from hpc_kle.geometry.base import Placement
from hpc_kle.geometry.centres import Centres
from hpc_kle.geometry.elements import Elements
from hpc_kle.geometry.kinds import restored_geometry
from hpc_kle.geometry.layers import Layers, Prisms
from hpc_kle.geometry.plans import Polygons, Rectangles
from hpc_kle.geometry.search import BoxIndex
from scaling.locating import locate
from tests.geometry.support import (
    FEET,
    ORIGIN,
    TURN,
    corner_points,
    deck_arrays,
    inside_hexahedra,
    layered,
    polygon_layers,
    quadtree,
    solids,
    surfaces,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PLACE = {"xoff": ORIGIN[0], "yoff": ORIGIN[1], "angrot": TURN}
TURNED = Placement.turned(ORIGIN, TURN)


def cells_of(geometry, points, layer=None):
    return geometry.find(np.array(points, float), np.ones(geometry.size, bool), layer).cells


def nodes_of(geometry, points):
    """The cells as places in the model's own order."""
    return np.append(np.argsort(geometry.model_order()), -1)[cells_of(geometry, points)]


def scattered(count):
    return TURNED.to_map(np.random.default_rng(0).uniform((-20, -20, 0), (320, 220, 110), (count, 3)))


def flopy_nodes(grid, points):
    found = np.array([grid.intersect(*point, forgive=True) for point in points], float)
    return [
        -1 if np.isnan(cell).any() else np.ravel_multi_index(cell.astype(int), grid.shape) for cell in found
    ]


def test_uneven_columns_and_layers_agree_with_flopy():
    delr = np.array([90.0, 10, 35, 65, 100])
    delc = np.array([20.0, 130, 50])
    z = surfaces(*np.meshgrid(delr.cumsum() - delr / 2, 200 - delc.cumsum() + delc / 2))
    theirs = flopy.discretization.StructuredGrid(delc, delr, z[0], z[1:], **PLACE)
    ours = Layers(Rectangles(delr, delc), z[:-1], z[1:], TURNED)
    points = scattered(600)
    expected = flopy_nodes(theirs, points)
    assert nodes_of(ours, points).tolist() == expected and len(set(expected)) > 25
    centres = np.stack(np.broadcast_arrays(*theirs.xyzcellcenters), axis=-1).reshape(-1, 3)
    np.testing.assert_allclose(ours.points()[ours.model_order()], centres, rtol=1e-13)
    np.testing.assert_allclose(
        ours.volumes(), ours.from_model(theirs.cell_thickness * delr * delc[:, None]).ravel()
    )


def test_polygons_agree_with_flopy_as_layers_and_as_single_prisms():
    vertices, corners = quadtree()
    ours = polygon_layers(TURNED)
    z = surfaces(*ours.plan.centres().T)
    cell2d = [[n, *ours.plan.centres()[n], len(ring), *ring] for n, ring in enumerate(corners)]
    numbered = [[n, *vertex] for n, vertex in enumerate(vertices)]
    theirs = flopy.discretization.VertexGrid(numbered, cell2d, z[0], z[1:], nlay=3, ncpl=10, **PLACE)
    points = scattered(400)
    expected = flopy_nodes(theirs, points)
    prisms = Prisms(Polygons(vertices, corners * 3), z[:-1], z[1:], TURNED)
    assert nodes_of(ours, points).tolist() == nodes_of(prisms, points).tolist() == expected
    assert len(set(expected)) > 15 and ours.areas().sum() == 3 * 300 * 200
    assert prisms.layers().tolist() == ours.layers().tolist() == np.repeat([1, 2, 3], 10).tolist()
    for geometry in (ours, prisms):
        assert cells_of(geometry, ours.points()[:, :2], ours.layers()).tolist() == list(range(30))


def test_beds_pinch_outs_faces_and_junk():
    top = np.array([[[10, 10, -999]], [[4, 6, np.nan]], [[0, 6, 50]]])
    bottom = np.array([[[6, 6, 0]], [[0, 6, np.nan]], [[-5, 1, -50]]])
    geometry = Layers(Rectangles([1, 1, 1], [1]), top, bottom)
    mask = geometry.from_model([1, 1, 0] * 3) > 0
    points = [
        (0.5, 5),
        (0.5, 12.5),
        (0.5, -7),
        (0.5, 0),
        (1.5, 5.9),
        (1, 10),
        (2.5, 60),
        (3.5, 5),
        (np.nan, 5),
    ]
    found = geometry.find(np.insert(points, 1, 0.5, axis=1), mask)
    assert found.cells.tolist() == [-1, -1, -1, 1, 3, 5, -1, -1, -1]
    np.testing.assert_array_equal(found.beyond[found.cells < 0], [0, 2.5, -2, np.nan, np.nan, np.nan])
    mask[0, 0, 1] = False  # the face then belongs to the active cell below it
    assert geometry.find(np.array([[0.5, 0.5, 0]]), mask).cells == 0


@pytest.mark.parametrize(("fan", "mirrored"), [(0, False), (0.3, False), (0.3, True)])
def test_corner_points_agree_with_opm(tmp_path, fan, mirrored):
    ecl = pytest.importorskip("opm.io.ecl")
    shape = nx, ny, nz = 5, 4, 3
    coord, zcorn = deck_arrays(shape, fan, mirrored)
    coord = coord.astype(np.float32)
    zcorn = zcorn.astype(np.float32)
    file = ecl.EclOutput(str(tmp_path / "M.EGRID"))
    file.write("GRIDHEAD", np.array([1, nx, ny, nz, *[0] * 20, 1, *[0] * 75], np.int32))
    file.write("COORD", coord)
    file.write("ZCORN", zcorn)
    file.write("ENDGRID", np.array([0], np.int32))
    theirs = ecl.EGrid(str(tmp_path / "M.EGRID"))
    corners = np.array([theirs.xyz_from_ijk(i, j, k) for k, j, i in np.ndindex(nz, ny, nx)])
    corners = corners.transpose(0, 2, 1) * (1, 1, -1)

    ours = type(corner_points())(shape, coord, zcorn, FEET)
    order = ours.model_order()
    volumes = theirs.cellvolumes()
    np.testing.assert_allclose(ours.points()[order], FEET.to_map(corners.mean(axis=1)), rtol=0, atol=1e-4)
    np.testing.assert_allclose(ours.volumes()[order], volumes, rtol=1e-6, atol=1e-6)
    nodes = np.repeat(np.flatnonzero(volumes > 1e-3), 100)
    assert len(nodes) < 100 * ours.size  # some are pinched out
    points = inside_hexahedra(corners[nodes].reshape(-1, 2, 2, 2, 3), np.random.default_rng(1))
    np.testing.assert_array_equal(nodes_of(ours, FEET.to_map(points)), nodes)
    np.testing.assert_array_equal(cells_of(ours, ours.points()[:, :2], ours.layers()), np.arange(ours.size))
    assert np.linalg.det(ours.directions()) == pytest.approx(-1 if mirrored else 1)


def test_heights_above_and_below_dipping_corner_points():
    coord = [[x, y, 0, x, y, 1] for y in (0, 10) for x in (0, 10)]
    geometry = type(corner_points())((1, 1, 1), coord, [100, 120, 100, 120, 105, 125, 105, 125])
    found = geometry.find(np.array([[2.5, 5, -102], [2.5, 5, -114], [2.5, 5, -107]]), np.ones(1, bool))
    assert found.cells.tolist() == [-1, -1, 0] and found.beyond[:2] == pytest.approx([3, -4])


def test_levelled_cells_are_those_of_the_box():
    geometry = layered().geometry
    centres, volumes = geometry.levelled(np.ones(geometry.shape, bool))
    thickness = geometry.volumes().mean() / 2500
    box = hk.Grid((6, 4, 3), spacing=(50, 50, thickness)).points().reshape(-1, 3)
    np.testing.assert_allclose(centres - centres[0], box - box[0], atol=1e-12)
    np.testing.assert_allclose(volumes, 2500 * thickness)
    slanted = corner_points().levelled(np.ones(60, bool))[0].reshape(20, 3, 3)
    assert not np.ptp(slanted[..., :2], axis=1).any() and not np.ptp(slanted[..., 2], axis=0).any()


@pytest.mark.parametrize(("name", "ndim"), [("triangle", 2), ("tetra", 3)])
def test_simplices_agree_with_qhull(name, ndim):
    rng = np.random.default_rng(2)
    theirs = Delaunay(rng.random((200, ndim)) ** 3)
    ours = Elements(np.pad(theirs.points, ((0, 0), (0, 3 - ndim))), [(name, theirs.simplices)])
    points = rng.uniform(-0.3, 1, (2000, ndim)) ** 3
    np.testing.assert_array_equal(cells_of(ours, points), theirs.find_simplex(points))
    assert ours.ndim == ndim and ours.volumes().sum() == pytest.approx(ConvexHull(theirs.points).volume)


def test_mixed_solids_agree_with_their_convex_hulls():
    ours = solids()
    points = np.random.default_rng(3).uniform((0, 0, -2), (7, 3, 3), (5000, 3))
    expected = np.full(len(points), -1)
    for cell, (_, (corners,)) in enumerate(ours.blocks):
        hull = ConvexHull(ours.vertices[corners])
        expected[(points @ hull.equations[:, :3].T + hull.equations[:, 3] < 0).all(axis=1)] = cell
        assert ours.volumes()[cell] == pytest.approx(hull.volume)
    np.testing.assert_array_equal(cells_of(ours, points), expected)
    assert len(set(expected)) == 5 and (cells_of(ours, ours.vertices) >= 0).all()


def test_lines_sections_and_bent_cells():
    line = Elements([[0, 5, 0], [1, 5, 0], [4, 5, 0]], [("line", [[0, 1], [2, 1]])])
    assert cells_of(line, [[0.9], [1.1], [4.1]]).tolist() == [0, 1, -1] and line.volumes().tolist() == [1, 3]
    upright = Elements([[0, 2, 0], [9, 2, 0], [9, 2, 1], [0, 2, 1]], [("triangle", [[0, 1, 2], [0, 2, 3]])])
    assert cells_of(upright, [[1, 2, 0.1], [1, 2, 0.2], [1, 2, 2]]).tolist() == [0, 1, -1]
    bent = Elements([[0, 0], [3, 4], [3, 9]], [("line", [[0, 1], [1, 2]])])
    assert cells_of(bent, [[1, 1], [3, 8], [90, 0]]).tolist() == [0, 1, -1] and bent.volumes().tolist() == [
        5,
        5,
    ]
    concave = Elements([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], [("polygon", [range(6)])])
    assert cells_of(concave, [[0.5, 1.5], [1.5, 1.5], [1, 1.5]]).tolist() == [0, -1, 0]
    np.testing.assert_allclose(concave.centres(), [[5 / 6, 5 / 6]])


@pytest.mark.parametrize("spacing", [(1, 1), (100, 100, 1), (1,)])
def test_bare_centres_take_what_is_inside_and_leave_what_is_far(spacing):
    grid = hk.Grid((12, 9, 30)[: len(spacing)], spacing=spacing)
    ours = Centres(grid.points().reshape(-1, grid.ndim), np.ones(grid.n_active), grid.shape)
    points = np.random.default_rng(4).random((500, grid.ndim)) * grid.extent
    np.testing.assert_array_equal(cells_of(ours, points), grid.locate(points))
    assert (cells_of(ours, points + np.multiply(grid.extent, 2)) == -1).all()


def test_bare_centres_with_a_hole_large_cells_and_a_shared_centre():
    grid = hk.Grid((40, 40), spacing=1, mask="circular-cutout")
    centres = np.vstack([grid.points()[grid.mask], [[60, 20]] * 2])
    ours = Centres(centres, np.append(np.ones(grid.n_active), [1600, 1600]), (len(centres),))
    mask = np.arange(len(centres)) != len(centres) - 2
    assert ours.find(np.array([[20.0, 20], [75, 38]]), mask).cells.tolist() == [-1, len(centres) - 1]


def test_the_index_misses_no_box():
    rng = np.random.default_rng(5)
    low = rng.random((300, 3))
    points = rng.random((400, 3))
    high = low + 10 ** rng.uniform(-3, 0, low.shape)
    points[1] = low[1]
    low[0] = np.nan
    points[2] = high[2]
    expected = np.argwhere(((low <= points[:, None]) & (points[:, None] <= high)).all(axis=2))
    found = np.column_stack(BoxIndex(np.stack([low, high], axis=1)).containing(points, 0.0))
    assert sorted(found.tolist()) == expected.tolist()


@pytest.mark.parametrize(
    "geometry",
    [
        layered(FEET).geometry,
        polygon_layers(FEET),
        Layers(Rectangles([1, 2], [3, 4], north_first=False), [[[9]], [[5]]], [[[6]], [[0]]]),
        Layers(Rectangles([1, 2], [3, 4])),
        Prisms(Polygons(*quadtree()), np.arange(10) + 1, 0),
        corner_points(placement=FEET, mirrored=True),
        solids(),
    ],
)
def test_a_geometry_survives_storing_and_pickling(geometry):
    before = len(pickle.dumps(restored_geometry(geometry.stored())))
    points = geometry.points()
    for copy in (restored_geometry(geometry.stored()), pickle.loads(pickle.dumps(geometry))):
        np.testing.assert_array_equal(copy.points(), points)
        np.testing.assert_array_equal(cells_of(copy, points), cells_of(geometry, points))
        np.testing.assert_array_equal(copy.model_order(), geometry.model_order())
        assert len(pickle.dumps(copy)) < 1.1 * before  # the index is left out
        assert vars(copy).pop("digest") == copy.digest == geometry.digest


def test_the_benchmark_finds_every_point_in_its_own_cell():
    rows = list(locate(quick=True))
    assert [row["in their cell"] for row in rows] == [100] * 7


def test_placing_wells_needs_no_compiled_code():
    script = (
        "import sys; from tests.geometry.support import *; from hpc_kle.placing import observe;"
        "mesh = mesh_of(corner_points()); observe(hk.Data(mesh.points()[0, 0], [1, 2, 3]), mesh);"
        "print('numba' in sys.modules)"
    )
    root = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True).strip() == "False"
