"""Universal kriging and external drift, against the textbook system and GSTools."""

import pickle
import warnings

import gstools
import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle import modes
from hpc_kle.cli import main
from hpc_kle.expansion import model_of, modes_of
from hpc_kle.fields.kriging.magnified import Magnifier
from hpc_kle.model import Model
from hpc_kle.operator import conditioned
from hpc_kle.operator.assembly import covariance
from hpc_kle.trend import Terms, Trend
from tests.oracle import (
    cell_centres,
    check_pairs,
    lopsided,
    prior_matrix,
    tail_covariance,
    universal_kriging,
    wells,
)

GRID = hk.Grid((13, 11), mask=lopsided((13, 11)))
KERNEL = hk.Exponential(0.3, variance=1.7)
X, Y = np.indices(GRID.shape)
ZONES = 3 + 2 * (X // 5)
HEIGHT = np.sin(X / 3) + Y**2 / 50
DATA = wells(GRID, 18, [0, 0, 0.3] * 6)
ONE = np.ones(GRID.shape)
IN_ZONE = [label == ZONES for label in (3, 5, 7)]
# Arguments of `solve`, and functions that span their trend.
TRENDS = {
    "linear": ({"trend": "linear"}, [ONE, X, Y]),
    "array alone": ({"trend": HEIGHT}, [HEIGHT]),
    "external drift": ({"trend": ["constant", HEIGHT]}, [ONE, HEIGHT]),
    "ordinary and an array": ({"trend": HEIGHT.tolist(), "kriging": "ordinary"}, [ONE, HEIGHT]),
    "zones": ({"trend": "zones", "zones": ZONES}, IN_ZONE),
    "everything": (
        {"trend": [HEIGHT, "Zones", "linear"], "zones": ZONES, "scale": 1 + X / 9},
        [*IN_ZONE, X, Y, HEIGHT],
    ),
}


def cells_of(grid, data):
    return np.searchsorted(np.flatnonzero(grid.mask), grid.locate(data.points))


def dense(grid, kernel, data, options, functions):
    prior = prior_matrix(grid, kernel, options.get("scale"), options.get("zones"))
    return universal_kriging(prior, cells_of(grid, data), data.error, [f[grid.mask] for f in functions])


def estimate(kle, *arguments, **options):
    return kle.field(np.zeros(kle.n_modes), *arguments, **options)


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("name", TRENDS)
def test_modes_mean_and_variance_are_those_of_the_textbook(name, stored, monkeypatch):
    monkeypatch.setattr(conditioned, "_MOST_STORED", 2**25 * stored)
    monkeypatch.setattr(conditioned, "_BATCH", 2 * GRID.n_active)
    options, _ = TRENDS[name]
    kle = hk.solve(GRID, KERNEL, 9, data=DATA, **options)
    weights, matrix = dense(GRID, KERNEL, DATA, *TRENDS[name])
    check_pairs(matrix, kle.eigenvalues, kle.eigenvectors.T)
    np.testing.assert_allclose(kle.variance(tail=True)[GRID.mask], matrix.diagonal(), atol=1e-11)
    np.testing.assert_allclose(kle.trace, matrix.trace(), rtol=1e-11)
    mean = np.cos(Y / 4)[GRID.mask]
    expected = mean + weights @ (DATA.values - mean[cells_of(GRID, DATA)])
    np.testing.assert_allclose(estimate(kle, GRID.unpack(mean))[GRID.mask], expected, atol=1e-11)
    some = np.arange(0, GRID.n_active, 7)
    entries = covariance(model_of(kle)).entries(some, some + 1)
    np.testing.assert_allclose(entries, matrix[np.ix_(some, some + 1)], atol=1e-11)


@pytest.mark.parametrize("name", ["array alone", "everything"])
def test_whole_fields_have_the_uncertainty_of_the_trend(name):
    kle = hk.solve(GRID, KERNEL, 3, data=DATA, **TRENDS[name][0])
    np.testing.assert_allclose(tail_covariance(kle), dense(GRID, KERNEL, DATA, *TRENDS[name])[1], atol=1e-5)
    exact = DATA.error == 0
    at_wells = kle.sample(2, seed=1, tail=True).reshape(2, -1)[:, GRID.locate(DATA.points[exact])]
    np.testing.assert_allclose(at_wells, [DATA.values[exact]] * 2, atol=1e-12)


def test_the_error_of_a_tail_is_measured_through_the_trend():
    options, functions = TRENDS["everything"]
    matrix = covariance(Model.checked(GRID, KERNEL, data=DATA, **options))
    prior = prior_matrix(GRID, KERNEL, options["scale"], ZONES)
    weights = dense(GRID, KERNEL, DATA, options, functions)[0]
    variance = np.maximum(prior.diagonal(), matrix.diagonal())
    error = 1e-6 * np.eye(GRID.n_active)
    conditioning = np.eye(GRID.n_active)
    conditioning[:, cells_of(GRID, DATA)] -= weights
    largest = np.abs(conditioning @ error @ conditioning.T / np.sqrt(np.outer(variance, variance))).max()
    found = Magnifier(matrix, variance).error(1e-15, lambda vector: (prior + error) @ vector, 0.0)
    assert largest <= found <= 1.3 * largest


@pytest.mark.parametrize("external", [False, True])
def test_gstools_agrees(external):
    centres = cell_centres(GRID)
    cells = cells_of(GRID, DATA)
    model = gstools.Exponential(dim=2, var=1.7, len_scale=0.3)
    height = HEIGHT[GRID.mask]
    if external:
        theirs = gstools.krige.ExtDrift(model, centres[cells].T, DATA.values, height[cells])
        mean, variance = theirs(centres.T, ext_drift=height)
    else:
        mean, variance = gstools.krige.Universal(model, centres[cells].T, DATA.values, "linear")(centres.T)
    trend = ["constant", HEIGHT] if external else "linear"
    kle = hk.solve(GRID, KERNEL, 2, data=hk.Data(DATA.points, DATA.values), trend=trend)
    np.testing.assert_allclose(estimate(kle)[GRID.mask], mean, atol=1e-9)
    np.testing.assert_allclose(kle.variance(tail=True)[GRID.mask], variance, atol=1e-9)


def test_a_mesh_takes_every_term(tmp_path):
    rng = np.random.default_rng(0)
    centres = rng.random((300, 2))
    volumes = rng.uniform(0.5, 2, 300)
    zones = centres[:, 0] > 0.6
    height = np.sin(5 * centres[:, 1])
    data = hk.Data(centres[:15], rng.normal(size=15), [0, 0, 0.2] * 5)
    mesh = hk.Mesh(centres, volumes)
    hk.solve(mesh, KERNEL, 6, data=data, zones=zones, trend=["zones", "linear", height]).save(
        tmp_path / "a.h5"
    )
    kle = hk.load(tmp_path / "a.h5")
    prior = KERNEL(centres[:, None] - centres) * (zones[:, None] == zones)
    weights, matrix = universal_kriging(prior, np.arange(15), data.error, [zones, ~zones, *centres.T, height])
    roots = np.sqrt(volumes / volumes.mean())
    check_pairs(matrix * np.outer(roots, roots), kle.eigenvalues, kle.eigenvectors.T * roots, 1e-6)
    np.testing.assert_allclose(estimate(kle), weights @ data.values, atol=1e-9)
    np.testing.assert_allclose(kle.variance(tail=True), matrix.diagonal(), atol=1e-9)


@pytest.mark.parametrize(
    ("kernel", "by_product"),
    [
        (hk.RationalQuadratic((10, 6), alpha=1), False),
        (hk.Exponential(200), False),
        (hk.Exponential(3), True),
    ],
)
def test_large_weights_do_not_magnify_the_error_of_a_product_on_a_mesh(kernel, by_product, monkeypatch):
    monkeypatch.setattr(conditioned, "_MOST_STORED", 0)
    centres = hk.Grid((56, 56), spacing=1).points()
    logs = hk.Data(centres[[10, 27, 44], 8:48].reshape(-1, 2), np.zeros(120))
    matrix = covariance(Model.checked(hk.Mesh(centres), kernel, data=logs))
    weights = matrix.kriging.unwhiten(np.random.default_rng(0).normal(size=(3, len(matrix.kriging.cells))))
    flat = centres.reshape(-1, 2)
    error = np.abs(matrix.spread(weights) - weights @ kernel(flat[matrix.kriging.cells, None] - flat)).max()
    assert error < 1e-5 and (error > 1e-9) == by_product


def test_the_coarse_route_takes_every_term(eager, monkeypatch, tmp_path):
    monkeypatch.setattr(modes, "_LEAST_COMPACT", 0)
    grid = hk.Grid((43, 39), mask=lopsided((43, 39)))
    kernel = hk.Matern(0.4, 3.5)
    x, y = np.indices(grid.shape)
    data = wells(grid, 12, [0, 0, 0.1] * 4)
    rough = np.random.default_rng(0).normal(size=grid.shape)
    options = {"zones": x > 20, "scale": 1 + x / 50, "trend": ["zones", "linear", rough]}
    kle = hk.solve(grid, kernel, 14, data=data, tol=1e-5, **options)
    assert kle.info.route.startswith("coarse") and isinstance(modes_of(kle), modes.CompactModes)
    kle.save(tmp_path / "compact.h5", compact=True)
    loaded = hk.load(tmp_path / "compact.h5")
    _, matrix = dense(grid, kernel, data, options, [x > 20, x <= 20, x, y, rough])
    check_pairs(matrix, loaded.eigenvalues, loaded.eigenvectors.T, 1e-5)
    np.testing.assert_allclose(loaded.trace, matrix.trace(), rtol=1e-4)
    np.testing.assert_allclose(loaded.variance(tail=True)[grid.mask], matrix.diagonal(), atol=1e-8)


@pytest.mark.parametrize("kind", ["grid", "mesh", "arrays"])
def test_map_coordinates_lose_nothing(kind):
    def results(origin):
        grid = hk.Grid((9, 8), spacing=0.25, origin=origin)  # these centres have no round-off
        points = grid.points()
        data = hk.Data(points.reshape(-1, 2)[[3, 11, 29, 40, 58, 70]], [1, 4, 2, 5, 3, 8])
        trend = ["constant", points[..., 0], points[..., 1]] if kind == "arrays" else "linear"
        kle = hk.solve(
            hk.Mesh(points) if kind == "mesh" else grid, KERNEL, 4, data=data, trend=trend, tol=1e-11
        )
        return estimate(kle), kle.variance(tail=True), kle.eigenvalues

    for far, near in zip(results((5e5, 5e6)), results((0, 0)), strict=True):
        np.testing.assert_allclose(far, near, atol=1e-10)


def test_a_coordinate_that_adds_nothing_is_left_out():
    flat = hk.Grid((6, 5, 1))
    layered = hk.Grid((6, 5, 2))
    assert Model.checked(flat, KERNEL, data=wells(flat, 5), trend="linear").terms.count == 3
    options = {"data": wells(layered, 12), "trend": ["linear", "zones"], "zones": [[[1, 2]]]}
    assert Model.checked(layered, KERNEL, **options).terms.count == 4


def test_bare_points_give_orthogonal_terms_that_span_the_trend():
    points = 5e6 + np.random.default_rng(0).random((9, 2))
    depth = np.arange(9.0)
    terms = Terms.at_points(Trend.checked(["linear", depth], 9), points).at()
    np.testing.assert_allclose(terms @ terms.T, 9 * np.eye(4), atol=1e-12)
    functions = np.vstack([points.T - 5e6, depth])
    np.testing.assert_allclose(functions @ terms.T @ terms / 9, functions, atol=1e-13)
    with pytest.raises(hk.InputError, match="each of the 9 data"):
        Trend.checked(depth[1:], 9)


def test_many_zones_cost_one_number_for_each_cell():
    grid = hk.Grid((40, 40))
    x, y = np.indices(grid.shape)
    options = {"data": hk.Data(grid.points()[::4, ::4].reshape(-1, 2), np.arange(100.0)), "trend": "zones"}
    model = Model.checked(grid, KERNEL, zones=x // 4 * 10 + y // 4, **options)
    matrix = covariance(model)
    matrix.diagonal()
    held = [value for each in (matrix, model.terms) for value in vars(each).values()]
    assert model.terms.count == 100
    assert sum(value.size for value in held if isinstance(value, np.ndarray)) <= 3 * grid.n_active


ON_A_LINE = hk.Data([[0.5, y] for y in (0.2, 0.4, 0.8, 0.9)], [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "lineer"}, "Did you mean 'linear'"),
        ({"trend": 2}, "trend is 2, but must be an array"),
        ({"trend": ["linear", None]}, r"trend\[1\] is None"),
        ({"trend": ["linear", HEIGHT.T]}, r"trend\[1\] has shape .* transpose"),
        ({"trend": np.where(X == 6, np.nan, X)}, "trend is NaN at the active cell"),
        ({"trend": "linear", "data": None}, "trend is linear, but there are no data"),
        ({"trend": "zones"}, "there are no zones"),
        ({"trend": "zones", "zones": ZONES, "data": ON_A_LINE}, "no datum in zone 3, 7"),
        ({"trend": "linear", "data": ON_A_LINE}, "'linear' in x from 'constant'"),
        ({"trend": "linear", "data": wells(GRID, 2)}, "3 unknown coefficients.* 2 places.*'linear' in y"),
        ({"trend": ["linear", 5e6 + X - Y / 3]}, r"trend\[1\] from 'constant' and 'linear' in x and"),
        ({"trend": ["zones", ZONES], "zones": ZONES}, r"trend\[1\] from 'zones'"),
        ({"trend": 0.1 * ONE, "kriging": "ordinary"}, "trend from 'constant'"),
        ({"trend": X < 2, "data": ON_A_LINE}, "trend is 0 at all the data"),
    ],
)
def test_unusable_trends_are_refused_by_name(options, message):
    with pytest.raises(hk.InputError, match=message):
        hk.solve(GRID, KERNEL, 2, **{"data": DATA} | options)


