"""How many seconds one core takes for each kind of work. Planning uses these to choose among exact routes.

Only their ratios matter, and a wrong rate costs time but never accuracy. They are round numbers for the
machine that docs/performance.md describes, and no script computes them. After a change, `python -m
scaling.speed choices coarse` shows whether the chosen routes are still the fastest.
"""

# These two can be read off the sections `products` and `stages` of `python -m scaling.speed`.
FFT_POINT = 4.5e-9  # for each point of the padded box, in an FFT product
FLOP = 4e-11  # for each operation, in a matrix product with a thin block

# The rest are set so that the predicted times of solves are near the measured ones.
LOOK_UP = 4e-9  # to read one entry of K from the kernel's table
LAPACK_CUBIC = 1.5e-10  # for all eigenpairs of a dense matrix, times the cube of its order
LAPACK_QUADRATIC = 7e-8  # for the same eigenpairs, times the square of the order
ARPACK_ENTRY = 3e-9  # for each cell and each pair of basis vectors
LANCZOS_STEP = 3e-5  # the interpreter's time for each vector of block Lanczos

KRONECKER_LIFT = 1e-9  # to form one entry of the eigenvectors from Kronecker factors
COARSE_LIFT = 4e-9  # to form one entry of the eigenvectors from a coarse basis
TILE_READ = 1.6e-10  # to read one matrix entry, in a coarse product
TILE_FLOP = 4e-11  # to use one matrix entry, in a coarse product
TILE_POINT = 5e-9  # to transform one number, in a coarse product
TILE_SET_UP = 5e-8  # to compute one matrix entry of a coarse product
COLUMN_FIT = 1.5e-9  # for each cell, to fit polynomials to one datum's column of K
REST_ENTRY = 2e-8  # to compute and use one entry of what those polynomials miss
