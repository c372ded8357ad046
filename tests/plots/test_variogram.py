"""The variogram's dots and lines, against sums over pairs."""

import itertools

import numpy as np
import pytest
from matplotlib.text import Text

import hpc_kle as hk


def test_each_direction_is_on_the_map():
    grid = hk.Grid((30, 30), spacing=1, rotation=25)
    random = np.random.default_rng(0)
    points = random.permutation(grid.points().reshape(-1, 2))[:60]
    values = random.normal(size=60)
    kernel = hk.Exponential((9, 3), azimuth=61, nugget=0.2)
    figure = hk.plots.variogram(hk.Data(points, np.exp(values), 0.3), kernel, grid=grid, log="e")
    for ax, azimuth in zip(figure.axes, (61, 106, 151, 16), strict=True):
        along = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
        crosses, line = ax.lines
        distances, curve = line.get_data()
        np.testing.assert_allclose(curve, 1.2 - kernel(np.outer(distances, along)), atol=1e-12)
        rows = []
        for i, j in itertools.combinations(range(60), 2):
            size = np.linalg.norm(lag := points[i] - points[j])
            if size <= distances[-1] and abs(lag @ along) > size * np.cos(np.pi / 8):
                rows.append((size, (values[i] - values[j]) ** 2 / 2 - 0.09, 1.2 - kernel(lag)))
        assert ax.get_title() == f"azimuth {azimuth}°, {len(rows)} pairs"
        (dots,) = ax.collections
        shown = np.column_stack([dots.get_offsets(), crosses.get_ydata()])
        np.testing.assert_allclose(
            np.average(shown, axis=0, weights=dots.get_sizes() - 6), np.mean(rows, axis=0)
        )


@pytest.mark.parametrize("grid", [None, hk.Grid(12, spacing=1)])
def test_replicates_count_as_rows(grid):
    points = np.arange(12.0).repeat(3) + 0.5
    values = np.random.default_rng(0).normal(size=36)
    with pytest.warns(hk.KLEWarning, match="as replicates"):
        (ax,) = hk.plots.variogram(hk.Data(points, values, 0.3), grid=grid).axes
    first, second = np.triu_indices(36, 1)
    distances = points[second] - points[first]
    halves = (values[first] - values[second]) ** 2 / 2 - 0.09
    dots, diamond = ax.collections
    np.testing.assert_allclose(diamond.get_offsets(), [[0, halves[distances == 0].mean()]])
    shown = np.average(dots.get_offsets()[:, 1], weights=dots.get_sizes() - 6)
    assert shown == pytest.approx(halves[(distances > 0) & (distances <= 5.5)].mean())


def test_data_with_huge_errors_are_left_out():
    points = np.arange(40.0)
    error = 1e6 * (points % 13 == 5)
    values = np.sin(points) + error
    figure = hk.plots.variogram(hk.Data(points, values, error))
    expected = hk.plots.variogram(hk.Data(points[error == 0], values[error == 0]))
    np.testing.assert_allclose(*(each.axes[-1].collections[0].get_offsets() for each in (figure, expected)))
    assert "37 of the 40 data" in [text.get_text() for text in figure.findobj(Text)]


def test_the_charts_follow_the_datas_extent():
    def titles(points):
        data = hk.Data(points, np.sin(np.arange(len(points))))
        return [ax.get_title().split(",")[0] for ax in hk.plots.variogram(data).axes]

    steps = np.arange(20.0)
    assert titles(steps) == titles(np.outer(steps, [1, 2])) == ["along the data"]
    assert titles(np.outer(steps, [0, 0, 1])) == ["vertical"]
    assert titles(hk.Grid((3, 3, 2)).points().reshape(-1, 3))[3:] == ["azimuth 135°", "vertical"]
    with pytest.raises(hk.InputError, match="several places"):
        titles([[1.0, 2.0]])
