"""All that can be seen of the cells counts in a case's id, and a reader's last digits do not."""

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.job.loading import load_job
from hpc_kle.geometry.base import Placement
from hpc_kle.geometry.corner_points import CornerPoints
from hpc_kle.geometry.elements import Elements
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Rectangles
from tests.batch.support import job
from tests.geometry.support import deck_arrays, layered, mesh_of, polygon_layers, solids

PLACES = [
    Placement((5e5, 6e6)),
    Placement((5e5 + 0.01, 6e6)),
    Placement.turned((5e5, 6e6), 0.001),
    Placement((5e5, 6e6), y_axis=(0, -1)),
    Placement((5e5, 6e6), factor=0.3048),
    Placement((5e5, 6e6), unit="feet"),
]


def cases_on(grids, **keys):
    case = {"kernel": "exponential", "length": 100, "modes": 2, **keys}
    return list(load_job({"case": case, "sweep": {"grid": grids}}).cases.values())


def stacked(middle, noise=lambda values: values):
    """Two layers, whose mean thickness does not depend on the height of the face between them."""
    faces = np.array([60.0, middle, 0.0]).reshape(3, 1, 1) * np.ones((3, 4))
    plan = Rectangles(noise(np.array([400.0, 64, 25, 100])), noise(np.full(3, 128.0)))
    return Layers(plan, noise(faces[:-1]), noise(faces[1:]), Placement.turned(noise(np.array([0, 5e5])), 90))


@pytest.mark.parametrize(
    "cells",
    [
        layered,
        lambda place: mesh_of(polygon_layers(place)),
        lambda place: mesh_of(CornerPoints((5, 4, 3), *deck_arrays(), place)),
        lambda place: mesh_of(Elements(solids().vertices * 100, solids().blocks, place)),
    ],
    ids=["grid", "polygons", "corner points", "elements"],
)
def test_each_place_is_a_case_with_a_solve_of_its_own(cells):
    cases = cases_on([cells(place) for place in PLACES * 2])
    assert [case.grid.geometry.placement for case in cases] == PLACES
    assert len({case.solve_key for case in cases}) == len(PLACES)
    assert [case.id for case in cases] == [cases_on([cells(place)])[0].id for place in PLACES]


def test_layers_a_crs_and_the_rule_for_distances_count():
    meshes = [mesh_of(stacked(middle)) for middle in (55, 54.999, 55, 55)]
    meshes[2].crs = "EPSG:25832"
    cells = meshes[3].geometry
    true = hk.Mesh(cells.centres().reshape(4, 3, 2, 3), cells.volumes().reshape(4, 3, 2))
    meshes[3] = true.with_geometry(cells)
    assert len({cases_on([mesh])[0].id for mesh in meshes}) == 4


@pytest.mark.parametrize("trend", [None, "linear"])
def test_last_digits_do_not_count(trend):
    rng = np.random.default_rng(0)

    def noise(values):
        return values * (1 + 4e-16 * rng.integers(-2, 3, values.shape)) + 1e-14 * rng.normal(
            size=values.shape
        )

    meshes = [mesh_of(stacked(32)), *(mesh_of(stacked(32, noise)) for _ in range(20))]
    data = hk.Data(meshes[0].points().reshape(-1, 3)[[0, 3, 7, 10, 13, 18, 23]].round(), np.arange(7.0))
    assert len({mesh.geometry.digest for mesh in meshes}) == len(meshes)
    assert len(cases_on(meshes, data=data, trend=trend)) == 1


def test_plain_cells_keep_their_id_until_a_store_has_it_under_another_crs(tmp_path):
    (plain,) = load_job(job()).cases
    ids = {}
    for crs, solved in [("EPSG:25832", 1), (None, 1), ("EPSG:32632", 1), ("EPSG:25832", 0), (None, 0)]:
        assert list(load_job(job(crs=crs)).cases) == [plain]
        assert hk.run(job(crs=crs), tmp_path, quiet=True).solved == solved
        (case,) = (case for case in hk.open_store(tmp_path) if case.current)
        assert case.grid.crs == crs and ids.setdefault(crs, case.id) == case.id
    assert ids["EPSG:25832"] == plain
    assert hk.run(job({"crs": ["EPSG:32632", "EPSG:25832"]}), tmp_path, quiet=True).solved == 0


def test_a_rotation_and_a_crs_make_other_cases_and_survive_freezing(tmp_path):
    path = tmp_path / "job.toml"
    path.write_text(
        '[case]\nshape = [6, 4]\nkernel = "exponential"\nlength = 0.3\nmodes = 2\n'
        '[sweep]\nrotation = [0, 30]\ncrs = ["EPSG:25832", "EPSG:32632"]\n'
    )
    original = load_job(path)
    frozen = load_job(original.freeze(tmp_path / "frozen"))
    assert list(frozen.cases) == list(original.cases)
    hk.run(frozen.path, tmp_path / "store", quiet=True)
    places = [(case.grid.rotation, case.grid.crs) for case in hk.open_store(tmp_path / "store")]
    assert places == [(0, "EPSG:25832"), (0, "EPSG:32632"), (30, "EPSG:25832"), (30, "EPSG:32632")]
