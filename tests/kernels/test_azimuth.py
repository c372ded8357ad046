"""Kernels whose axes are given on the map."""

import dataclasses
import json

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.batch.job.case import ModelDigests, kernel_digest
from hpc_kle.cli import main
from hpc_kle.geometry.base import Placement
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Rectangles
from hpc_kle.kernels.registry import KERNELS, from_spec, make_kernel
from hpc_kle.model import Model

pytestmark = pytest.mark.filterwarnings("error::hpc_kle.KLEWarning")
LAGS = np.random.default_rng(0).normal(size=(20, 3))
LENGTHS = (4.0, 2.0, 0.7)


def model_grid(rotation=0.0, *, mirrored=False):
    """Level cells whose true centres have the same distances as those of the box."""
    grid = hk.Grid((4, 3, 2), spacing=(1.0, 1.5, 0.5), rotation=rotation)
    if not mirrored:
        return grid
    cos = np.cos(np.radians(rotation))
    sin = np.sin(np.radians(rotation))
    tops = np.array([1.0, 0.5])[:, None, None]
    plan = Rectangles(np.full(4, 1.0), np.full(3, 1.5))
    return grid.with_geometry(Layers(plan, tops, tops - 0.5, Placement((0, 0), (cos, sin), (sin, -cos))))


def on_the_map(grid, kernel):
    points = grid.points()[grid.mask]
    return kernel(points[:, None] - points)


def matrix(kle):
    return (kle.eigenvectors * kle.eigenvalues) @ kle.eigenvectors.T


@pytest.mark.parametrize("bearing", [0, 60, 135, 290])
@pytest.mark.parametrize("rotation", [0, 40])
def test_an_azimuth_is_pyemus_bearing(bearing, rotation):
    geostats = pytest.importorskip("pyemu").geostats
    grid = hk.Grid((5, 4), spacing=100, origin=(1000, 2000), rotation=rotation)
    x, y = grid.points().reshape(-1, 2).T
    variogram = geostats.ExpVario(contribution=2.0, a=900, anisotropy=3, bearing=bearing)
    theirs = variogram.covariance_matrix(x, y, names=[f"p{i}" for i in range(20)]).x
    ours = hk.CovarianceOperator(grid, hk.Exponential((900, 300), azimuth=bearing, variance=2))
    np.testing.assert_allclose(ours @ np.eye(20), theirs, rtol=1e-12)


@pytest.mark.parametrize(("azimuth", "dip"), [(60, 5), (200, -35), (0, 90)])
def test_a_dip_agrees_with_gstools(azimuth, dip):
    gstools = pytest.importorskip("gstools")
    # GSTools turns about fixed axes, so each of its models here makes one of GSLIB's two turns.
    level = gstools.Exponential(dim=3, angles=np.radians([90 - azimuth, 0, 0]))
    tilted = gstools.Exponential(dim=3, len_scale=LENGTHS, angles=np.radians([0, -dip, 0]))
    theirs = tilted.cov_spatial(level.isometrize(LAGS.T))
    np.testing.assert_allclose(hk.Exponential(LENGTHS, azimuth=azimuth, dip=dip)(LAGS), theirs, rtol=1e-12)


def test_a_negative_dip_points_down_and_the_second_axis_is_level():
    kernel = hk.Exponential(LENGTHS, azimuth=90, dip=-30)
    root = np.sqrt(0.75)
    axes = np.array([[root, 0, -0.5], [0, 1, 0], [0.5, 0, root]])
    np.testing.assert_allclose(kernel(axes * np.array(LENGTHS)[:, None]), np.exp(-1))
    assert hk.Exponential(LENGTHS, dip=-30) == hk.Exponential(LENGTHS, azimuth=0, dip=-30)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("mirrored", [False, True])
