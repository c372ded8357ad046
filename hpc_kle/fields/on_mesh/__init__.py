"""The generators of a stationary field on a mesh.

`choice` chooses among them, by the errors that `probing` finds. Each `term` of the kernel is drawn by itself.
It begins with a `lattice`, or with a few cells that are drawn exactly. Its other cells follow by `sequential`
drawing, in the order that `ordering` gives. Only a `separable` exponential kernel is drawn in another way.
"""

import lazy_loader

# These are imported on first use, because they load compiled code that only a tail needs.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["choice", "term"])
