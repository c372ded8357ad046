"""What turns modes into the field that a simulator needs.

A whole field has all of the model's variance. `whole` supplies what the modes lack for that: the kriged mean,
and the tail that the truncation cut off. The tail is made from a draw of the stationary field.

`generator` says what a source of such draws can do. The generators are in `on_grid` and `on_mesh`, and
`whole` is the one place that chooses between those. `kriging` has all that concerns the data, and
`cross_validation` has the result that users get from it. `streams` gives each realisation its random numbers,
with the help of `ziggurat`. `transform_checks` warns of a model that does not suit its transform, and
`coefficient_map` gives the modes as a SciPy operator.
"""