@pytest.mark.parametrize("case", ["no variance", "infinite length", "zones"])
def test_exact_data_that_are_redundant_but_for_the_trend_fix_it(case):
    grid = hk.Grid((6, 4), spacing=1)
    kernel = hk.Exponential((3, np.inf))
    x, y = np.indices(grid.shape)
    flat = np.array([0, 2, 9, 22])
    options = {"trend": "linear"}
    functions = [x >= 0, x, y]
    if case == "no variance":
        kernel = hk.Exponential(3)
        options["scale"] = 1.0 * (x > 2)
    elif case == "zones":
        flat = np.array([0, 1, 12, 14, 20])
        functions = [x > 2, x <= 2]
        options = {"trend": "zones", "zones": x > 2, "scale": 1.0 + y}
    data = hk.Data(grid.points().reshape(-1, 2)[flat], [6.0, 7.0, 5.0, 8.0, 6.5][: len(flat)])
    kle = hk.solve(grid, kernel, 2, data=data, **options)
    weights, matrix = dense(grid, kernel, data, options, functions)
    assert covariance(model_of(kle)).kriging.offset
    np.testing.assert_allclose(estimate(kle).ravel(), weights @ data.values, atol=1e-10)
    np.testing.assert_allclose(kle.variance(tail=True).ravel(), matrix.diagonal(), atol=1e-10)
    check_pairs(matrix, kle.eigenvalues, kle.eigenvectors.T)
    np.testing.assert_allclose(tail_covariance(kle), matrix, atol=1e-5)


