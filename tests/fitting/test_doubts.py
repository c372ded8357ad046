"""Slips that give a plausible but wrong fit get a warning, and the corrected call gets none."""

import numpy as np
import pytest

import hpc_kle as hk

pytestmark = pytest.mark.filterwarnings("error", "ignore:The .* data cannot fix")
KERNEL = hk.Exponential(10)
RANDOM = np.random.default_rng(3)
POINTS = RANDOM.uniform(0, 100, (60, 2))
DRIFT = RANDOM.uniform(0, 1, 60)
SCORES = np.linalg.cholesky(KERNEL(POINTS[:, None] - POINTS)) @ RANDOM.normal(size=60)


@pytest.mark.parametrize("use", [hk.fit, hk.plots.variogram])
def test_the_grounds_elevation_is_not_taken_for_z_in_silence(use, tmp_path):
    path = tmp_path / "soil.csv"
    table = np.column_stack([POINTS, DRIFT, SCORES])
    np.savetxt(path, table, delimiter=",", header="x,y,elev,value", comments="")
    with pytest.warns(hk.KLEWarning, match="'elev' was read as z"):
        use(hk.read_data(path), KERNEL)
    use(hk.read_data(path, z=False), KERNEL)
    np.savetxt(path, [*table, table[0] + (0, 0, 5, 1)], delimiter=",", header="x,y,elev,value", comments="")
    use(hk.read_data(path), KERNEL)


@pytest.mark.parametrize("terms", [[], [DRIFT]])
def test_a_trend_that_lacks_its_constant(terms):
    data = hk.Data(POINTS, 7 - 3 * DRIFT + SCORES)
    with pytest.warns(hk.KLEWarning, match="no constant"):
        hk.fit(data, KERNEL, trend=terms)
    hk.fit(data, KERNEL, trend=["constant", *terms])
    hk.fit(data, KERNEL, trend=[DRIFT, 1 - DRIFT])  # these span a constant
    hk.fit(hk.Data(POINTS, SCORES), KERNEL, trend=terms)


def test_skewed_data_without_log():
    data = hk.Data(POINTS, np.exp(SCORES))
    with pytest.warns(hk.KLEWarning, match="Consider log"):
        hk.fit(data, KERNEL)
    hk.fit(data, KERNEL, log="e")


@pytest.mark.parametrize(
    ("floor", "keys"), [(0.0, {"transform": "normal-score"}), (0.5, {"log": "e"})], ids=["zeros", "limit"]
)
def test_many_equal_values(floor, keys):
    def cut(count):
        return hk.Data(POINTS, floor + np.maximum(np.exp(SCORES) - np.exp(np.sort(SCORES)[count - 1]), 0))

    with pytest.warns(hk.KLEWarning, match="42 of the 60 data have the same value"):
        assert "may miss the truth" in hk.fit(cut(42), KERNEL, **keys).remarks[-1]
    hk.fit(cut(4), KERNEL, **keys)


def test_rounded_values_get_no_remark():
    assert not any(
        "same value" in text for text in hk.fit(hk.Data(POINTS, (2 * SCORES).round()), KERNEL).remarks
    )


def test_a_variance_that_does_not_suit_the_transform():
    data = hk.Data(POINTS, POINTS[:, 0] / 10 + SCORES)
    with pytest.warns(hk.KLEWarning, match="a transform expects 1"):
        assert hk.fit(data, KERNEL, transform="normal-score").kernel.variance > 1.5
    hk.fit(data, KERNEL, transform="normal-score", trend="linear")
    hk.fit(data, KERNEL, transform="normal-score", free="length")


@pytest.mark.parametrize("level", [6, -9])
def test_cross_validation_without_log(level):
    grid = hk.Grid((20, 20), spacing=5)
    data = hk.Data(grid.points()[::4, ::4].reshape(-1, 2), np.exp(level + SCORES[:25]))
    kle = hk.solve(grid, KERNEL, 1, data=data, trend="constant")
    with pytest.warns(hk.KLEWarning, match="give log or transform"):
        kle.cross_validate()
    kle.cross_validate(log="e")
