"""A stationary kernel's matrix on a grid, whose products take a few FFTs.

`lags` tabulates the kernel, and `matrix` makes a matrix of that table. `product` plans a product and owns its
buffers, and `fft` has its compiled code. Those two are loaded on first use, so that planning needs no Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["product"])