def test_the_covariance_is_that_on_the_map(name, mirrored):
    own = {"power": 1.5} if name == "powered-exponential" else {}
    for rotation, azimuth, dip in [(40, 60, 5), (0, 0, 0), (40, 50, 0), (90, 0, -20), (-110, 200, 90)]:
        grid = model_grid(rotation, mirrored=mirrored)
        kernel = make_kernel(name, length=LENGTHS, azimuth=azimuth, dip=dip, **own)
        found = hk.CovarianceOperator(grid, kernel) @ np.eye(24)
        np.testing.assert_allclose(found, on_the_map(grid, kernel), atol=1e-12)


def test_a_mesh_counts_on_the_map_too():
    kernel = hk.Exponential(LENGTHS, azimuth=60, dip=5)
    model = model_grid(40, mirrored=True)
    box = model_grid().points()
    for mesh in (hk.Mesh(model.points()), hk.Mesh(box).with_geometry(model.geometry)):
        np.testing.assert_allclose(matrix(hk.solve(mesh, kernel, 24)), on_the_map(model, kernel), atol=1e-8)


def test_axes_along_the_grid_keep_the_fast_routes():
    turned = hk.Exponential(LENGTHS, azimuth=320).in_axes(model_grid(40).directions())
    assert turned == hk.Exponential((2, 4, 0.7))


@pytest.mark.parametrize("mirrored", [False, True])
def test_sums_and_zones_from_a_solve_to_a_file(tmp_path, mirrored):
    grid = model_grid(40, mirrored=mirrored)
    zones = np.array([1, 1, 2, 2])[:, None, None]
    first = hk.Matern(LENGTHS, azimuth=60, dip=5) + hk.Spherical(LENGTHS, azimuth=-10, nugget=0.1)
    kernels = {1: first, 2: hk.Exponential(LENGTHS, azimuth=100)}
    kle = hk.solve(grid, kernels, 24, zones=zones)
    expected = np.zeros((24, 24))
    for label, cells in ((1, slice(12)), (2, slice(12, 24))):
        expected[cells, cells] = on_the_map(grid, kernels[label])[cells, cells]
    np.testing.assert_allclose(matrix(kle), expected, atol=1e-9)
    kle.truncate(3).save(tmp_path / "k.h5")
    with h5py.File(tmp_path / "k.h5") as file:
        assert file.attrs["format_version"] == 3
        assert json.loads(bytes(file["kernels"][()]))["2"]["azimuth"] == 100
    fields = kle.truncate(3).sample(2, seed=1, tail=True)
    np.testing.assert_allclose(hk.load(tmp_path / "k.h5").sample(2, seed=1, tail=True), fields, atol=1e-10)


def test_a_tail_turns_too_and_the_users_kernel_is_given_back(tmp_path):
    grid = hk.Grid((9, 7), spacing=1, rotation=40)
    kernel = hk.Exponential((6, 1), azimuth=20)
    hk.solve(grid, kernel, 4).save(tmp_path / "k.h5")
    kle = hk.load(tmp_path / "k.h5")
    assert (
        kle.kernel == kernel == hk.solve(grid, kernel, 4).kernel == hk.CovarianceOperator(grid, kernel).kernel
    )
    expected = hk.solve(grid, hk.Exponential((6, 1), angle=30), 4).sample(2, seed=1, tail=True)
    np.testing.assert_allclose(kle.sample(2, seed=1, tail=True), expected, atol=1e-7)


def test_a_sum_with_a_users_kernel_turns_and_is_refused_by_older_readers(tmp_path):
    grid = model_grid(40)
    kernel = hk.Exponential(LENGTHS, azimuth=20) + hk.Custom(lambda h: np.exp(-(h * h).sum(-1)))
    hk.solve(grid, kernel, 24).save(tmp_path / "k.h5")
    np.testing.assert_allclose(matrix(hk.load(tmp_path / "k.h5")), on_the_map(grid, kernel), atol=1e-9)
    with h5py.File(tmp_path / "k.h5") as file:
        assert file.attrs["format_version"] == 3


