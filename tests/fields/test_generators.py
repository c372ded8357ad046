"""Each generator of a stationary field, as a linear map, against the dense matrix."""

import numpy as np
import pytest
from hypothesis import given, settings

import hpc_kle as hk
from hpc_kle.fields.on_grid import choice, roots
from hpc_kle.fields.on_grid.choice import GridGenerators
from hpc_kle.fields.on_grid.embedding import DENSE, FOURIER, SPLIT
from hpc_kle.operator.toeplitz.matrix import normalised
from tests.oracle import cases, cell_centres, dense_matrix, lopsided


def check_generator(generator, grid, kernel, watched=40):
    """The covariance of some cells, corners among them, with all others is within the stated bound."""
    some = np.unique(np.linspace(0, grid.n_active - 1, watched).astype(int))
    covariance = np.zeros((len(some), grid.n_active))
    for first in range(0, generator.draws, 512):
        units = np.eye(min(512, generator.draws - first), generator.draws, first)
        fields = np.array([generator(unit) for unit in units])
        covariance += fields[:, some].T @ fields
    points = np.argwhere(grid.mask)
    exact = kernel((points[some, None] - points) * np.array(grid.spacing)) / kernel([0] * grid.ndim)
    assert np.abs(covariance - exact).max() <= generator.error + 1e-13 <= 1e-6
    weights = np.random.default_rng(0).normal(size=len(some))
    product = generator.covariance(np.bincount(some, weights, grid.n_active))
    iterated = isinstance(generator, roots.LanczosRoot)
    np.testing.assert_allclose(product, weights @ covariance, rtol=0, atol=1e-6 if iterated else 1e-12)


@settings(max_examples=40)
@given(cases(sides=(60, 12, 5, 3)))
def test_any_kernel_on_any_small_grid(case):
    check_generator(next(iter(GridGenerators(*case))), *case)


def hole(h):
    return np.cos(9 * h[:, 0]) * np.exp(-6 * np.linalg.norm(h, axis=-1))


