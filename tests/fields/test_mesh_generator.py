"""The field at scattered centres, as a linear map, against the dense matrix."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import hpc_kle as hk
from hpc_kle.fields import whole
from hpc_kle.fields.on_mesh import choice, sequential
from hpc_kle.fields.on_mesh.choice import MeshGenerator
from hpc_kle.fields.on_mesh.lattice import Lattice
from hpc_kle.fields.on_mesh.separable import SeparableField, separable_places
from hpc_kle.fields.on_mesh.term import Term, TermField
from hpc_kle.model import Model
from scaling.speed.meshes import layered, quadtree, radial

pytestmark = pytest.mark.filterwarnings("error")
INF = np.inf


def cloud(count, ndim):
    return np.random.default_rng(1).random((count, ndim))


def boxes(*shape):
    return np.indices(shape).reshape(len(shape), -1).T + 0.5


def dense(kernel, centres, cells):
    """Columns of the covariance. Cells with one centre share all but the nugget."""
    lags = [x[:, None] - x[cells] for x in centres.T]
    return kernel.evaluate(lags) + kernel.nugget * (np.arange(len(centres))[:, None] == cells)


def linear_map(field):
    return np.array([field(np.eye(1, field.draws, k)[0]) for k in range(field.draws)]).T


def drawn_columns(generator, vectors):
    """The draws' covariance times some columns. The first test shows that each term reports it truly."""
    cells = np.arange(len(vectors))
    return (
        sum(field.covariance(cells, vectors) for field in generator._fields) + generator._nugget**2 * vectors
    )


def units(count, cells):
    return (np.arange(count)[:, None] == cells).astype(float)


@pytest.mark.parametrize("start", ["head", "head with data", "lattice", "layered lattice"])
def test_a_term_reports_the_covariance_of_its_linear_map(start):
    centres = np.vstack([cloud(300, 2), cloud(5, 2)])
    kernel = hk.Matern((0.3, 0.2), angle=20, variance=3)
    if start == "layered lattice":
        centres[:, 1] = np.rint(5 * centres[:, 1])
        kernel = hk.Matern((0.15, 1.5), variance=3)
    term = Term(kernel, centres)
    first = Lattice.fitted(kernel, term.metric, term.places, 6000, 1e-3, 1e-10) if "lattice" in start else 60
    field = TermField(term, first, 20, np.arange(9) if "data" in start else None)
    matrix = linear_map(field)
    cells = np.arange(len(centres))
    assert np.abs(matrix @ matrix.T - field.covariance(cells, np.eye(len(cells)))).max() < 1e-11
    assert np.abs(matrix @ matrix.T - dense(kernel, centres, cells)).max() < 3 * 5e-3
    assert np.array_equal(matrix[:5], matrix[-5:])


@pytest.mark.parametrize(
    ("centres", "kernel"),
    [
        (cloud(80, 1), hk.Exponential(0.2)),
        (cloud(80, 2), hk.SeparableExponential((0.5, 0.1), angle=30, variance=2)),
        (boxes(9, 8), hk.SeparableExponential((3, 5), angle=45)),
        (boxes(5, 4, 3), hk.Custom(lambda h: np.exp(-np.abs(h / [3, 1, INF]).sum(axis=1)))),
        (cloud(40, 3), hk.SeparableExponential((0.3, 40, 0.001))),
    ],
)
def test_a_separable_exponential_is_exact(centres, kernel):
    term = Term(kernel, centres)
    cells = np.arange(len(centres))
    field = SeparableField(term, separable_places(term))
    matrix = linear_map(field)
    exact = dense(kernel, centres, cells)
    assert np.abs(matrix @ matrix.T - exact).max() < 1e-12
    assert np.abs(field.covariance(cells, np.eye(len(cells))) - exact).max() < 1e-12


