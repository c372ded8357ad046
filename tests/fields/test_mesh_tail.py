"""Whole fields on a mesh, from `solve` to a saved file."""

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.expansion import model_of
from hpc_kle.fields.whole import WholeField
from hpc_kle.kernels.interpolated import Axial, Nested, Radial
from hpc_kle.kernels.interpolating import interpolated
from scaling.speed.meshes import quadtree

RANDOM = np.random.default_rng(3)
CENTRES = RANDOM.random((150, 2)) ** 2
VOLUMES = RANDOM.uniform(1, 30, 150)


@pytest.mark.parametrize("kriging", ["simple", "ordinary"])
def test_data_zones_and_a_scale_give_the_covariance_of_dense_kriging(kriging):
    zones = (CENTRES[:, 0] > 0.3).astype(int)
    scale = 1 + CENTRES[:, 1]
    kernels = {0: hk.Matern(0.4, nu=2.5, variance=2), 1: hk.Spherical((0.6, 0.3), angle=20, nugget=0.1)}
    wells = np.arange(12)
    errors = np.tile([0, 0, 0.2], 4)
    data = hk.Data(CENTRES[wells], np.sin(wells), errors)
    kle = hk.solve(
        hk.Mesh(CENTRES, VOLUMES), kernels, 8, zones=zones, scale=scale, data=data, kriging=kriging
    )
    whole = WholeField(model_of(kle))
    fields = np.empty((whole.draws, len(CENTRES)))
    for noise, field in zip(np.eye(whole.draws), fields, strict=True):
        whole.draw(noise, field)

    lags = CENTRES[:, None] - CENTRES
    prior = sum(k(lags) * np.outer(scale * (zones == z), scale * (zones == z)) for z, k in kernels.items())
    system = prior[np.ix_(wells, wells)] + np.diag(errors**2)
    across = prior[wells]
    if kriging == "ordinary":
        system = np.pad(system, (0, 1), constant_values=1)
        across = np.vstack([across, np.ones(len(prior))])
        system[-1, -1] = 0
    assert np.abs(fields.T @ fields - prior + across.T @ np.linalg.solve(system, across)).max() < 1e-8
    assert 0 < kle.tail_error < 1e-6
    samples = kle.sample(3, seed=1, tail=True)
    assert np.abs(samples[:, wells] - np.sin(wells))[:, errors == 0].max() < 1e-8


def test_a_seed_keeps_its_field_on_a_quadtree_through_wells(tmp_path):
    gs = pytest.importorskip("gstools")
    centres, volumes = quadtree(3000)
    wells = np.arange(0, len(centres), 97)
    kernel = hk.Spherical((np.inf, 0.3)) + gs.Exponential(dim=2, len_scale=[0.2, 0.1], angles=0.4)
    kle = hk.solve(hk.Mesh(centres, volumes), kernel, 4, data=hk.Data(centres[wells], np.cos(wells)))
    fields = kle.sample(2, seed=5, tail=True)
    assert np.abs(fields[:, wells] - np.cos(wells)).max() < 1e-8
    assert 1e-6 < kle.tail_error < 1e-3
    kle.save(tmp_path / "first.h5")
    hk.load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    assert np.abs(hk.load(tmp_path / "second.h5").sample(2, seed=5, tail=True) - fields).max() < 1e-8


class Whittle(hk.Exponential):
    def correlation(self, r):
        return (1 + r) * np.exp(-r)


def within_the_box(lags):
    if np.abs(lags).max() > 1.001:
        raise ValueError("too far")
    return np.exp(-np.hypot(*lags.T) / 0.2)


USERS = {
    "a subclass": (Whittle((0.2, np.inf), angle=20, nugget=0.1), Radial, 1e-13),
    "a kink": (hk.Custom(hk.Spherical((0.5, 0.05), angle=70)), Radial, 1e-12),
    "only in the box": (hk.Custom(within_the_box), Radial, 1e-13),
    "waves": (hk.Custom(lambda h: np.exp(-np.hypot(*h.T) / 0.2) * np.cos(20 * h[:, 0])), Nested, 1e-8),
    "zonal": (hk.Custom(lambda h: np.exp(-np.hypot(*h.T) / 0.2) + np.exp(-np.abs(h[:, 1]))), Nested, 1e-9),
}


@pytest.mark.parametrize("name", USERS)
def test_a_file_gives_the_fields_of_a_users_kernel(name, tmp_path):
    kernel, kind, most = USERS[name]
    table = interpolated(kernel, CENTRES)
    lags = CENTRES[:, None] - CENTRES
    assert isinstance(table, kind)
    assert np.array_equal(table(lags), table(-lags))
    assert np.abs(table(lags) - kernel(lags)).max() / table.variance <= 3 * table.error + 1e-15 <= most
    kle = hk.solve(hk.Mesh(CENTRES, VOLUMES), kernel, 4, data=hk.Data(CENTRES[:9], np.sin(np.arange(9))))
    kle.save(tmp_path / "saved.h5")
    loaded = hk.load(tmp_path / "saved.h5")
    assert np.abs(loaded.sample(2, seed=1, tail=True) - kle.sample(2, seed=1, tail=True)).max() < 1e-6


@pytest.mark.parametrize(
    ("function", "kind", "most"),
    [
        (lambda h: np.exp(-np.hypot(h[:, 0] + h[:, 1], 3 * h[:, 1]) - np.abs(h[:, 2]) / 0.2), Axial, 1e-9),
        (lambda h: np.exp(-np.linalg.norm(h, axis=1) / 0.3) * np.cos(5 * h[:, 0]), Nested, 1e-5),
    ],
)
def test_tables_in_three_dimensions(function, kind, most):
    centres = np.random.default_rng(0).random((100, 3))
    table = interpolated(hk.Custom(function), centres)
    lags = centres[:, None] - centres
    assert type(table) is kind
    assert np.abs(table(lags) - hk.Custom(function)(lags)).max() <= 3 * table.error
    assert table.error <= most


@pytest.mark.filterwarnings("ignore:The covariance of whole fields of")
def test_the_error_of_a_stored_kernel_counts_after_kriging(tmp_path):
    smooth = hk.SquaredExponential(0.3)
    kinked = hk.SeparableExponential((30, 20), angle=25)
    kernel = hk.Custom(lambda h: smooth(h) * kinked(h))
    wells = np.arange(20)
    kle = hk.solve(hk.Mesh(CENTRES), kernel, 1, data=hk.Data(CENTRES[wells], np.sin(wells)))
    assert kle.tail_error < 1e-6
    kle.save(tmp_path / "saved.h5")
    loaded = hk.load(tmp_path / "saved.h5")
    with pytest.warns(hk.KLEWarning, match="holds your own kernel only approximately"):
        reported = loaded.tail_error
    whole = loaded._whole
    images = np.empty((whole.draws, len(CENTRES)))
    for noise, image in zip(np.eye(whole.draws), images, strict=True):
        whole.draw(noise, image)
    prior = kernel(CENTRES[:, None] - CENTRES)
    wanted = prior - prior[:, wells] @ np.linalg.solve(prior[np.ix_(wells, wells)], prior[wells])
    true = np.abs(images.T @ images - wanted).max()
    assert 1e-6 < true <= reported < 1000 * true
