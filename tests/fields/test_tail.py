"""Whole fields: the modes and the tail together."""

import pickle
from dataclasses import replace
from pathlib import Path

import gstools as gs
import h5py
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import hpc_kle as hk
from hpc_kle.fields import streams
from tests.oracle import dense_matrix, lopsided, wells

GRID = hk.Grid((9, 7), mask=lopsided((9, 7)))
KERNEL = hk.Matern((0.5, 0.2), 1.5, angle=30, variance=2.0, nugget=0.1)


def unit_vector(seed, index, out):
    """Stands in for the noise of tail `index`."""
    return (np.arange(len(out)) == index).astype(float)


@pytest.mark.parametrize("modes", [1, 12, GRID.n_active])
def test_modes_and_tail_together_have_the_whole_covariance(modes, monkeypatch):
    kle = hk.solve(GRID, KERNEL, modes)
    matrix = dense_matrix(GRID, KERNEL)
    monkeypatch.setattr(streams, "tail_noise", unit_vector)
    columns = np.vstack([kle.tail(kle._whole.draws)[:, GRID.mask], kle.field(np.eye(modes))[:, GRID.mask]])
    assert np.abs(columns.T @ columns - matrix).max() <= 2.1 * kle.tail_error <= 2.1e-6
    np.testing.assert_allclose(kle.variance(tail=True)[GRID.mask], np.diag(matrix))


def test_a_whole_field_is_its_field_and_its_tail_and_projects_back():
    kle = hk.solve(GRID, KERNEL, 12)
    whole = kle.sample(40, 3, start=2, mean=1.5, log=10, tail=True)
    xi = kle.coefficients(40, 3, 2)
    np.testing.assert_allclose(np.log10(whole), kle.field(xi, 1.5) + kle.tail(40, 3, 2), atol=1e-12)
    np.testing.assert_allclose(kle.project(whole, 1.5, log=10), xi, atol=1e-11)
    assert (np.isnan(whole) == ~GRID.mask).all()


def test_tails_are_independent_of_the_coefficients_and_of_each_other():
    kle = hk.solve(GRID, KERNEL, 5)
    count = 4000
    tails = kle.tail(count, 1)[:, GRID.mask]
    correlations = np.corrcoef(np.hstack([kle.coefficients(count, 1), np.roll(tails, 1, 0)]).T, tails.T)
    assert np.abs(correlations[: -GRID.n_active, -GRID.n_active :]).max() < 4.7 / np.sqrt(count)


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("data", [0, 150])
@pytest.mark.parametrize("length", [0.1, 2.0])
def test_a_realisation_is_the_same_in_any_batch_and_on_any_threads(dtype, data, length):
    grid = hk.Grid((83, 67), mask=lopsided((83, 67)))
    kle = hk.solve(grid, hk.Exponential(length), 29, data=wells(grid, data, 0.1) if data else None)
    kle = replace(kle, eigenvectors=kle.eigenvectors.astype(dtype))
    with threadpool_limits(1):
        whole = kle.sample(37, 5, tail=True)
    with threadpool_limits(2):
        again = pickle.loads(pickle.dumps(kle))
        parts = [again.sample(n, 5, start=i, tail=True) for i, n in ((0, 1), (1, 1), (2, 3), (5, 0), (5, 32))]
    np.testing.assert_array_equal(np.concatenate(parts), whole)


def test_the_semivariance_at_one_cell_includes_the_nugget():
    kle = hk.solve(hk.Grid((64, 64), spacing=1), hk.Spherical(40, variance=0.8, nugget=0.2), 50)
    assert np.mean(np.diff(kle.sample(100, 1, tail=True)) ** 2) / 2 == pytest.approx(0.230, abs=0.002)
    assert np.mean(np.diff(kle.sample(100, 1)) ** 2) / 2 < 0.01


def test_lognormal_whole_fields_have_the_wanted_moments():
    mu, variance = hk.lognormal_parameters(1.0, 2.0)
    kle = hk.solve(hk.Grid((64, 64)), hk.Exponential(0.03, variance=variance), 50)
    fields = kle.sample(2000, 1, mean=mu, log="e", tail=True)
    assert (fields.mean(), fields.std()) == pytest.approx((1, 2), rel=0.02)


class Stretched(hk.Exponential):
    def correlation(self, r):
        return np.exp(-(r**1.5))


@pytest.mark.parametrize(
    "kernel",
    [
        hk.Matern(0.8),
        hk.Custom(lambda h: np.exp(-9 * np.linalg.norm(h, axis=-1)), nugget=0.1),
        hk.Custom(lambda h: np.exp(-50 * (h**2).sum(-1)).astype("f4")),
        hk.Custom(lambda h: np.cos(7 * h[:, 0] + 23 * h[:, 1])),
        gs.Exponential(dim=2, len_scale=[1.0, 0.6], angles=0.5),
        Stretched(0.1) + hk.Spherical(0.2),
    ],
    ids=repr,
)
def test_a_saved_file_gives_the_same_whole_fields(kernel, tmp_path):
    kle = hk.solve(hk.Grid((45, 35), mask=lopsided((45, 35))), kernel, 2)
    kle.save(tmp_path / "first.h5")
    hk.load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    again = hk.load(tmp_path / "second.h5")
    np.testing.assert_array_equal(again.sample(2, 1, tail=True), kle.sample(2, 1, tail=True))
    assert again.kernel == (kernel if isinstance(kernel, hk.Matern) else None)
    with h5py.File(tmp_path / "second.h5") as file:
        assert file.attrs["format_version"] == 1


def test_files_of_the_first_release_have_a_tail_or_say_why_not():
    folder = Path(__file__).parents[1] / "release" / "version-1"
    old = hk.load(folder / "expansion.h5")
    np.testing.assert_allclose(
        old.tail(1, 4), hk.solve(old.grid, old.kernel, old.n_modes).tail(1, 4), atol=1e-8
    )
    with pytest.raises(hk.InputError, match=r"older file.*Solve it again"):
        hk.load(folder / "custom.h5").sample(1, tail=True)


def test_what_cannot_fit_is_refused():
    with pytest.raises(hk.InputError, match=r"1,000,000,000,000 fields needs .* in batches"):
        hk.solve(GRID, KERNEL, 2).sample(10**12, tail=True)


def test_seeds_may_be_generators_or_sequences():
    kle = hk.solve(GRID, KERNEL, 5)
    np.testing.assert_array_equal(
        kle.sample(2, np.random.SeedSequence(7), tail=True), kle.sample(2, 7, tail=True)
    )
    first, second = (kle.coefficients(1, child) for child in np.random.SeedSequence(7).spawn(2))
    assert len({first[0, 0], second[0, 0], *kle.coefficients(2, 7)[:, 0]}) == 4
    rng = np.random.default_rng(7)
    drawn = [kle.sample(40, source, tail=True) for source in (rng, rng, np.random.default_rng(7))]
    np.testing.assert_array_equal(drawn[0], drawn[2])
    assert np.nanmin(np.abs(drawn[0] - drawn[1])) > 0
    np.testing.assert_allclose(
        kle.project(drawn[0]), kle.coefficients(40, np.random.default_rng(7)), atol=1e-12
    )
