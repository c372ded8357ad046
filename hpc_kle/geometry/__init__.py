"""A model's true cells: where each one lies, and which one holds a point.

A domain has two geometries. In the first, which the kernel's distances are measured in, a model's layers are
level. This package has the second: the true cells, which place the wells, and which pictures and exports
show.

`base` says what every kind of geometry can do. The kinds are `layers` (prisms over one of the `plans`),
`corner_points`, `elements`, and `centres` for a mesh without corners. They share the algorithms in `search`.
`coordinates` has the geometry of a plain box of equal cells. `kinds` restores a geometry from a file, and
`digests` hashes one for a case's id. Nothing here is compiled, so that planning a job starts quickly.
"""
