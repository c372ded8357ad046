import numpy as np
import pytest
from scipy import stats

from hpc_kle.runtime import normals


def test_the_layers_have_equal_areas_up_to_the_top():
    areas = normals.WIDTHS[1:-1] * np.diff(np.exp(-(normals.WIDTHS[1:] ** 2) / 2))
    np.testing.assert_allclose(areas, areas[0], rtol=1e-8)


def test_the_bits_are_those_of_numpys_sfc64():
    seed = np.random.SeedSequence(3)
    bits = np.random.SFC64(seed).random_raw(20)
    expected = (bits.view(np.int64) >> 11) * 2.0**-52 * normals.WIDTHS[bits % 1024]
    np.testing.assert_array_equal(normals.fill(seed, np.empty(20)), expected)


def test_the_numbers_are_normal_in_the_middle_and_in_the_tails():
    x = normals.fill(np.random.SeedSequence(0), np.empty(20_000_000))
    edges = np.concatenate([[-np.inf], np.linspace(-4.8, 4.8, 961), [np.inf]])
    counts = np.bincount(np.clip((x + 4.81) * 100, 0, 961).astype(int))
    assert stats.chisquare(counts, len(x) * np.diff(stats.norm.cdf(edges))).pvalue > 0.01
    beyond = np.abs(x[np.abs(x) > normals.WIDTHS[1]])
    assert stats.kstest(beyond, stats.truncnorm(normals.WIDTHS[1], np.inf).cdf).pvalue > 0.01
    assert np.mean(x[1:] * x[:-1]) == pytest.approx(0, abs=4 / np.sqrt(len(x)))
