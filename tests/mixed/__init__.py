"""Seeded random models that mix all features, checked against dense linear algebra.

`python -m tests.mixed FIRST LAST` runs the cases of those seeds, and `test_mixed` runs a few in CI.

| Module | Job |
|---|---|
| `oracle` | The manual's definitions in NumPy and SciPy. It imports nothing from the package. |
| `cells`, `kernels`, `cases` | Draw a case from a seed |
| `translation` | Says the same case in the package's terms |
| `internals` | Lowers the package's thresholds, and reads its generators. It alone uses private names. |
| `checks` | Compares an expansion with the oracle |
| `running` | Runs cases, and sums them up |

To add a feature, give `Case` a field, and draw it in a step of `cases.STEPS`. Each step has a random stream
of its own, so a new one leaves the rest of a seed's case as it was. Define the feature in `oracle`, pass it
on in `translation`, and add any further check to `checks.CHECKS`. A route that only large models take needs
an entry in `internals.THRESHOLDS`. Name what must be reached in `test_mixed`.
"""
