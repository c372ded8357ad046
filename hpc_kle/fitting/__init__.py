"""Fitting a kernel to data by restricted maximum likelihood.

`estimate` has `fit` and its result. `sites` places the data as `solve` would, and `parameters` says which
numbers of a kernel are free and within what limits. `likelihood` is the function that `search` optimises,
first from several starts and then along each parameter for its interval. `variogram` bins the pairs of the
same sites, as a check on the result.
"""
