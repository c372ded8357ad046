"""A file lists a sum's terms in an order of its own, which must not change a seed's fields."""

import numpy as np

import hpc_kle as hk
from hpc_kle.fields.on_grid.choice import GridGenerators


def test_a_multiscale_sum_is_the_same_in_any_order():
    grid = hk.Grid((12, 10))
    first = hk.Matern(0.3)
    second = hk.Exponential(0.2)
    one, other = (
        GridGenerators(grid, kernel)._multiscale(1e-8) for kernel in (first + second, second + first)
    )
    noise = np.random.default_rng(0).normal(size=one.draws)
    np.testing.assert_allclose(one(noise.copy()), other(noise.copy()), atol=1e-10)
