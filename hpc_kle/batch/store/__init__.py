"""The folder that holds a sweep's results: one HDF5 file for each case, and an index of them.

`layout` names the files. The case files are the source of truth, and `records` reads each into one row.
`analysis_results` is the part of a case file that holds what an analysis returned. `places` says
whether a stored case lies where a job's does.

Opening every case file is slow, so two caches hold the rows: `index` (store.h5), and `journal` (the rows that
runs have added since). Both can be rebuilt from the case files.

`contents` opens a store's folder, or the single file that a store was packed into. On top of it, `results`
has the public `open_store`, `Store` and `StoredCase`. `tables` formats the rows as text, JSON and CSV.
"""