def test_close_data_may_differ_where_a_term_does_but_not_otherwise():
    grid = hk.Grid(400)
    kernel = hk.SquaredExponential(0.3)
    flat = np.array([20, 150, 151, 152, 280, 390])
    rough = np.random.default_rng(1).normal(size=400)
    points = grid.points()[flat]
    values = np.sin(3 * points[:, 0]) + 2 * rough[flat]
    kle = hk.solve(grid, kernel, 2, data=hk.Data(points, values), trend=["constant", rough])
    np.testing.assert_allclose(estimate(kle), np.sin(3 * grid.points()[:, 0]) + 2 * rough, atol=0.3)
    with pytest.warns(hk.KLEWarning, match="cannot all be honoured"):
        estimate(hk.solve(grid, kernel, 2, data=hk.Data(points, values), trend="linear"))


def test_one_constant_for_zones_that_differ_is_kept_with_a_warning():
    zones = 1 + (X > 6)
    data = hk.Data(DATA.points, np.where(zones.ravel()[GRID.locate(DATA.points)] == 1, -3.0, -7.0))
    options = {"data": data, "zones": zones}
    kle = hk.solve(GRID, KERNEL, 2, kriging="ordinary", **options)
    with pytest.warns(hk.KLEWarning, match='average -3 in zone 1 and -7 in zone 2.*trend="zones"'):
        field = estimate(kle)
    np.testing.assert_allclose(field[GRID.mask], dense(GRID, KERNEL, data, options, [ONE])[0] @ data.values)
    levels = np.where(GRID.mask, np.where(zones == 1, -3.0, -7.0), np.nan)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(estimate(kle, levels + 1), levels)
        np.testing.assert_allclose(estimate(hk.solve(GRID, KERNEL, 2, trend="zones", **options)), levels)


