"""Covariance matrices, and products with them.

`matrix` says what every matrix can do. A matrix is plain data, and so is cheap to plan with. The matrix of
one stationary kernel comes from `toeplitz` on a grid, and from `multipole` on a mesh.

`composite` scales such matrices and sets them side by side in zones. `conditioned` takes away what `kriging`
explains. `assembly` builds a model's matrix from all these, and is the one place that chooses its product.
`covariance` offers that matrix to SciPy.
"""
