"""Values for the cells of facies codes, bounds and screens, drawn from their joint law given all the data.

`constraints` says what the data ask of those cells' Gaussian values, and `averages` does so for screens.
`law` is the Gaussian law of the cells before those demands. `chain` is a Markov chain that samples it under
them, with the compiled `moves`. `sampler` runs that chain, and checks that it mixes.
"""

import lazy_loader

# `sampler` is imported on first use, because it loads compiled code that only such data need.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["sampler"])
