"""What a seed's fields depend on is our own code, and has the values that the libraries gave."""

import numpy as np
import pytest

from hpc_kle.fields import ziggurat
from hpc_kle.fields.on_grid.embedding import fast_length


def test_fast_lengths_are_the_next_products_of_two_three_and_five():
    smooth = np.unique([2**a * 3**b * 5**c for a in range(24) for b in range(15) for c in range(11)])
    for least in [*range(1, 3000), *np.random.default_rng(0).integers(1, 8_000_000, 500).tolist()]:
        assert fast_length(least) == smooth[np.searchsorted(smooth, least)]


@pytest.mark.skipif(not np.__version__.startswith("2."), reason="another NumPy may use another method")
def test_the_coefficients_are_those_of_numpy_2():
    for seed, count in [(0, 300_000), *((seed, seed % 40) for seed in range(1, 400))]:
        expected = np.random.default_rng(seed).standard_normal(count)
        found = ziggurat.standard_normal(np.random.SeedSequence(seed), count)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)


def test_a_new_method_in_numpy_would_not_change_the_coefficients(monkeypatch):
    seed = np.random.SeedSequence(3)
    today = ziggurat.standard_normal(seed, 500)
    monkeypatch.setattr(np.random, "Generator", np.random.RandomState)
    np.testing.assert_allclose(ziggurat.standard_normal(seed, 500), today, rtol=0, atol=1e-14)


def test_words_that_run_out_give_the_first_numbers():
    bits = np.random.PCG64(1).random_raw(30_000)
    numbers = ziggurat._from_bits(bits)
    in_the_base_layer = np.flatnonzero((bits % 256 == 0) & ((bits >> 9) % 2**52 > 0.94 * 2**52))
    assert len(in_the_base_layer) > 3
    for length in [*range(400), *(in_the_base_layer[:, None] + np.arange(4)).ravel()]:
        first = ziggurat._from_bits(bits[:length])
        np.testing.assert_array_equal(first, numbers[: len(first)])
