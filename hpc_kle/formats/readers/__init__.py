"""Reading a grid, a field on it, or measurements from the files of other programs.

`read` is the way in, and settles the active cells, the spacing and the origin. `on_cells` brings a file's
values into the wanted shape, or onto a grid's cells. `choose` recognises the format and calls its reader.
Each reader returns a `Raster`: values on the grid's axes, with whatever the file says of its cells.

`modflow`, `eclipse` and `meshes` also give the true cells. For them, `cells` finds the box of equal cells
that stands for a model, `units` scales a model to its map, and `includes` finds the files that a file names.
`rasters`, `netcdf`, `esri`, `image` and `arrays` read equal cells, and `polygons` lays a grid over outlines.

A file's content alone decides whether a library reads it, so a grid never depends on what is installed.

`data` reads measurements, and the centres of a mesh. For both, `table` splits a GSLIB or CSV file
into columns, and `columns` knows their usual names.
"""

# The keywords of `read_grid`. Each is also a flag and a job key. They are listed here so that the command
# line can start without importing a reader.
GRID_OPTIONS = (
    "shape",
    "extent",
    "spacing",
    "origin",
    "rotation",
    "crs",
    "active",
    "invert",
    "order",
    "distances",
)
