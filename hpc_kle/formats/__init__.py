"""Everything that knows a file format.

readers/   reads a user's model, map or table: `read_grid`, `read_field` and `read_data`
exports/   writes fields for other programs: `export`
hdf5/      writes and reads the package's own files: `Expansion.save` and `load`

These three do not import each other. They share the modules beside them:

text       decodes text files, and splits them into fields and numbers
atomic     makes a file appear whole or not at all
protected  keeps a command from replacing the files that it has read
paths      checks the names of files that users give
extras     imports a library that only some files need
npy        reads and writes NumPy's format
raster     converts between the grid's axes and the row order of maps
"""