def test_the_constant_alone_is_ordinary_kriging_in_files_and_older_pickles(tmp_path):
    contents = []
    for name, options in enumerate([{"trend": ["constant"]}, {"kriging": "ordinary"}, {"trend": "linear"}]):
        (kle := hk.solve(GRID, KERNEL, 2, data=DATA, **options)).save(tmp_path / f"{name}.h5")
        with h5py.File(tmp_path / f"{name}.h5") as file:
            contents.append((file.attrs["format_version"], {*file, *file.attrs}, repr(kle), kle.trace))
    assert contents[0] == contents[1] and [each[0] for each in contents] == [2, 2, 3]
    assert "universal kriging of 18 data with the trend linear" in repr(kle)
    old = Model.checked(GRID, KERNEL, data=DATA, kriging="ordinary")
    del vars(old)["trend"]
    assert pickle.loads(pickle.dumps(old)).terms.count == 1


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("mask.npy", GRID.mask)
    np.save("height.npy", HEIGHT)
    np.savetxt(
        "wells.csv", np.column_stack([DATA.points, DATA.values]), delimiter=",", header="x,y,v", comments=""
    )
    return {"mask": "mask.npy", "kernel": "exponential", "length": 0.3, "variance": 1.7, "modes": 3}


def test_a_job_sweeps_trends_whose_terms_may_be_files(files):
    trends = [False, "constant", "linear", ["linear", "height.npy"], ["constant", HEIGHT]]
    cases = [{"data": "wells.csv", "trend": trend} for trend in trends]
    same = [{"data": "wells.csv", "kriging": "ordinary"}, {"data": "wells.csv", "trend": [HEIGHT, "linear"]}]
    job = {"case": files, "sweep": {"case": [*cases, *same, {"data": False, "trend": "linear"}]}}
    store = hk.open_store(hk.run(job, "store", quiet=True).store)
    assert len(store) == 6 and store[3].params["trend"] == ["linear", "height.npy"]
    data = hk.Data(DATA.points, DATA.values)
    for case, trend in zip(store, [None, *trends[1:3], ["linear", HEIGHT], trends[4]], strict=False):
        expected = hk.solve(GRID, KERNEL, 3, data=data, trend=trend)
        np.testing.assert_allclose(estimate(case.load()), estimate(expected), atol=1e-11)
        np.testing.assert_allclose(case.eigenvalues, expected.eigenvalues, rtol=1e-9)


@pytest.mark.parametrize(
    ("trend", "message"),
    [("lineer", "Did you mean 'linear'"), (["constant", "mask.npy"], "term mask.npy from 'constant'")],
)
def test_a_job_refuses_a_trend_before_it_runs(files, trend, message):
    with pytest.raises(hk.InputError, match=message):
        hk.run({"case": files | {"data": "wells.csv", "trend": trend}}, "store", quiet=True)


def test_the_flag_takes_names_and_files(files):
    words = [word for key, value in files.items() for word in (f"--{key}", str(value))]
    words += ["--data", "wells.csv", "--trend", "linear", "--trend", "height.npy", "-o", "kle.h5"]
    result = CliRunner().invoke(main, ["solve", *words], catch_exceptions=False)
    assert "universal kriging with the trend linear + height.npy" in result.output
    weights, _ = dense(GRID, KERNEL, hk.Data(DATA.points, DATA.values), {}, [ONE, X, Y, HEIGHT])
    np.testing.assert_allclose(estimate(hk.load("kle.h5"))[GRID.mask], weights @ DATA.values, atol=1e-11)
