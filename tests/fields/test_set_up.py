"""The fast paths of a tail's set-up, each against a slow one, and the display of its progress."""

import pickle
import time
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.cli import main
from hpc_kle.fields.kriging import magnified
from hpc_kle.fields.on_grid import choice, embedding
from hpc_kle.fields.on_grid.choice import GridGenerators
from hpc_kle.fields.on_grid.embedding import DENSE, FOURIER, SPLIT, Axis
from hpc_kle.fields.on_mesh import sequential
from hpc_kle.fields.whole import WholeField
from hpc_kle.model import Model
from hpc_kle.operator.assembly import covariance
from hpc_kle.operator.toeplitz import lags
from hpc_kle.runtime import progress

pytestmark = pytest.mark.filterwarnings("error")
AXES = {"f": Axis(FOURIER, 6, 80), "d": Axis(DENSE, 3), "s": Axis(SPLIT, 18, 72, 54), "1": Axis(DENSE, 1)}


def wells(cells, count):
    points = np.random.default_rng(0).permutation(cells.points()[cells.mask])[:count]
    return hk.Data(points, np.zeros(count))


@pytest.mark.parametrize(
    "kinds", ["ff", "fs", "sf", "ss", "ds", "sd", "fff", "fdf", "dfs", "sfd", "1fs", "f1d"]
)
@pytest.mark.parametrize("tilted", [False, True], ids=["turned in plan", "tilted"])
def test_an_embedding_from_half_of_the_lines_has_the_kernel_as_its_covariance(kinds, tilted, monkeypatch):
    monkeypatch.setattr(embedding, "_BATCH", 20_000)
    monkeypatch.setattr(lags, "_CACHED", 5000)
    monkeypatch.setattr(choice, "_MANY_LAGS", 0)
    axes = [AXES[kind] for kind in kinds]
    grid = hk.Grid([axis.cells for axis in axes], spacing=1)
    lengths = (2.5, 1.5, 2)[: grid.ndim]
    kernel = hk.Exponential(lengths, angle=30, variance=2, nugget=0.1)
    if tilted:
        kernel += hk.Matern(lengths, 2.5, angle=(-20, 35, 10) if grid.ndim == 3 else -20)
    found = GridGenerators(grid, kernel)._embedding(axes)
    points = np.argwhere(grid.mask)
    for cell in (0, grid.n_active // 3, grid.n_active - 1):
        column = found.covariance(np.eye(1, grid.n_active, cell)[0])
        assert np.abs(column - kernel(points - points[cell]) / kernel([0] * grid.ndim)).max() <= found.error

    # A user's kernel is tabulated beforehand. Its table is first halved, and then left whole.
    own = hk.Custom(lambda h: kernel.evaluate(list(h.T)), nugget=kernel.nugget)
    noise = np.random.default_rng(0).normal(size=found.draws)
    for many, most in ((0, 1e-8), (np.inf, 1e-6)):
        monkeypatch.setattr(choice, "_MANY_LAGS", many)
        expected = GridGenerators(grid, own)._embedding(axes)(noise.copy())
        np.testing.assert_allclose(found(noise.copy()), expected, rtol=0, atol=most)


@pytest.mark.parametrize(
    ("kernel", "even"),
    [
        (hk.Exponential(2, angle=30), [True, True, True]),
        (hk.Exponential((2, 1, 3), angle=90), [True, True, True]),
        (hk.SeparableExponential(2, angle=30), [False, False, True]),
        (hk.Spherical((np.inf, 4, 3), angle=(0, 0, 30)), [True, False, False]),
        (hk.Matern((2, 1, 3), angle=30) * hk.Matern((2, 1, 3), angle=(0, 20, 0)), [False, False, False]),
    ],
    ids=repr,
)
def test_the_even_axes_are_those_that_a_mirror_leaves_alone(kernel, even):
    h = np.random.default_rng(0).normal(size=(50, 3))
    mirrored = [np.allclose(kernel(h), kernel(h * signs), atol=1e-14) for signs in 1 - 2 * np.eye(3)]
    assert lags.even_axes(kernel, 3).tolist() == mirrored == even


@pytest.mark.parametrize(
    ("ndim", "kernel"),
    [
        (1, hk.Exponential(0.3, variance=3, nugget=1)),
        (2, hk.Spherical((0.5, 0.2), angle=25)),
        (2, hk.SeparableExponential((0.5, 0.2), angle=25)),
        (2, hk.Exponential(0.3) * hk.SquaredExponential((np.inf, 1))),
        (3, hk.Matern((0.2, 0.1, np.inf), 2.5, angle=(10, 20, 30))),
        (3, hk.SquaredExponential((0.3, 0.2, 0.1), angle=40)),
    ],
    ids=repr,
)
def test_a_block_has_the_weights_and_the_variance_of_simple_kriging(ndim, kernel):
    points = np.random.default_rng(0).random((250, ndim))
    matrix = kernel.evaluate([x[:, None] - x for x in points.T])
    triangle = partial(sequential.quick_triangle(kernel, ndim), points)
    np.testing.assert_allclose(np.tril(triangle()), np.tril(matrix), rtol=0, atol=1e-14)

    matrix += 1e-4 * matrix[0, 0] * np.eye(250)
    weights = np.linalg.solve(matrix[:230, :230], matrix[:230, 230:]).T
    root = np.linalg.cholesky(matrix[230:, 230:] - weights @ matrix[:230, 230:])
    found = sequential.conditional(kernel, triangle, 20, 1e-4)
    np.testing.assert_allclose(found, np.hstack([weights, root]), rtol=0, atol=1e-9)


@pytest.mark.parametrize("count", [1, 5])
def test_a_sweep_is_the_product_of_its_blocks(count, monkeypatch):
    monkeypatch.setattr(sequential, "_STAGE", 40)
    rng = np.random.default_rng(0)
    blocks = []
    whole = np.eye(30)
    for start, stop in [(0, 4), (4, 5), (5, 12), (12, 14), (14, 21), (21, 30)]:
        members = np.append(rng.permutation(start)[:6], np.arange(start, stop))
        blocks.append((members, rng.normal(size=(stop - start, len(members)))))
        whole[start:stop] = blocks[-1][1] @ whole[members]
    sweep = sequential.Sweep(blocks, 30)
    columns = rng.normal(size=(30, count)) * (np.arange(30) < 20)[:, None]
    for multiply, matrix in ((sweep.multiply, whole), (sweep.multiply_transposed, whole.T)):
        multiply(found := columns.copy())
        np.testing.assert_allclose(found, matrix @ columns, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("cells", "kernel", "kriging"),
    [
        (hk.Grid((50, 40)), hk.Exponential((2, 1.5), angle=20), "simple"),
        (hk.Grid((50, 40)), hk.Exponential(2), "ordinary"),
        (hk.Mesh(np.random.default_rng(0).random((2600, 2))), hk.Spherical(0.3), "simple"),
    ],
    ids=["grid", "grid with a trend", "mesh"],
)
def test_the_error_holds_where_small_weights_spare_the_search(cells, kernel, kriging, monkeypatch):
    model = Model.checked(cells, kernel, data=wells(cells, 20), kriging=kriging)
    whole = WholeField(model)
    searches = []
    probes = magnified.probes
    monkeypatch.setattr(magnified, "probes", lambda n, size: searches.append(size) or probes(n, size))
    assert whole.error <= whole._set_up.promise and cells.n_active not in searches

    matrix = whole._conditioned
    variance = np.maximum(matrix.prior.diagonal(), matrix.trend_variance)
    drawn = partial(whole._drawn_covariance, whole._set_up.generators)
    searched = magnified.Magnifier(matrix, variance).error(1e-30, drawn, 0.0)
    assert cells.n_active in searches
    assert searched / 1.25 <= whole.error


def test_small_weights_do_not_hide_an_error_that_kriging_magnifies():
    grid = hk.Grid((12, 10))
    matrix = covariance(Model.checked(grid, hk.Exponential(0.5), data=wells(grid, 20)))
    prior = matrix.prior.entries(np.arange(120), np.arange(120))
    signs = np.where(np.isin(np.arange(120), matrix.kriging.cells), -1, 1)
    wrong = prior + 4e-7 * np.outer(signs, signs)  # The cells err one way, and the data the other.
    assert magnified.Magnifier(matrix, np.ones(120)).error(4e-7, wrong.dot, 1e-6) > 1.5e-6


def test_a_datum_beside_the_cell_with_the_largest_weights_does_not_hide_the_error():
    grid = hk.Grid((30, 24, 5))
    data = hk.Data(
        np.array([[6.5, 13.5, 0.5], [5.5, 17.5, 3.5], [9.5, 12.5, 2.5]]) / grid.shape, [0] * 3, 0.1
    )
    kernel = hk.PoweredExponential((0.545, 0.287, 0.363), 1.4, angle=20)
    whole = WholeField(Model.checked(grid, kernel, data=data, kriging="ordinary"))
    assert whole.error > 1.2 * whole._set_up.generators[0].error


def test_the_listener_of_a_solve_hears_of_the_tail():
    heard = []
    mesh = hk.Mesh(np.random.default_rng(0).random((2600, 2)))
    kle = hk.solve(mesh, hk.Exponential(0.1), 2, tol=1e-2, progress=lambda *news: heard.append(news))
    heard.clear()
    kle.truncate(1).tail(1)
    assert heard[0] == ("setting up the tail", 0, 0)
    assert heard[-1] == ("setting up the tail: measuring the error", 0, 0)
    shares = [int(stage.split()[-1][:-1]) for stage, *_ in heard if stage.endswith("%")]
    assert shares == sorted(set(shares)) and shares[0] == 0 and 90 < shares[-1] < 100
    assert pickle.loads(pickle.dumps(kle))._whole.progress is False


@pytest.mark.parametrize("command", ["sample -n 1 --tail -o fields.h5", "pest -n 2 -o pest"])
def test_the_command_line_shows_a_long_set_up(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "LINE_GAP", 0.01)
    embed = embedding.Embedding.__init__
    monkeypatch.setattr(embedding.Embedding, "__init__", lambda *given: time.sleep(0.3) or embed(*given))
    kle = hk.solve(hk.Grid((6, 5)), hk.Exponential(0.1), 2)
    kle.save("kle.h5")
    kle.tail(1)
    assert capsys.readouterr() == ("", "")
    result = CliRunner().invoke(main, [*command.split(), "kle.h5"], catch_exceptions=False)
    assert "s: setting up the tail: embedding in 120 points" in result.stderr
