"""No array that an analysis can reach lets it write to memory that other cases use."""

import gc
import pickle
from contextlib import suppress
from functools import cached_property
from types import FunctionType, ModuleType

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.run.guard import guarded
from hpc_kle.expansion import modes_of, whole_of
from tests.eigen.test_compact import small_cases_stay_compact, solved  # noqa: F401
from tests.geometry.support import corner_points, layered, mesh_of, polygon_layers, solids


class Stretched:
    """A user's kernel that holds an array."""

    def __init__(self):
        self.lengths = np.array([200.0, 100.0, 20.0])

    def __call__(self, lags):
        return np.exp(-np.linalg.norm(np.asarray(lags) / self.lengths, axis=-1))


def with_every_part(grid, kernel):
    points = grid.points()
    data = hk.Data(points[grid.mask][::3], np.sin(np.arange(grid.n_active)[::3]), 0.1)
    east = points[..., 0] > np.median(points[..., 0])
    return hk.solve(
        grid, kernel, 3, data=data, zones=east, scale=1 + east, trend=["constant", points[..., 1]]
    )


ROUGH = hk.Exponential(100.0)
EXPANSIONS = {
    "layers": lambda: with_every_part(layered(), hk.Matern(100.0, 2.5)),
    "polygons": lambda: with_every_part(mesh_of(polygon_layers()), ROUGH),
    "corner points": lambda: with_every_part(mesh_of(corner_points()), ROUGH),
    "elements": lambda: hk.solve(mesh_of(solids()), ROUGH, 2),
    "plain mesh": lambda: hk.solve(hk.Mesh(np.arange(20.0) ** 2, np.arange(1, 21)), ROUGH, 3),
    "own kernel": lambda: hk.solve(layered(), hk.Custom(Stretched()), 3),
} | {name: lambda name=name: solved(name) for name in ("every part", "zones", "kronecker", "mirror")}


def reachable(start):
    """The arrays that attributes and containers lead to. Every lazy attribute on the way is computed."""
    seen = {}
    waiting = [start]
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, type | ModuleType | FunctionType):
            continue
        seen[id(item)] = item
        if type(item).__module__.startswith("hpc_kle"):
            for name in dir(type(item)):
                if isinstance(getattr(type(item), name, None), property | cached_property):
                    with suppress(Exception):  # some do not apply, such as kriging without data
                        waiting.append(getattr(item, name))
        waiting += gc.get_referents(item) if len(seen) < 20_000 else []
    assert len(seen) < 20_000
    return [item for item in seen.values() if isinstance(item, np.ndarray) and item.dtype != object]


def answers(kle):
    """What the public methods give, which also fills the caches."""
    fields = kle.sample(2, 1, mean=0.5, tail=True)
    found = [
        fields,
        kle.variance(),
        kle.variance(tail=True),
        kle.project(fields),
        kle.mode(1),
        kle.tail_error,
    ]
    found += [kle.field(np.zeros(kle.n_modes), mean=0.5), kle.truncate(1).sample(1, 2, tail=True)]
    found += [kle.grid.points(), kle.grid.locate(kle.grid.points()[kle.grid.mask]), kle.eigenvectors]
    return found + ([kle.cross_validate()] if kle.data else [])


def numbers(found):
    return [np.array(each) for each in found if isinstance(each, np.ndarray | float)]


@pytest.mark.parametrize("name", EXPANSIONS)
@pytest.mark.parametrize("used", [False, True], ids=["fresh", "with full caches"])
def test_writing_to_all_that_can_be_reached_changes_nothing_for_others(name, used):
    right = numbers(answers(EXPANSIONS[name]()))
    kle = EXPANSIONS[name]()
    if used:
        answers(kle)
        reachable(kle.grid)
    twin, shared = guarded(kle)
    assert type(modes_of(twin)) is type(modes_of(kle))
    found = answers(twin)
    np.testing.assert_equal(numbers(found), right)
    arrays = reachable([twin, found, whole_of(twin).variance])
    writeable = [array for array in arrays if array.flags.writeable]
    others = reachable([kle.grid, kle.kernel, kle.data]) + shared + [whole_of(kle).variance]
    assert not any(np.may_share_memory(array, other) for array in writeable for other in others)
    assert np.shares_memory(twin.eigenvalues, kle.eigenvalues) and len(writeable) < len(arrays)
    for array in writeable:
        array[...] = np.zeros((), array.dtype)
    np.testing.assert_equal(numbers(answers(kle)), right)
    np.testing.assert_equal(numbers(answers(guarded(kle)[0])), right)


def test_an_analysis_can_save_pickle_and_solve_again(tmp_path):
    kle = EXPANSIONS["polygons"]()
    twin, _ = guarded(kle)
    twin.save(tmp_path / "kle.h5")
    again = with_every_part(twin.grid, twin.kernel)
    for other in (hk.load(tmp_path / "kle.h5"), pickle.loads(pickle.dumps(twin)), again):
        np.testing.assert_allclose(other.sample(1, 1, tail=True), kle.sample(1, 1, tail=True), atol=1e-12)
