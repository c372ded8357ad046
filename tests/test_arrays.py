"""Every public argument that takes values on the cells reads masked arrays, xarray and pandas alike."""

import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpc_kle as hk
from hpc_kle.batch.job.loading import load_job
from hpc_kle.batch.store.analysis_results import checked_results
from hpc_kle.geometry.base import Placement
from tests.geometry.support import FEET, corner_points, layered, mesh_of, polygon_layers, solids

pytestmark = pytest.mark.filterwarnings("ignore:18 data are few")

# The grid is square, so that no shape gives a transposed array away.
GRID = hk.Grid((6, 6), spacing=10.0, origin=(100, 200))
X, Y = GRID.centres()
KERNEL = hk.Exponential((30.0, 12.0))
RNG = np.random.default_rng(1)
VALUES = RNG.uniform(1, 2, GRID.shape)
LABELS = 1 + (np.add.outer(np.arange(6), 3 * np.arange(6)) > 7)
WELLS = hk.Data(GRID.points().reshape(-1, 2)[::2], RNG.normal(size=18))
XI = np.array([0.5, -1.0, 2.0])


def kriged():
    return hk.solve(GRID, KERNEL, 3, data=WELLS)


def solved(**arguments):
    return hk.solve(GRID, KERNEL, 3, data=WELLS, **arguments).field(XI)


def pixels(figure):
    """All that a figure's maps, dots and lines show."""
    shown = [each.get_array() for ax in figure.axes for each in (*ax.images, *ax.collections)]
    shown += [path.vertices for ax in figure.axes for each in ax.collections for path in each.get_paths()]
    shown += [each.get_offsets() for ax in figure.axes for each in ax.collections]
    shown += [line.get_xydata() for ax in figure.axes for line in ax.lines]
    return np.concatenate([np.ma.filled(each, 0).ravel() for each in shown if each is not None])


def fitted(**arguments):
    return hk.fit(WELLS, KERNEL, GRID, free="variance", **arguments).kernel.variance


def bounded():
    return hk.solve(GRID, kriged().kernel, 2, data=hk.Data(kriged().data.points[:1], [np.nan], upper=0.0))


def estimated_constant(mean):
    kle = hk.solve(GRID, KERNEL, 3, data=WELLS, kriging="ordinary")
    return kle.trend_coefficients(mean).estimates["constant"]


def semivariances(**arguments):
    directions = hk.variogram(WELLS, grid=GRID, **arguments).directions
    return np.concatenate([bins.semivariance for bins in directions.values()])


def case_id(**keys):
    (case,) = load_job({"case": {"grid": GRID, "kernel": KERNEL, "modes": 3, "samples": 1, **keys}}).cases
    return list(case.encode())


