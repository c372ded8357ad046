"""The coarse basis, in which `reductions.coarse` solves large cases and their modes are then kept.

`tiles` has the polynomials on the tiles of a grid, `resolution` chooses them, and `tile_product` multiplies
by a kernel's matrix in them. A mesh gets its tiles from a `background` grid, and `mesh_tiles` has their
polynomials at the mesh's own centres. `zones` gives both kinds of cells one interface.

`columns` splits the data's columns of K into a part in the polynomials and a rest near each datum. `basis`
joins the polynomials and the rests, and `matrix` is the covariance in that basis. `double` and `single` find
its eigenpairs, and `polishing` improves them with true products. `design` chooses the basis for a whole
matrix.
"""
