"""Every part of the model changes the case id, reaches a worker and survives a file."""

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.expansion import model_of
from hpc_kle.model import PARTS, Model

X, Y = np.indices((7, 6))
POINTS = [[0.1, 0.2], [0.8, 0.3], [0.3, 0.9], [0.6, 0.7]]
# Two values of each part. The first values together make the usual model.
VALUES = {
    "grid": (hk.Grid((7, 6)), hk.Grid((7, 6), mask=X + Y > 0)),
    "kernel": (hk.Exponential(0.3), hk.Custom(lambda h: np.exp(-np.abs(h).sum(axis=-1)))),
    "zones": (X // 4, Y // 3),
    "scale": (1.0 + X, 1.0 + Y),
    "data": (hk.Data(POINTS, [1, 2, 3, 5]), hk.Data(POINTS, [1, 2, 3, 5], error=0.5)),
    "kriging": ("simple", "ordinary"),
    "trend": (np.sin(X + Y), ["linear", np.sin(X + Y)]),
}
USUAL = {key: values[0] for key, values in VALUES.items()}
each_part = pytest.mark.parametrize("key", PARTS)


def changed(key):
    return USUAL | {key: VALUES[key][1]}


def whole_field(kle):
    return kle.sample(1, seed=1, tail=True)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """The usual model, and then one case for each part in which that part alone is changed."""
    job = {"case": {"modes": 4, "samples": 1, "seed": 1, "tail": True}}
    job["sweep"] = {"case": [USUAL, *map(changed, PARTS)]}
    return hk.open_store(hk.run(job, tmp_path_factory.mktemp("store"), quiet=True).store)


def test_each_part_changes_the_case_id(store):
    assert len({case.id for case in store}) == 1 + len(PARTS)


@each_part
def test_each_part_reaches_the_worker(store, key):
    from_worker = store[1 + list(PARTS).index(key)].samples()
    np.testing.assert_allclose(from_worker, whole_field(hk.solve(modes=4, **changed(key))), atol=1e-9)
    assert np.nanmax(np.abs(from_worker - store[0].samples())) > 1e-3


@each_part
def test_each_part_survives_a_file(key, tmp_path):
    kle = hk.solve(modes=4, **changed(key))
    kle.save(tmp_path / "kle.h5")
    loaded = hk.load(tmp_path / "kle.h5")
    assert [part.key for part, _ in model_of(loaded).parts()] == [
        part.key for part, _ in model_of(kle).parts()
    ]
    np.testing.assert_allclose(whole_field(loaded), whole_field(kle), atol=1e-12)


def test_the_size_of_a_model_counts_each_array_on_the_cells():
    sizes = {part.key: part.size(value) for part, value in Model.checked(**USUAL).parts()}
    assert (sizes["scale"], sizes["zones"], sizes["data"]) == (8 * 42, 42, 4 * (8 * 4 + 1))


def test_zones_and_the_scale_can_be_read_back():
    kle = hk.solve(modes=2, **changed("grid"))
    plain = hk.solve(USUAL["grid"], USUAL["kernel"], 2)
    for name in ("zones", "scale"):
        np.testing.assert_array_equal(getattr(kle, name), np.where(kle.grid.mask, USUAL[name], np.nan))
        assert getattr(plain, name) is None


def test_a_field_takes_its_tail():
    kle = hk.solve(modes=4, **USUAL)
    xi = kle.coefficients(3, seed=2)
    tails = kle.tail(3, seed=2)
    expected = kle.sample(3, seed=2, mean=0.5, log=10, tail=True)
    np.testing.assert_allclose(kle.field(xi, 0.5, log=10, tail=tails), expected, rtol=1e-11)
    np.testing.assert_allclose(kle.field(xi, 0.5, log=10, tail=tails[1])[1], expected[1], rtol=1e-11)
    with pytest.raises(hk.InputError, match="Give one tail"):
        kle.field(xi, tail=tails[:2])


def test_each_centre_is_located_in_its_own_cell():
    grid = hk.Grid((4, 3, 2), spacing=(2, 3, 5), origin=(10, 20, -5), rotation=90)
    np.testing.assert_allclose(grid.points()[1, 0, 1], (8.5, 23, 2.5))
    assert grid.locate(grid.points().reshape(-1, 3)).tolist() == list(range(24))
    assert grid.locate([[11, 21, 0], [np.nan, 21, 0]]).tolist() == [-1, -1]