CALLS = {
    "Grid(mask)": lambda v: hk.Grid((6, 6), spacing=10.0, origin=(100, 200), mask=v).mask,
    "Grid.to_modflow(values)": GRID.to_modflow,
    "solve(zones)": lambda v: solved(zones=v),
    "solve(scale)": lambda v: solved(scale=v),
    "solve(trend)": lambda v: solved(trend=["constant", v]),
    "Expansion.field(mean)": lambda v: kriged().field(XI, v),
    "Expansion.field(tail)": lambda v: kriged().field(XI, tail=v),
    "Expansion.sample(mean)": lambda v: kriged().sample(2, 1, mean=v),
    "Expansion.tail(mean)": lambda v: bounded().tail(1, 1, mean=v),
    "Expansion.project(field)": lambda v: kriged().project(v),
    "Expansion.project(mean)": lambda v: kriged().project(VALUES**2, v),
    "Expansion.cross_validate(mean)": lambda v: kriged().cross_validate(v).predicted,
    "Expansion.trend_coefficients(mean)": estimated_constant,
    "export(values)": lambda v: np.load(hk.export("k.npy", GRID, v, overwrite=True)[0]),
    "resample(values)": lambda v: hk.resample(GRID, v, GRID),
    "fit(zones)": lambda v: fitted(zones=v),
    "fit(scale)": lambda v: fitted(scale=v),
    "fit(trend)": lambda v: fitted(trend=v),
    "variogram(zones)": lambda v: semivariances(zones=v),
    "variogram(scale)": lambda v: semivariances(scale=v),
    "variogram(trend)": lambda v: semivariances(trend=v),
    "plots.mask(zones)": lambda v: pixels(hk.plots.mask(GRID, zones=v)),
    "plots.fields(values)": lambda v: pixels(hk.plots.fields(GRID, v)),
    "plots.fields(zones)": lambda v: pixels(hk.plots.fields(GRID, VALUES, zones=v)),
    "plots.kriged(mean)": lambda v: pixels(hk.plots.kriged(kriged(), mean=v)),
    "plots.variogram(zones)": lambda v: pixels(hk.plots.variogram(WELLS, grid=GRID, zones=v)),
    "plots.variogram(scale)": lambda v: pixels(hk.plots.variogram(WELLS, grid=GRID, scale=v)),
    "plots.variogram(trend)": lambda v: pixels(hk.plots.variogram(WELLS, grid=GRID, trend=v)),
    "job(mean)": lambda v: case_id(mean=v),
    "job(zones)": lambda v: case_id(zones=v),
    "job(scale)": lambda v: case_id(scale=v),
    "job(trend)": lambda v: case_id(data=WELLS, trend=[v]),
}
# These have tests of their own below.
APART = {
    *("Mesh(volumes)", "Mesh(mask)", "Mesh.to_modflow(values)", "Grid.unpack(values)", "Mesh.unpack(values)"),
    *("Expansion.field(xi)", "NormalScore.to_field(gaussian)", "NormalScore.to_gaussian(values)"),
}
# Arguments that may be arrays, but never have a value for each cell, or that define the cells.
NOT_ON_CELLS = {"Data(values)", "NormalScore(values)", "Mesh(centres)", "Expansion(eigenvalues)"}
NEVER_ON_CELLS = {
    *("kernel", "transform", "points", "layer", "error", "rows", "weights", "to", "source", "seed"),
    *(
        "shape",
        "spacing",
        "extent",
        "origin",
        "options",
        "cases",
        "job",
        "comm",
        "analysis",
        "free",
        "groups",
        "lower",
        "upper",
        "top",
        "bottom",
        "last_layer",
        "average",
        "well",
    ),
}
MANUAL = (Path(__file__).parents[1] / "docs/python.md").read_text()


def public_callables():
    """Each public function, class and method, by its name. A method is public if the manual has it."""
    for name in hk.plots.__all__:
        yield f"plots.{name}", getattr(hk.plots, name)
    for name in hk.__all__:
        value = getattr(hk, name)
        if isinstance(value, type) and issubclass(value, Exception | hk.Kernel | hk.CovarianceOperator):
            continue
        yield name, value
        for method, function in (
            inspect.getmembers(value, inspect.isfunction) if isinstance(value, type) else ()
        ):
            if f"`{method}(" in MANUAL or method in ("to_field", "to_gaussian"):
                yield f"{name}.{method}", function


def test_no_public_argument_is_forgotten():
    arrays = {
        f"{name}({parameter.name})"
        for name, function in public_callables()
        for parameter in inspect.signature(function).parameters.values()
        if re.search(r"Any|Array|ndarray|empty", str(parameter.annotation))
        and parameter.name not in {"self", *NEVER_ON_CELLS}
    }
    assert arrays - NOT_ON_CELLS == {name for name in CALLS if not name.startswith("job")} | APART


def values_for(name):
    return LABELS > 1 if name.endswith("(mask)") else LABELS if name.endswith("(zones)") else VALUES


def as_map(values):
    """The values as a GIS has them: rows from the north."""
    return xr.DataArray(values.T[::-1], {"y": Y[::-1], "x": X})


