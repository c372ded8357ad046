"""The result of a cross-validation. Users' pickles name this module."""

from dataclasses import dataclass

import numpy as np

from hpc_kle.data import Data


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Each datum as all the others predict it. `Expansion.cross_validate` returns one.

    Every array has an entry for each row of `data`, as a value of the Gaussian field. So they describe the
    logarithm with `log`, and the normal score with `transform`. Data that share a cell are left out together,
    and have the same prediction. With `groups`, each datum is predicted from the rows of all other groups.

    Attributes
    ----------
    data : Data
    observed : ndarray (n,)
        The data's values.
    predicted : ndarray (n,)
        The kriging estimate at the datum's cell from the data in all other cells or groups, with any trend
        fitted again. It is NaN where those cannot fix the trend, as for a zone's only datum.
    std : ndarray (n,)
        The standard deviation that the model gives the residual. Its square is the kriging variance plus the
        square of the datum's own error. It is infinite where there is no prediction, and 0 for an exact
        datum that the others imply.
    """

    data: Data
    observed: np.ndarray
    predicted: np.ndarray
    std: np.ndarray

    @property
    def residuals(self) -> np.ndarray:
        """ndarray (n,): `observed` minus `predicted`."""
        return self.observed - self.predicted

    @property
    def standardised(self) -> np.ndarray:
        """ndarray (n,): `residuals` over `std`, or NaN. Under a right model they are standard normal."""
        return self.residuals / np.where(self.std > 0, self.std, np.nan)

    def __repr__(self) -> str:
        checked = np.isfinite(self.standardised)
        count = f"{len(self.data)} data" if checked.all() else f"{checked.sum()} of {len(self.data)} data"
        if not checked.any():
            return f"CrossValidation({count})"
        residuals = self.residuals[checked]
        standardised = self.standardised[checked]
        return (
            f"CrossValidation({count}: mean error {residuals.mean():.3g}, root mean square error "
            f"{np.sqrt(np.mean(residuals**2)):.3g}, mean square standardised error "
            f"{np.mean(standardised**2):.3g})"
        )