def test_jobs_and_flags(tmp_path):
    case = {"kernel": "exponential", "length": LENGTHS, "dip": -5, "modes": 24, "shape": (4, 3, 2)}
    case |= {"spacing": (1.0, 1.5, 0.5), "rotation": 40}
    hk.run({"case": case, "sweep": {"azimuth": [0, 60]}}, out=tmp_path / "s", quiet=True)
    flags = (
        "--kernel exponential --length 4,2,0.7 --dip -5 --azimuth 0 --modes 24 --shape 4,3,2 --rotation 40"
    )
    result = CliRunner().invoke(
        main, ["solve", *flags.split(), "--spacing", "1,1.5,0.5", "-o", f"{tmp_path}/k.h5"]
    )
    assert result.exit_code == 0, result.output
    store = hk.open_store(tmp_path / "s")
    found = [(azimuth, store.select(azimuth=azimuth)[0].load()) for azimuth in (0, 60)]
    for azimuth, kle in [*found, (0, hk.load(tmp_path / "k.h5"))]:
        assert kle.kernel == hk.Exponential(LENGTHS, azimuth=azimuth, dip=-5)
        np.testing.assert_allclose(matrix(kle), on_the_map(model_grid(40), kle.kernel), atol=1e-9)


def test_mirroring_changes_the_id_only_with_an_azimuth():
    def ids(kernel):
        grids = (model_grid(40, mirrored=mirrored) for mirrored in (False, True))
        return {ModelDigests()(Model.checked(grid, kernel)) for grid in grids}

    assert len(ids(hk.Exponential(LENGTHS, azimuth=60))) == 2
    assert len(ids(hk.Exponential(LENGTHS, angle=60))) == 1


def test_kernels_without_an_azimuth_keep_their_descriptions_and_ids():
    plain = hk.Exponential((2, 1), angle=30)
    assert plain.spec() == {
        "kernel": "exponential",
        "length": [2, 1],
        "angle": 30,
        "variance": 1,
        "nugget": 0,
    }
    assert hk.Exponential(2, azimuth=30).spec() == hk.Exponential(2).spec()
    subclass = type("Mine", (hk.Exponential,), {"__module__": __name__})
    # These digests are those of the release before azimuths.
    assert kernel_digest(hk.Custom(plain))[:16] == "d7efda452d0b7205"
    assert kernel_digest(subclass((2, 1)))[:16] == "0d3113a58a418dcb"
    turned = dataclasses.replace(plain, angle=0, azimuth=30)
    assert (
        from_spec(turned.spec()) == turned and repr(turned) == "Exponential(length=(2.0, 1.0), azimuth=30.0)"
    )


@pytest.mark.parametrize(
    ("arguments", "ndim", "message"),
    [
        ({"azimuth": 0, "angle": 30}, 2, "Keep one"),
        ({"dip": 5, "angle": (0, 1, 0)}, 3, "Keep one"),
        ({"azimuth": 60, "dip": 5}, 2, "A dip needs 3-D"),
        ({"azimuth": 60}, 1, "2-D or 3-D"),
        ({"azimuth": np.nan}, 2, "azimuth is nan"),
        ({"dip": 120}, 3, "at most 90"),
    ],
)
def test_refusals(arguments, ndim, message):
    with pytest.raises(hk.InputError, match=message):
        hk.CovarianceOperator(hk.Grid((3,) * ndim), hk.Exponential(1, **arguments))


def test_a_gstools_model_warns_where_the_grids_axes_matter():
    gstools = pytest.importorskip("gstools")
    long, flat = (gstools.Exponential(dim=3, len_scale=scale) for scale in (LENGTHS, (4, 4, 1)))
    slanted = gstools.Exponential(dim=3, len_scale=LENGTHS, angles=0.5)
    for grid, kernel in [(model_grid(40), hk.Spherical(1) + long), (model_grid(mirrored=True), slanted)]:
        with pytest.warns(hk.KLEWarning, match="GSTools.*azimuth"):
            hk.solve(grid, kernel, 2)
        with pytest.warns(hk.KLEWarning, match="GSTools.*azimuth"):
            hk.CovarianceOperator(grid, kernel)
    hk.solve(model_grid(40), flat, 2)
    hk.solve(model_grid(), slanted, 2)
