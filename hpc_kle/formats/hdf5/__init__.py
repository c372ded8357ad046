"""The package's own HDF5 files.

`container` opens them all: it marks a new file with its kind and format version, and checks both on reading.
`checksums` covers every byte of a file.
`expansion` and `samples` each lay out one kind of file inside it. A store's case files reuse `expansion`.
`prepared` lays out a calibration's mean and tails, and `digests` tells whether their inputs have changed.
"""
