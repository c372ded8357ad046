"""What the computations need from the machine: compiled code, threads, memory, and a display of progress.

`jit` says how functions are compiled and cached. `blocks` has compiled products with a few long rows, and
`normals` draws random numbers. `team` shares work among threads. `rates` has the machine's speeds for
planning, `resources` finds the memory that is available, and `progress` shows how far a computation has got.

Numba takes a second to import, which planning must not pay. So code that is also used for planning reaches
the compiled modules as attributes of this package, which loads them on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["blocks", "normals"])