@pytest.mark.parametrize(
    "kernel",
    [
        hk.Spherical(0.4, nugget=0.3),
        hk.SquaredExponential(30.0),
        hk.Exponential((INF, INF)),
        hk.Exponential(1.0, variance=0, nugget=2),
        hk.Exponential((INF, 0.1), angle=30) + hk.Custom(lambda h: np.cos(9 * h[:, 0]), nugget=0.1),
    ],
    ids=repr,
)
@pytest.mark.parametrize("count", [1, 2, 90])
def test_a_small_mesh_is_exact(kernel, count):
    centres = np.vstack([cloud(count, 2), cloud(count // 2, 2)]) + 5e6
    generator = MeshGenerator(centres, kernel)
    cells = np.arange(len(centres))
    matrix = linear_map(generator)
    exact = dense(kernel, centres, cells) / kernel([0, 0])
    assert np.abs(matrix @ matrix.T - exact).max() <= generator.error + 1e-13 <= 1e-6
    assert np.allclose(generator.covariance(exact[0]), matrix @ (matrix.T @ exact[0]), rtol=0, atol=1e-11)


THIN = cloud(3000, 2) * [1e4, 40] @ [[0.8, 0.6], [-0.6, 0.8]] + 5e6
LARGE = {
    "quadtree": (quadtree(4000)[0], hk.Exponential(0.1)),
    "radial, far beyond the box": (radial(3000)[0], hk.Matern(5, nu=0.7)),
    "far below a cell": (cloud(3000, 2), hk.Exponential(0.002)),
    "very smooth": (cloud(3000, 2), hk.SquaredExponential((0.2, 0.02), angle=60)),
    "a sum": (cloud(3000, 2), hk.Spherical(0.3, nugget=0.2) + hk.Spherical((INF, 0.1), angle=30)),
    "long and thin": (THIN, hk.Exponential(300)),
    "a line": (cloud(3000, 1), hk.Spherical(0.1)),
    "layered": (layered(400)[0], hk.Exponential((0.3, 0.3, 0.03))),
    "solid": (cloud(3000, 3), hk.Exponential(10)),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_larger_mesh_keeps_the_promise_and_knows_its_error(name):
    centres, kernel = LARGE[name]
    generator = MeshGenerator(centres, kernel)
    smallest = np.concatenate([field.term.levels[-1].cells[:8] for field in generator._fields])
    cells = np.union1d(np.arange(0, len(centres), 67), smallest)
    errors = drawn_columns(generator, units(len(centres), cells)) - dense(kernel, centres, cells)
    promise = 5e-3 if centres.shape[1] == 3 else 1e-3
    assert np.abs(errors).max() / generator.variance <= 1.25 * generator.error <= promise


@pytest.mark.parametrize(
    ("shape", "kernel", "most"),
    [
        ((36, 44), hk.RationalQuadratic((10, 6)), 1e-6),
        ((52, 52), hk.Matern(20, nu=2.5), 1e-3),
        ((52, 52), hk.SquaredExponential(2), 1e-3),
    ],
    ids=repr,
)
def test_kriging_from_logs_does_not_magnify_the_error(shape, kernel, most, monkeypatch):
    centres = boxes(*shape)
    data = np.flatnonzero(np.isin(centres[:, 0], (5.5, 20.5, 33.5)) & (centres[:, 1] < 40))
    cells = np.flatnonzero(np.isin(centres[:, 0], (4.5, 5.5, 12.5)) & (centres[:, 1] > 36))
    across = dense(kernel, centres, data)
    weights = np.linalg.solve(across[data], across.T).T
    exact = dense(kernel, centres, cells) - across @ weights[cells].T
    monkeypatch.setattr(whole, "_MOST_DENSE", 0)
    wells = hk.Data(centres[data], np.zeros(len(data)))
    whole_field = whole.WholeField(Model.checked(hk.Mesh(centres), kernel, data=wells))
    (generator,) = whole_field._set_up.generators
    drawn = drawn_columns(
        generator, units(len(centres), cells) - units(len(centres), data) @ weights[cells].T
    )
    assert (weights**2).sum(axis=1).max() > 1e3
    assert np.abs(drawn - weights @ drawn[data] - exact).max() <= most
    assert whole_field.error <= most


@pytest.mark.parametrize("length", [9.0, 900.0], ids=["lattice", "head"])
def test_round_off_and_threads_leave_a_field_as_it_is(length):
    """Equal cells are all ties, and the sum is written the other way round."""
    centres = boxes(54, 50)
    terms = [hk.Exponential(length), hk.Spherical((INF, 7))]
    first = MeshGenerator(centres, sum(terms))
    with threadpool_limits(2):
        nudges = 1 + 1e-15 * cloud(len(centres), 2)
        second = MeshGenerator(centres * nudges, sum(reversed(terms)))
    noise = np.random.default_rng(0).standard_normal(first.draws)
    assert np.abs(first(noise.copy()) - second(noise)).max() < 1e-9


def test_it_refines_until_the_error_is_small(monkeypatch):
    monkeypatch.setattr(choice, "_LATTICES", ((1, 3), (1, 24)))
    generator = MeshGenerator(cloud(2600, 2), hk.Spherical(0.3))
    assert generator.error < 1e-3
    assert generator._fields[0]._neighbours == 24


def test_it_warns_with_the_figure_if_nothing_accurate_fits(monkeypatch):
    monkeypatch.setattr(sequential, "_STAGE", 1)
    monkeypatch.setattr(sequential, "most_entries", lambda cells: 500_000)
    monkeypatch.setattr(choice, "_LATTICES", ((1, 2),))
    kle = hk.solve(hk.Mesh(cloud(2600, 2)), hk.Spherical(0.3), 1)
    with pytest.warns(hk.KLEWarning, match="above the usual 0.001") as caught:
        assert kle.tail_error > 1e-3
    assert f"{kle.tail_error:.1e}" in str(caught[0].message)


def test_it_warns_if_kriging_magnifies_round_off(monkeypatch):
    monkeypatch.setattr(whole, "_MOST_DENSE", 0)
    centres = boxes(36, 48)
    data = np.flatnonzero(np.isin(centres[:, 0], (5.5, 20.5, 33.5)) & (centres[:, 1] < 40))
    wells = hk.Data(centres[data], np.zeros(len(data)))
    kle = hk.solve(hk.Mesh(centres), hk.SquaredExponential((15, 3)), 1, data=wells)
    with pytest.warns(hk.KLEWarning, match="kriging weights magnify"):
        assert 1e-6 < kle.tail_error < 1e-3
    assert kle._whole._set_up.generators[0].error < 1e-6


def test_an_indefinite_kernel_is_refused():
    with pytest.raises(hk.InputError, match="indefinite"):
        MeshGenerator(cloud(200, 2), hk.Custom(lambda h: 1.0 * (np.hypot(*h.T) < 0.3)))


@pytest.mark.parametrize(
    ("shape", "kernel", "values"),
    [
        ((9, 7), hk.Matern(4, nugget=0.1), [-0.656912027, 0.451132882, 0.725328518]),
        ((54, 50), hk.Exponential(9), [1.320600064, -0.40876058, -0.440232719]),
        ((54, 50), hk.Exponential(900), [0.023826821, 0.264690382, -0.008004454]),
        ((54, 50), hk.SeparableExponential(9), [0.486013264, -0.171531675, 0.880649339]),
    ],
    ids=["dense", "lattice", "head", "separable"],
)
def test_fields_stay_as_they_were_first_drawn(shape, kernel, values):
    """Users' seeds depend on this, so the recorded values must never be changed."""
    generator = MeshGenerator(boxes(*shape), kernel)
    field = generator(np.sin(np.arange(generator.draws) ** 2.0))
    assert field[[0, 31, -2]] == pytest.approx(values, abs=1e-8)
