"""Resampling, against a slow loop over all cells and against SciPy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator

import hpc_kle as hk
from hpc_kle.resampling import resample as module

pytestmark = pytest.mark.filterwarnings("error")
SHAPES = [(9,), (6, 5), (4, 1), (4, 3, 5)]


def masked(shape, seed, **box):
    return hk.Grid(shape, mask=np.random.default_rng(seed).random(shape) < 0.7, **box)


def centres(grid):
    return np.stack(np.meshgrid(*grid.centres(), indexing="ij"), axis=-1)


def slow(grid, field, point, how, sides=None):
    h = np.array(grid.spacing)
    low = np.array(grid.origin)
    if how != "mean" and ((point < low) | (point > low + grid.extent)).any():
        return np.nan
    total = weights = 0.0
    for centre, value in zip(centres(grid)[grid.mask], field[grid.mask], strict=True):
        if how == "cell":
            along = abs(point - centre) < h / 2
        elif how == "linear":
            along = 1 - abs(np.clip(point, low + h / 2, low + grid.extent - h / 2) - centre) / h
        else:
            along = np.minimum(centre + h / 2, point + sides / 2) - np.maximum(
                centre - h / 2, point - sides / 2
            )
        weight = np.prod(np.maximum(along, 0))
        total = total + weight * value
        weights = weights + weight
    return total / weights if weights else np.nan


@pytest.mark.parametrize("block", [16, 2**20])
@pytest.mark.parametrize("how", ["cell", "linear", "mean"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_against_a_slow_loop(shape, how, block, monkeypatch):
    monkeypatch.setattr(module, "_WEIGHTS", block)
    d = len(shape)
    rng = np.random.default_rng(0)
    grid = masked(shape, 1, extent=(3, 2, 1)[:d], origin=(10, -4, 1)[:d])
    to = masked((7, 8, 3)[:d], 2, extent=(3.53, 1.71, 1.37)[:d], origin=(9.61, -3.87, 0.93)[:d])
    values = np.where(grid.mask, rng.normal(size=(2, 1, *shape)), rng.choice([np.nan, np.inf, 1e300], shape))
    points = centres(to)[to.mask]
    expected = [[[slow(grid, f, p, how, np.array(to.spacing)) for p in points]] for (f,) in values]
    np.testing.assert_allclose(hk.resample(grid, values, to, how), to.unpack(expected), atol=1e-12)
    if how != "mean":
        np.testing.assert_allclose(hk.resample(grid, values, points, how), expected, atol=1e-12)


@pytest.mark.parametrize(("how", "method"), [("cell", "nearest"), ("linear", "linear")])
@pytest.mark.parametrize("shape", [(9,), (6, 5), (4, 3, 5)], ids=str)
def test_against_scipy(shape, how, method):
    grid = hk.Grid(shape, spacing=(2, 3, 0.5)[: len(shape)], origin=-7)
    rng = np.random.default_rng(0)
    field = rng.normal(size=shape)
    points = np.column_stack([rng.uniform(axis[0], axis[-1], 500) for axis in grid.centres()])
    expected = RegularGridInterpolator(grid.centres(), field, method)(points)
    np.testing.assert_allclose(hk.resample(grid, field, points, how), expected, atol=1e-12)


@pytest.mark.parametrize("how", ["cell", "linear", "mean"])
def test_round_off_gives_no_inactive_cell_a_value_and_loses_no_edge(how):
    box = {"spacing": (0.1, 0.7), "origin": (5e6 + 0.3, 0.1)}
    grid = masked((30, 20), 0, **box)
    whole = hk.Grid((30, 20), **box)
    field = grid.unpack(np.arange(grid.n_active))
    np.testing.assert_array_equal(hk.resample(grid, field, whole, how), field)
    if how != "mean":
        corners = [[5e6 + 0.3, 0.1], [5e6 + 3.3, 14.1], [5e6 + 3.301, 1], [np.nan, 1], [np.inf, 1]]
        found = hk.resample(whole, np.arange(600).reshape(30, 20), corners, how)
        np.testing.assert_array_equal(found, [0, 599, np.nan, np.nan, np.nan])


def test_refining_and_coarsening_gives_the_field_back():
    coarse = hk.Grid((3, 5, 1))
    fine = hk.Grid((9, 10, 1))
    field = np.random.default_rng(0).normal(size=coarse.shape)
    refined = hk.resample(coarse, field, fine)
    np.testing.assert_allclose(hk.resample(fine, refined, coarse, "mean"), field)
    np.testing.assert_allclose(hk.resample(fine, refined, hk.Grid((3, 5)), "mean"), field[..., 0])


def test_kinds_of_input():
    grid = hk.Grid((2, 2))
    field = np.array([[1, 2], [3, np.nan]], "f4")
    table = pd.DataFrame({"x": [0.75, 0.25], "y": [0.25, 0.25]})
    for points in (table, [table.x, table.y], table.to_numpy().tolist()):
        found = hk.resample(grid, field, points, "Linear")
        assert found.tolist() == [3, 1] and found.dtype == "f4"
    assert np.isnan(hk.resample(grid, np.ma.masked_equal(field, 3), table)).tolist() == [True, False]
    assert hk.resample(hk.Grid(2), [4, 6], [0.5, 1], "linear").tolist() == [5, 6]
    assert hk.resample(grid, field, np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize(
    ("to", "how"), [([[500, 7000]], "linear"), (hk.Grid((2, 2), origin=(500, 7000)), "mean")]
)
def test_a_warning_if_no_target_gets_a_value(to, how):
    with pytest.warns(hk.KLEWarning, match="span 500 to .* the grid 0 to 1 by 0 to 1"):
        assert np.isnan(hk.resample(hk.Grid((3, 2)), np.ones((3, 2)), to, how)).all()


@pytest.mark.parametrize(
    ("shape", "to", "how", "message"),
    [
        ((2, 3), [[0, 0]], "cell", "transpose"),
        ((6,), [[0, 0]], "cell", "grid.unpack"),
        ((3, 2), (64, 64), "cell", "must be a Grid"),
        ((3, 2), np.zeros((2, 5)), "cell", "column_stack"),
        ((3, 2), [[0]], "cell", "1-D, but the grid is 2-D"),
        ((3, 2), hk.Grid((2, 2, 2)), "mean", "3-D, but the grid is 2-D"),
        ((3, 2), [[0, 0]], "mean", "holds points"),
        ((3, 2), [[0, 0]], "bilinear", "Did you mean 'linear'"),
    ],
)
def test_mistakes(shape, to, how, message):
    with pytest.raises(hk.InputError, match=message):
        hk.resample(hk.Grid((3, 2)), np.ones(shape), to, how)


def test_memory_beside_the_result_is_bounded():
    grid = hk.Grid((20, 20, 20))
    points = np.random.default_rng(0).random((1_500_000, 3))
    tracemalloc.start()
    result = hk.resample(grid, np.ones((2, *grid.shape)), points, "linear")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak - result.nbytes < 100e6
