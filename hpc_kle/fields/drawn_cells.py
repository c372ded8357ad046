"""What facies codes, bounds and screens add to a field.

The expansion treats their cells as measured exactly. Its mean passes through one typical set of values there.
A realisation's tail adds the kriged difference between that set and values of its own.
"""

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.fields import constrained
from hpc_kle.fields.constrained.constraints import Constraints
from hpc_kle.marginal import Marginal
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.runtime.progress import Listener, reporting

_SAME_ARGUMENTS = "Give `tail` the same mean, log and transform as `field`."


class DrawnCells:
    """The values of a matrix's observed cells. It keeps the sampler of the last marginal."""

    def __init__(self, matrix: Conditioned, progress: bool | Listener) -> None:
        self._matrix = matrix
        self._progress = progress
        self._marginal: Marginal | None = None
        self._content: list[np.ndarray] = []

    def sampler(self, marginal: Marginal) -> "constrained.sampler.Sampler":
        """The sampler for one field's marginal."""
        if marginal != self._marginal:
            observations = self._matrix.observations
            constraints = Constraints(observations, marginal)
            mean = np.broadcast_to(marginal.mean, self._matrix.size)[observations.cells]
            content = [mean, *constraints.content()]
            pairs = zip(content, self._content, strict=False)
            if not (self._content and all(np.array_equal(*pair, equal_nan=True) for pair in pairs)):
                with reporting(self._progress, "trying the sampler"):
                    self._sampler = constrained.sampler.Sampler(self._matrix, constraints, mean)
            self._content = content
            self._marginal = marginal
        return self._sampler

    def kriged(self, differences: np.ndarray) -> np.ndarray:
        """The change of the field if the observed cells' values change by these differences."""
        matrix = self._matrix
        field = matrix.estimate(differences[None, matrix.kriging.kept])[0]
        field[matrix.observations.exact_cells] = differences[matrix.observations.variances == 0]
        return field

    def tail_part(self, marginal: Marginal, seed: np.random.SeedSequence, index: int) -> np.ndarray:
        """What one realisation's own values add to its tail."""
        sampler = self.sampler(marginal)
        return self.kriged(sampler.draw(seed, index) - sampler.typical)

    def part_of(self, marginal: Marginal, residuals: np.ndarray) -> np.ndarray:
        """That same part, as a field's own `residuals` from its mean show it."""
        return self.kriged(
            residuals[self._matrix.observations.cells] * self.sampler(marginal).constraints.drawn
        )

    def check_tail(self, marginal: Marginal, tail: np.ndarray) -> None:
        """Refuse a tail with which a field would miss the data, and warn of one without its own values."""
        sampler = self.sampler(marginal)
        own = tail[self._matrix.observations.cells] * sampler.constraints.drawn
        if not sampler.constraints.are_met(sampler.typical + own, sampler.unit):
            raise InputError(
                f"With this tail, the field would miss a code, a bound or a screen. {_SAME_ARGUMENTS}"
            )
        if sampler.steps and not own.any():
            warn(
                f"The tail has no values of its own at the data, so fields are alike there. {_SAME_ARGUMENTS}"
            )