@pytest.mark.parametrize("name", CALLS)
def test_labelled_and_masked_arrays_give_what_the_plain_one_does(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call = CALLS[name]
    values = values_for(name)
    expected = call(values)
    assert not np.array_equal(call(values.T[::-1]), expected)
    for given in (as_map(values), as_map(values).to_pandas(), pd.DataFrame(values).convert_dtypes()):
        np.testing.assert_allclose(call(given), expected, rtol=1e-12, atol=1e-12)

    hidden = np.zeros(GRID.shape, bool)
    hidden[4, 5] = True
    masked = np.ma.array(values, mask=hidden)
    if name == "Grid(mask)":
        assert np.array_equal(call(masked), values & ~hidden)
    elif name == "resample(values)":
        assert np.array_equal(np.isnan(call(masked)), hidden)
    else:
        for given in (masked, pd.DataFrame(values).convert_dtypes().mask(hidden)):
            with pytest.raises(hk.InputError, match="active cell"):
                call(given)


MIRRORED = Placement((1000.0, 5000.0), (1.0, 0.0), (0.0, -1.0))
DOMAINS = {
    "line": hk.Grid((7,)),
    "masked": hk.Grid((5, 5), mask="l-shape"),
    "cube": hk.Grid((4, 4, 4)),
    "four axes": hk.Grid((3, 3, 3, 3)),
    "one layer": hk.Grid((4, 4, 1)),
    "turned": hk.Grid((4, 4, 4), spacing=(30, 5, 1), origin=(5e5, 4e6, 0), rotation=120),
    "model in feet": layered(FEET),
    "mirrored model": layered(MIRRORED),
    "uneven MODFLOW": mesh_of(layered(FEET).geometry),
    "corner points": mesh_of(corner_points((4, 4, 4))),
    "mirrored corner points": mesh_of(corner_points((4, 4, 4), mirrored=True)),
    "DISV": mesh_of(polygon_layers(FEET)),
    "elements": mesh_of(solids()),
    "centres": hk.Mesh(RNG.random((9, 2))),
    "centres in rows": hk.Mesh(RNG.random((4, 4, 2))),
}


@pytest.mark.filterwarnings("error::hpc_kle.KLEWarning")
@pytest.mark.parametrize("grid", DOMAINS.values(), ids=list(DOMAINS))
def test_our_own_arrays_come_back_in_any_order_and_direction(grid, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        kle = hk.solve(grid, hk.Exponential(grid.length_scales[1] / 3), 3)
    modes = grid.unpack(kle.eigenvectors.T)
    arrays = [kle.to_xarray()["modes"]]
    if isinstance(grid, hk.Grid):
        arrays.append(xr.load_dataset(hk.export(tmp_path / "k.nc", grid, modes)[0])["values"])
    for array in arrays:
        turned = [array.isel({axis: slice(None, None, -1)}) for axis in array.dims[1:] if axis != "cell"]
        for given in (array, array.T, list(array), *turned):
            np.testing.assert_allclose(kle.project(given) * np.sqrt(kle.eigenvalues), np.eye(3), atol=1e-9)
        np.testing.assert_array_equal(kle.field(np.zeros(3), array[1]), modes[1])


def test_a_models_own_axes_count_from_the_top_and_the_north():
    grid = hk.Grid((3, 3, 3))
    values = RNG.random(grid.shape)
    model = grid.to_modflow(values)
    np.testing.assert_array_equal(grid.to_modflow(xr.DataArray(model, dims=("layer", "row", "col"))), model)
    x, y, _ = grid.centres()
    for name, levels, attributes in (("depth", [1, 5, 9], {}), ("z", [1, 5, 9], {"positive": "down"})):
        given = xr.DataArray(model, [(name, levels, attributes), ("Y", y[::-1]), ("X", x)])
        np.testing.assert_array_equal(grid.to_modflow(given), model)
    kle = hk.solve(grid, hk.Exponential(0.5), 1)
    by_layer = pd.Series([10.0, 20.0, 30.0], pd.Index([1, 2, 3], name="layer"))
    for mean in (by_layer, by_layer.to_xarray(), by_layer[::-1]):
        assert kle.field([0], mean)[1, 2].tolist() == [30, 20, 10]


def test_an_array_without_names_or_in_our_order_is_read_by_position():
    for given in (
        xr.DataArray(VALUES),
        xr.DataArray(VALUES, dims=("x", "y")),
        list(pd.DataFrame(VALUES).values),
    ):
        np.testing.assert_array_equal(hk.resample(GRID, given, GRID), VALUES)


@pytest.mark.parametrize(
    ("grid", "given", "message"),
    [
        (GRID, xr.DataArray(VALUES, dims=("y", "x")), "direction is unknown"),
        (GRID, xr.DataArray(VALUES, dims=("south_north", "west_east")), "call them x, y"),
        (GRID, as_map(VALUES)[:4], "do not fit cells of shape"),
        (GRID, as_map(VALUES)[[1, 0, 2, 3, 4, 5]], "y out of order"),
        (GRID, as_map(VALUES).to_dataset(name="k"), "Choose one of its variables: k"),
        (hk.Grid((6, 6), spacing=10, origin=(100, 200), rotation=90), as_map(VALUES), "not lie on the cells"),
        (hk.Grid((6, 6, 2), spacing=10, rotation=90), as_map(VALUES), "not lie on the cells"),
        (hk.Mesh(GRID.points()), as_map(VALUES), "call them cell"),
        (hk.Mesh(X), xr.DataArray(X, {"x": ("cell", X[::-1])}, "cell"), "not lie on the cells"),
        (hk.Grid((2, 2, 2)), xr.DataArray([1, 2], {"depth": [-5, -15]}), "negative depths"),
    ],
)
def test_an_array_that_cannot_be_placed_is_refused(grid, given, message):
    with pytest.raises(hk.InputError, match=message):
        hk.solve(grid, hk.Exponential(1.0), 1, scale=given)


def test_a_meshs_own_array_in_another_order_is_put_right_or_refused():
    kle = hk.solve(mesh_of(polygon_layers()), hk.Exponential(100.0), 1)
    reversed_ = kle.to_xarray()["modes"].isel(mode=0, cell=slice(None, None, -1))
    np.testing.assert_array_equal(kle.field([0.0], reversed_), kle.mode(0))
    kle = hk.solve(mesh_of(corner_points()), hk.Exponential(100.0), 1)
    rolled = kle.to_xarray()["modes"].isel(mode=0).roll(row=1, roll_coords=True)
    for given in (rolled, rolled.drop_vars("row")):
        with pytest.raises(hk.InputError, match=r"out of order|in the model.s order"):
            kle.field([0.0], given)


def test_a_map_of_another_place_gets_a_warning():
    with pytest.warns(hk.KLEWarning, match="its x is 115 where a cell's centre has 105"):
        found = hk.resample(GRID, as_map(VALUES).assign_coords(x=X + 10), GRID)
    np.testing.assert_array_equal(found, VALUES)


def test_a_mesh_takes_its_volumes_and_mask_by_name():
    centres = RNG.random((4, 2))
    backwards = xr.DataArray([4.0, 3.0, 2.0, 1.0], {"cell": [3, 2, 1, 0]})
    mesh = hk.Mesh(centres, backwards, backwards > 1)
    assert mesh.volumes.tolist() == [1, 2, 3, 4]
    assert mesh.mask.tolist() == [False, True, True, True]
    assert mesh.to_modflow(backwards).tolist() == [0, 2, 3, 4]
    with pytest.raises(hk.InputError, match="volumes is NaN"):
        hk.Mesh(centres, np.ma.masked_equal([1, 2, 3, 4], 2))


@pytest.mark.parametrize("grid", [hk.Grid((2,)), hk.Mesh([0.0, 1.0])])
def test_unpack_keeps_what_is_masked_and_finds_the_cells(grid):
    np.testing.assert_array_equal(grid.unpack([np.ma.masked_equal([1, 2], 2)]), [[1, np.nan]])
    assert grid.unpack(xr.DataArray([[1, 2], [3, 4]], dims=("cell", "sample"))).tolist() == [[1, 3], [2, 4]]


def test_coefficients_are_found_along_the_dimension_mode():
    xi = RNG.normal(size=(3, 3))
    np.testing.assert_allclose(
        kriged().field(xr.DataArray(xi.T, dims=("mode", "sample"))), kriged().field(xi)
    )


def test_what_lies_under_a_mask_never_comes_out(tmp_path):
    masked = np.ma.masked_equal([0.2, 0.3], 0.3)
    scores = hk.NormalScore([0.1, 0.2, 0.4], bounds=(0, np.inf))
    results = checked_results(
        {"xarray": xr.DataArray(masked), "pandas": pd.Series([0.2, pd.NA], dtype="Float64")}
    )
    for found in (scores.to_gaussian(masked), scores.to_field(masked), *results.values()):
        assert np.isnan(found).tolist() == [False, True]
    with pytest.raises(hk.InputError, match="masked"):
        hk.export(tmp_path / "k.ref", hk.Grid((2,)), [masked, masked])


def test_inactive_cells_may_be_masked():
    grid = hk.Grid((3,), mask=[True, False, True])
    found = grid.to_modflow(np.ma.array([4, 5, 6], mask=~grid.mask))
    assert found.dtype == int
    assert found.tolist() == [[[4, 0, 6]]]
