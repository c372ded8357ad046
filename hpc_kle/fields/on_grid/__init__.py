"""The generators of a stationary field on a grid.

`choice` chooses among them. It prefers an `embedding`, whose FFTs are in `synthesis`. The others are the
matrix square roots in `roots`, and a `multiscale` sum, which is built from `mixtures` and `sheared`. An
embedding and a multiscale sum are both sums of independent `pieces`.
"""

import lazy_loader

# `choice` is imported on first use, because it loads compiled code that only a tail needs.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["choice"])
