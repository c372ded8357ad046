"""Screens and bounds as data, and the lengths of screens in a model's true cells."""

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.geometry import screens
from hpc_kle.placing import observe
from tests.geometry import support

NAN = np.nan


@pytest.mark.parametrize("by_layers", [False, True])
def test_each_cell_counts_by_its_screened_length(by_layers):
    grid = support.layered()
    faces = support.surfaces(np.array([75.0, 275.0]), np.array([125.0, 125.0])).T
    if by_layers:
        ends = {"layer": 1, "last_layer": 3}
    else:
        faces[:, 0] -= 1.5
        faces[:, 3] += 4
        ends = {"top": faces[:, 0], "bottom": faces[:, 3]}
    data = hk.Data([[75, 125], [275, 125]], [1, 2], average="arithmetic", **ends)
    with pytest.warns(hk.KLEWarning, match="Part of the screen .* row 1") if by_layers else np.errstate():
        rows, cells, shares = observe(data, grid).shares
    found = np.zeros((2, grid.n_active))
    found[rows, cells] = shares
    wanted = np.zeros((2, *grid.shape))
    wanted[[0, 1], [1, 5], 2] = (np.diff(faces) / (faces[:, 3:] - faces[:, :1]))[:, ::-1]
    np.testing.assert_allclose(found, wanted.reshape(2, -1), atol=1e-8)
    assert len(rows) == 5  # The middle layer has pinched out at the second well.


@pytest.mark.parametrize("kind", ["corner points", "polygons"])
def test_bisection_agrees_with_many_points_along_the_screen(kind):
    geometry = support.polygon_layers() if kind == "polygons" else support.corner_points()
    mask = np.random.default_rng(0).random(geometry.shape) < 0.8
    middles = geometry.points()[:: geometry.size // 7]
    found = screens.between(geometry, mask, middles[:, :2] + 3, middles[:, 2] + 25, middles[:, 2] - 15)
    lengths = np.zeros((len(middles), geometry.size))
    lengths[found.rows, found.cells] = found.lengths
    for middle, row in zip(middles, lengths, strict=True):
        z = middle[2] - 15 + 0.02 * (np.arange(2000) + 0.5)
        cells = geometry.find(np.column_stack([np.tile(middle[:2] + 3, (2000, 1)), z]), mask).cells
        counts = np.bincount(cells[cells >= 0], minlength=geometry.size)
        np.testing.assert_allclose(row, 0.02 * counts * mask.ravel(), atol=0.03)
    assert len(found.rows) > len(middles)


def test_screens_beyond_the_active_cells_are_cut_or_left_out():
    grid = hk.Grid((2, 1, 4), spacing=1.0)
    data = hk.Data(
        [[0.5, 0.5]] * 2 + [[1.5, 0.5]], [1, 2, 3], top=[9, 7, 1.8], bottom=[2.5, 5, 1.2], average="geometric"
    )
    with pytest.warns(hk.KLEWarning) as caught:
        found = observe(data, grid)
    assert ["row 0" in str(caught[0].message), "row 1" in str(caught[1].message)] == [True, True]
    assert found.shares.cells.tolist() == [2, 3, 5] and found.weights.tolist() == [0, 1]
    np.testing.assert_allclose(found.shares.shares, [1 / 3, 2 / 3, 1], atol=1e-8)


def test_bounds_and_screens_that_say_nothing_new_leave_plain_data():
    data = hk.Data([[1, 2], [3, 4]], [0.5, NAN], lower=[0, 2], upper=[1, 2], top=[3, 4], bottom=[3, 4])
    plain = hk.Data([[1, 2, 3], [3, 4, 4]], [0.5, 2])
    np.testing.assert_equal(data.columns(), plain.columns())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [0, 3], "upper": [2, 1]}, "lower bound is above the upper one in row 1"),
        ({"upper": 0.5}, "own bounds cannot both hold in row 0"),
        ({"upper": [NAN, 1, 2]}, "upper has shape"),
        ({"upper": 5, "top": 1}, "either top and bottom"),
        ({"upper": 5, "top": [1, 2], "bottom": [0, 3]}, "top is below bottom in row 1"),
        ({"upper": 5, "top": [1, NAN], "bottom": 0}, "missing in row 1"),
        ({"upper": 5, "top": 1, "bottom": 0}, "no average"),
        ({"upper": 5, "top": 1, "bottom": 0, "average": "harmonic"}, "the average 'harmonic'"),
        ({"upper": 5, "layer": 3, "last_layer": [3, 2]}, "less than layer in row 1"),
        ({"upper": 5, "average": "arithmetic"}, "there are none"),
    ],
)
def test_bad_bounds_and_screens_are_refused(options, message):
    with pytest.raises(hk.InputError, match=message):
        hk.Data([[1, 2], [3, 4]], [1.0, NAN], **options)
