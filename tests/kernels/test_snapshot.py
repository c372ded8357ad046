"""An expansion keeps the kernel that it was solved with."""

import pickle
from functools import partial

import gstools
import numpy as np
import pytest

import hpc_kle as hk

GRID = hk.Grid((12, 9))
DATA = hk.Data([[0.2, 0.3], [0.7, 0.6]], [1.0, -0.5])
SETTINGS = {"variance": 1.0}


def decay(h, settings):
    return settings["variance"] * np.exp(-np.linalg.norm(h, axis=-1) / 0.2)


def from_global(h):
    return decay(h, SETTINGS)


class Stateful:
    def __init__(self):
        self.settings = {"variance": 1.0}

    def __call__(self, h):
        return decay(h, self.settings)


def kernel_and_state(kind):
    """A kernel of variance 1, and the dict in which its variance can be changed."""
    settings = {"variance": 1.0}
    thing = Stateful()
    model = gstools.Exponential(dim=2, len_scale=0.2)

    class ModelSettings(dict):
        def __setitem__(self, key, value):
            model.var = value

    return {
        "gstools": (model, ModelSettings()),
        "sum": (hk.Exponential(1, variance=0, nugget=1e-13) + model, ModelSettings()),
        "closure": (hk.Custom(lambda h: decay(h, settings)), settings),
        "default": (hk.Custom(lambda h, s=settings: decay(h, s)), settings),
        "partial": (hk.Custom(partial(decay, settings=settings)), settings),
        "object": (hk.Custom(thing), thing.settings),
        "method": (hk.Custom(thing.__call__), thing.settings),
        "global": (hk.Custom(from_global), SETTINGS),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["gstools", "sum", "closure", "default", "partial", "object", "method", "global"]
)
def test_a_later_change_reaches_neither_the_fields_nor_the_file(kind, tmp_path, monkeypatch):
    kernel, state = kernel_and_state(kind)
    kle = hk.solve(GRID, kernel, 5, data=DATA)
    monkeypatch.setitem(SETTINGS, "variance", 1.0)  # this restores it afterwards
    state["variance"] = 9.0
    expected = hk.solve(GRID, hk.Exponential(0.2), 5, data=DATA).sample(2, seed=1, tail=True)
    kle.save(tmp_path / "kle.h5")
    for same in (kle, hk.load(tmp_path / "kle.h5")):
        np.testing.assert_allclose(same.sample(2, seed=1, tail=True), expected, atol=1e-8)
    assert kle.kernel([0, 0]) == pytest.approx(1)


def test_a_change_that_no_copy_can_escape_is_refused(tmp_path):
    (path := tmp_path / "variance.txt").write_text("1")
    kle = hk.solve(GRID, hk.Custom(lambda h: decay(h, {"variance": float(path.read_text())})), 5)
    path.write_text("9")
    with pytest.raises(hk.InputError, match="other values than it did in the solve"):
        kle.sample(1, tail=True)


def test_the_kept_kernel_equals_the_given_one_and_can_be_pickled():
    kle = hk.solve(GRID, hk.Custom(from_global), 5)
    assert kle.kernel == hk.Custom(from_global) and repr(kle.kernel) == "Custom(from_global)"
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(kle)).tail(1, seed=1), kle.tail(1, seed=1))
