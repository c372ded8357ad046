"""Data and zones in pictures, and the pictures of the kriged estimate."""

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle import plots

pytestmark = pytest.mark.filterwarnings("error")
GRID = hk.Grid((5, 4), spacing=(10, 20), origin=(500, 7000))
DATA = hk.Data([[512, 7005], [547, 7071]], [2.0, 30.0], [0, 0.5])
ZONES = np.repeat([[3], [3], [8], [8], [8]], 4, axis=1)
KERNELS = {3: hk.Exponential(30), 8: hk.Spherical(50, variance=4)}


@pytest.fixture(scope="module")
def kle():
    return hk.solve(GRID, KERNELS, 6, data=DATA, zones=ZONES, scale=np.arange(5.0)[:, None])


def maps(figure):
    return [ax for ax in figure.axes if ax.images]


def marked(ax, gid):
    return next(artist for artist in ax.get_children() if artist.get_gid() == gid)


def drawn(ax):
    return ax.images[0].get_array().T


def test_every_map_marks_the_data_and_outlines_the_zones(kle):
    marks = {"data": kle.data, "zones": ZONES}
    figures = [plots.fields(GRID, kle.sample(2, 0), **marks), plots.mask(GRID, **marks)]
    figures += [draw(kle) for draw in (plots.modes, plots.variance, plots.kriged, plots.zones, plots.scale)]
    for figure in figures:
        for ax in maps(figure):
            np.testing.assert_allclose(marked(ax, "data").get_offsets(), DATA.points)
            edges = [[[520, y], [520, y + 20]] for y in range(7000, 7080, 20)]
            np.testing.assert_allclose(marked(ax, "zones").get_segments(), edges)
            assert ax.get_xlim() == (500, 550)
        box = figure.get_tightbbox()
        page = figure.bbox_inches
        assert page.contains(*box.min) and page.contains(*box.max)


@pytest.mark.parametrize(("log", "ends"), [(False, [9.5, 10.5]), (10, [10**0.5, 10**1.5])])
def test_lines_show_values_and_errors(log, ends):
    data = hk.Data([0.3, 7], [10, 1], 0.5)
    (ax,) = plots.fields(hk.Grid(4), np.ones(4), log=log, data=data, zones=[1, 1, 1, 2]).axes
    np.testing.assert_allclose(marked(ax, "data").get_xydata(), [[0.3, 10]])
    np.testing.assert_allclose(marked(ax, "errors").get_segments()[0][:, 1], ends)
    assert marked(ax, "zones").get_segments()[0][0, 0] == 0.75


@pytest.mark.parametrize(("log", "lower"), [(False, [[1.5, 2], [2.5, 0]]), (10, [[1.5, 2]])])
def test_each_limit_has_a_triangle(log, lower):
    data = hk.Data([0.5, 1.5, 2.5], [4, np.nan, np.nan], lower=[np.nan, 2, 0], upper=[np.nan, 3, 5])
    (ax,) = plots.fields(hk.Grid(4, spacing=1), np.arange(1, 5), log=log, data=data).axes
    assert marked(ax, "data").get_xydata().tolist() == [[0.5, 4]]
    assert marked(ax, "upper bounds").get_xydata().tolist() == [[1.5, 3], [2.5, 5]]
    assert marked(ax, "lower bounds").get_xydata().tolist() == lower
    assert [marked(ax, f"{side} bounds").get_marker() for side in ("upper", "lower")] == ["v", "^"]


def test_codes_have_no_error_bars():
    data = hk.Data([0.3, 0.8], [1, 2], 0.5)
    (ax,) = plots.fields(hk.Grid(4), [1, 1, 2, 2], transform="discrete([1, 2], [0.6, 0.4])", data=data).axes
    assert [bar[:, 1].tolist() for bar in marked(ax, "errors").get_segments()] == [[1, 1], [2, 2]]


@pytest.mark.parametrize("ends", [{"top": 3.2, "bottom": 0.9}, {"layer": 2, "last_layer": 5}])
def test_a_screen_is_marked_in_each_of_its_active_cells(ends):
    mask = np.ones((3, 3, 5), bool)
    mask[1, 1, 2] = False
    data = hk.Data([[1.4, 1.6]], [2], average="geometric", **ends)
    grid = hk.Grid(mask.shape, spacing=1, mask=mask)
    for layer, count in enumerate([0, 1, 0, 1, 1], start=1):
        (ax,) = maps(plots.fields(grid, np.ones(mask.shape), layer=layer, data=data))
        assert marked(ax, "data").get_offsets().tolist() == [[1.4, 1.6]] * count


def test_a_field_through_codes_is_not_called_kriged():
    kle = hk.solve(GRID, hk.Exponential(30), 3, data=hk.Data(DATA.points, [1, 2]))
    with pytest.warns(hk.KLEWarning, match="too small near them"):
        figure = plots.kriged(kle, transform="discrete([1, 2], [0.6, 0.4])")
    field, deviation = (ax.get_title() for ax in maps(figure))
    assert field.startswith("through typical values") and "given those values" in deviation
    assert maps(plots.kriged(kle))[0].get_title().startswith("kriged mean")


def test_slices_show_the_data_in_and_near_them():
    data = hk.Data([[0.5, 0.5, 2.5], [1.5, 0.5, 3.5], [2.5, 0.5, 5.5]], [1, 2, 3])
    top = maps(plots.mask(hk.Grid((3, 3, 6), spacing=1), at=(1, 1, 2.2), data=data))[0]
    assert [marked(top, gid).get_offsets().tolist() for gid in ("data", "near")] == [
        [[0.5, 0.5]],
        [[1.5, 0.5]],
    ]


def test_kriged_is_the_estimate_and_its_deviation():
    kle = hk.solve(hk.Grid((3, 3)), hk.Exponential(0.3), 1, data=hk.Data([[0.5, 0.5]], [10], 0.5))
    mean, deviation = maps(plots.kriged(kle, mean=-1, log=10))
    assert (drawn(mean)[1, 1], drawn(deviation)[1, 1]) == pytest.approx((10**0.6, 0.2**0.5))
    assert "median" in mean.get_title() and "log10" in deviation.get_title()
    far = pytest.warns(hk.KLEWarning, match="from the mean of 5e")
    with far, pytest.raises(hk.InputError, match="that of the logarithm"):
        plots.kriged(kle, mean=5000, log=10)


def test_the_share_kept_is_of_each_cell_s_own_variance(kle):
    whole = kle.variance(tail=True)
    (shares,) = map(drawn, maps(plots.variance(kle)))
    np.testing.assert_allclose(shares * whole, kle.variance(), atol=1e-12)
    assert (shares[0] == 1).all() and shares[1, 0] == 1
    np.testing.assert_array_equal(drawn(maps(plots.variance(kle, tail=True))[0]), whole)


def test_spectra_name_zones_and_data(kle):
    others = [hk.solve(GRID, KERNELS[3], 2), hk.solve(GRID, KERNELS[3], 2, data=DATA)]
    labels = [text.get_text() for text in plots.spectra([kle, *others]).axes[1].get_legend().get_texts()]
    assert "8: Spherical" in labels[0] and "data=2" in labels[2] and "None" not in "".join(labels)


def test_a_plain_expansion():
    kle = hk.solve(GRID, KERNELS[8], 2)
    assert [drawn(ax).max() for ax in maps(plots.kriged(kle, mean=3))] == pytest.approx([3, 2])
    for draw in (plots.zones, plots.scale):
        with pytest.raises(hk.InputError, match=f"no {draw.__name__}"):
            draw(kle)
