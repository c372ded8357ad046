import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import hpc_kle as hk
from hpc_kle import plots
from tests.formats.support import MASK

pytestmark = pytest.mark.filterwarnings("error")
GRID = hk.Grid((5, 4), spacing=(10, 20), origin=(500, 7000), mask=MASK)


@pytest.fixture(scope="module")
def kle():
    return hk.solve(GRID, hk.Exponential(length=(60, 20), angle=30), 6)


def maps(figure):
    return [ax for ax in figure.axes if ax.images]


def colours_at_cells(figure, ax):
    """The drawn pixel at each cell's physical centre."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    centres = np.stack(np.meshgrid(*GRID.centres(), indexing="ij"), axis=-1).reshape(-1, 2)
    x, y = ax.transData.transform(centres).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][y, x].reshape(5, 4, 4)


def test_the_mask_is_drawn_north_up_in_true_aspect_with_inactive_cells_blank():
    figure = plots.mask(GRID)
    (ax,) = maps(figure)
    assert np.array_equal((colours_at_cells(figure, ax) != 255).any(axis=-1), MASK)
    (left, bottom), (right, top) = ax.transData.transform([(500, 7000), (550, 7080)])
    assert right > left and (top - bottom) / (right - left) == pytest.approx(80 / 50)


def test_modes_share_a_symmetric_scale_beside_the_eigenvalues(kle):
    figure = plots.modes(kle)
    limit = np.abs(kle.eigenvectors[:, :4]).max()
    assert [ax.images[0].get_clim() for ax in maps(figure)] == [(-limit, limit)] * 4
    ax = maps(figure)[2]
    expected = ax.images[0].to_rgba(kle.mode(2), bytes=True)
    np.testing.assert_array_equal(colours_at_cells(figure, ax)[MASK], expected[MASK])
    np.testing.assert_array_equal(figure.axes[-1].lines[0].get_ydata(), kle.eigenvalues)


def test_a_gallery_has_a_row_for_each_and_titles_stay_text(kle):
    figure = plots.modes({r"$\nonsense$": kle, "short": kle.truncate(1)}, 2)
    assert len(maps(figure)) == 3
    figure.savefig(io.BytesIO())


def test_one_axis_gives_lines():
    grid = hk.Grid((1, 4), mask=[[1, 0, 1, 1]])
    (line,) = plots.fields(grid, [[1, 2, 3, 4]]).axes[0].lines
    np.testing.assert_array_equal(line.get_xydata().T, [grid.centres()[1], [1, np.nan, 3, 4]])


def test_three_axes_give_slices_through_a_point():
    grid = hk.Grid((4, 3, 2), spacing=(100, 100, 1))
    values = np.arange(24.0).reshape(grid.shape)
    panels = maps(plots.fields(grid, values, at=(350, 50, 1.5)))
    for ax, expected in zip(panels, [values[:, :, 1], values[:, 0], values[3]], strict=True):
        np.testing.assert_array_equal(ax.images[0].get_array().T, expected)
    assert [(ax.get_aspect(), ax.get_ylabel()) for ax in panels[:2]] == [(1, "y"), (50, "z (×50)")]


@pytest.mark.parametrize("shape", [(1,), (2, 1, 3), (3, 3, 3), (2, 2, 2, 2)])
def test_every_label_lies_on_the_page(shape):
    kle = hk.solve(hk.Grid(shape, origin=5e6), hk.Exponential(length=0.5), min(5, np.prod(shape)))
    for figure in (plots.modes(kle, 5), plots.variance(kle)):
        drawn = figure.get_tightbbox()
        page = figure.bbox_inches
        assert page.contains(*drawn.min) and page.contains(*drawn.max)


def test_spectra_are_shares_of_the_trace(kle):
    decay, energy = plots.spectra({"all": kle, "two": kle.truncate(2)}).axes
    np.testing.assert_allclose(decay.lines[0].get_ydata(), kle.eigenvalues / 11)
    assert energy.lines[1].get_xydata()[-1] == pytest.approx([2, kle.eigenvalues[:2].sum() / 11])
    assert [text.get_text() for text in energy.get_legend().get_texts()] == ["all", "two"]


def test_variance_is_the_share_kept(kle):
    shares = maps(plots.variance(kle))[0].images[0].get_array()
    assert shares.mean() == pytest.approx(kle.energy) and shares.max() <= 1


def test_mistakes(kle):
    for draw, message in [
        (lambda: plots.fields(GRID, kle.sample(1, 0), log=True), "positive"),
        (lambda: plots.fields(GRID, kle.sample(65, 0)), "at most 64"),
        (lambda: plots.fields(GRID, kle.eigenvectors), "grid.unpack"),
        (lambda: plots.mask(GRID, at=(0, 0)), "between"),
        (lambda: plots.modes(GRID), "hk.Expansion"),
        (lambda: plots.variance("kle.h5"), "hk.load"),
        (lambda: plots.mask(kle), "kle.grid"),
        (lambda: plots.fields(kle, kle.mode(0)), "kle.grid"),
        (lambda: plots.spectra([]), "no spectra"),
    ]:
        with pytest.raises(hk.InputError, match=message):
            draw()


def test_neither_pyplot_nor_the_backend_is_touched():
    script = (
        "import io, sys, matplotlib, hpc_kle as hk; matplotlib.rcParams['backend'] = 'TkAgg';"
        "hk.plots.mask(hk.Grid((2, 2))).savefig(io.BytesIO());"
        "print(matplotlib.rcParams['backend'], 'matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["TkAgg", "False"]


def test_the_titles_of_narrow_layers_stay_apart():
    grid = hk.Grid((4, 16, 3), spacing=1)
    figure = plots.fields(grid, np.ones((2, *grid.shape)), layer=2, start=10)
    renderer = FigureCanvasAgg(figure).get_renderer()
    left, right = (ax.title.get_window_extent(renderer) for ax in maps(figure))
    assert left.x1 + 0.2 * figure.dpi < right.x0
