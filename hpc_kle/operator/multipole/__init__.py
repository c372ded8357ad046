"""A stationary kernel's matrix on a mesh, whose products use a fast multipole method.

`matrix` is the matrix itself. `product` builds its product, and checks it with `sampled_rows`. For that,
`tree` sorts the cells into boxes, `partition` chooses the blocks that `polynomials` can approximate, and
`stages` multiplies by the blocks. The separable exponential kernel has an exact product instead, by
`running_sums`. `strips` has the compiled code of both. It is loaded on first use, so that planning needs no
Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["strips"])