@pytest.mark.parametrize(
    ("shape", "kernel", "kinds"),
    [
        ((30, 21), hk.Exponential((0.1, 0.05), angle=30, nugget=0.3), [FOURIER, FOURIER]),
        ((30, 21), hk.Spherical(0.3), [FOURIER, FOURIER]),
        ((30, 21), hk.Spherical(1.5), [FOURIER, FOURIER]),
        ((30, 21), hk.Custom(hole), [FOURIER, FOURIER]),
        ((300,), hk.Matern(2.0), [SPLIT]),
        ((30, 21), hk.Exponential(1.0), [SPLIT, SPLIT]),
        ((30, 21), hk.Exponential(50.0), [SPLIT, SPLIT]),
        ((30, 21), hk.Spherical(9.0), [SPLIT, SPLIT]),
        ((30, 21), hk.Matern((1.0, 0.6), angle=40), [SPLIT, SPLIT]),
        ((30, 21), hk.Matern((0.03, 4.0)), [FOURIER, SPLIT]),
        ((12, 1, 20), hk.Matern((3.0, 1.0, 1.0), 2.5), [DENSE, DENSE, SPLIT]),
        ((12, 11, 4), hk.Exponential((0.1, 0.1, 3.0)), [FOURIER, FOURIER, DENSE]),
        ((18, 5, 17), hk.Exponential((2.0, 3.0, 0.08), angle=(0, 0, 0)), [SPLIT, DENSE, FOURIER]),
        ((30, 21), hk.Exponential((3.0, 0.05), angle=50), [FOURIER, DENSE]),
    ],
    ids=repr,
)
def test_each_kind_of_embedding(shape, kernel, kinds, monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    grid = hk.Grid(shape, mask=lopsided(shape) if len(shape) == 2 else None)
    axes, embedding = GridGenerators(grid, kernel).embedding()
    assert [axis.kind for axis in axes] == kinds
    check_generator(embedding, grid, kernel)


def test_a_cube_with_a_long_length_is_split_along_every_axis():
    """Its unit vectors are too many, so this takes the mean square difference of neighbours instead."""
    kernel = hk.Exponential(5.0)
    rng = np.random.default_rng(0)
    axes, embedding = GridGenerators(hk.Grid((18, 18, 18)), kernel).embedding()
    assert {axis.kind for axis in axes} == {SPLIT} and embedding.error <= 1e-6
    fields = np.array([embedding(rng.normal(size=embedding.draws)) for _ in range(30)]).reshape(
        30, 18, 18, 18
    )
    for axis in (1, 2, 3):
        assert np.mean(np.diff(fields, axis=axis) ** 2) / 2 == pytest.approx(1 - kernel([1 / 18]), rel=0.02)


def test_a_pure_wave_gets_a_short_cholesky_factor():
    grid = hk.Grid((2000,))
    kernel = hk.Custom(lambda h: np.cos(77.7 * h[:, 0]))
    generator = roots.CholeskyRoot(normalised(grid, kernel)[0], 1e-6)
    assert generator.draws == 2
    check_generator(generator, grid, kernel)


@pytest.mark.parametrize(
    "kernel", [hk.Exponential((3.0, 0.1), angle=30), hk.SquaredExponential(0.3)], ids=repr
)
def test_the_lanczos_root_is_the_square_root(kernel):
    grid = hk.Grid((13, 11), mask=lopsided((13, 11)))
    values, vectors = np.linalg.eigh(dense_matrix(grid, kernel))
    noise = np.random.default_rng(0).normal(size=grid.n_active)
    expected = vectors @ (np.sqrt(values + 5e-7) * (noise @ vectors))
    found = roots.LanczosRoot(normalised(grid, kernel)[0])(noise)
    assert np.sqrt(np.mean((found - expected) ** 2)) < 2e-7


def test_the_last_resort_is_taken_with_a_warning(monkeypatch):
    monkeypatch.setattr(roots, "_MOST_ENTRIES", 1000)
    grid = hk.Grid((7, 6))
    kernel = hk.Exponential((9.0, 0.3), angle=30, nugget=0.01)
    generator = next(iter(GridGenerators(grid, kernel)))
    assert "thousands of FFTs" in generator.warning
    check_generator(generator, grid, kernel)


def test_the_warning_blames_no_rotation_where_there_is_none(monkeypatch):
    monkeypatch.setattr(roots, "_MOST_ENTRIES", 1000)
    for angle in (0, 30):
        with pytest.warns(hk.KLEWarning, match="thousands of FFTs") as caught:
            hk.solve(hk.Grid((7, 6)), hk.Exponential((9.0, 3.0), angle=angle), 1).tail(1)
        assert ("axes" in str(caught[0].message)) == bool(angle)


@pytest.mark.parametrize(
    "kernel", [hk.Matern((0.5, 0.5, 0.1), angle=(0, 5, 0)), hk.Spherical((1.2, 4.0, 0.3))], ids=repr
)
def test_a_slice_rules_out_only_embeddings_that_fail(kernel, monkeypatch):
    monkeypatch.setattr(choice, "_FEW_ENTRIES", 0)
    field = GridGenerators(hk.Grid((19, 10, 6)), kernel)
    candidates = [axes for axes in field._distinct_candidates() if choice._entries(axes) < 3e6]
    ruled_out = [axes for axes in candidates if field._fails_on_a_slice(axes)]
    assert ruled_out and not any(map(field._embedding, ruled_out))


@pytest.mark.parametrize("length", [0.05, 0.12, 0.25, 0.3, 1.0])
def test_a_sample_of_cells_rules_out_only_factors_that_fail(length, monkeypatch):
    monkeypatch.setattr(roots, "_MOST_ENTRIES", 100 * 900)
    matrix = normalised(hk.Grid((30, 30)), hk.SquaredExponential(length))[0]
    possible = roots.may_have_short_factor(matrix, 1e-6)
    assert possible == (length > 0.2) and (possible or roots.CholeskyRoot(matrix, 1e-6).error > 1e-6)


def test_a_negative_spectrum_is_never_clipped_in_silence():
    tent = hk.Custom(lambda h: np.maximum(0, 1 - np.linalg.norm(h, axis=-1) / 0.5))
    with pytest.raises(hk.InputError, match="indefinite"):
        next(iter(GridGenerators(hk.Grid((40, 40)), tent)))


def test_a_function_need_not_be_defined_beyond_the_box():
    def inside(h):
        return np.where(np.abs(h).max(axis=-1) < 1, np.exp(-np.linalg.norm(h, axis=-1)), np.nan)

    grid = hk.Grid((36, 30))
    assert len(cell_centres(grid)) > 1000
    check_generator(next(iter(GridGenerators(grid, hk.Custom(inside)))), grid, hk.Custom(inside))
