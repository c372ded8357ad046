"""The largest eigenpairs of a covariance matrix: solvers, reductions, and the choice among them."""
