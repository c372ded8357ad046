"""The largest eigenpairs of a covariance matrix.

A solve is planned, and then run. `plan` turns a matrix and a `request` into a route: a small tree of
`reductions`, which use the matrix's structure to make smaller problems, and `solvers`, which need products
alone. `routes` holds what lets them compose, and `spectrum` the guesses that steer the choice.

`leading` runs the route. It counts the modes, applies the sign rule of `determinism`, and checks the result
against the thresholds in `accuracy`. `verification` checks what a coarse basis gave.
The package `coarse` holds that basis. `algebra` has the dense algebra on long vectors that all of them use.
"""
