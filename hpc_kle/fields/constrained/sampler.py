"""The values of the drawn cells for each realisation, and the check that they have the right law.

A trial run of the chain, with random numbers of its own, reaches the law and shows how many steps it takes
to forget a state. Each realisation then runs several times that many from the trial's last state.
"""

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.fields import streams
from hpc_kle.fields.constrained.chain import Chain
from hpc_kle.fields.constrained.constraints import Constraints
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.runtime.progress import tell
from hpc_kle.runtime.resources import require_memory

# A seed's fields depend on all of these.
_TRIAL = np.random.SeedSequence(0x747269616C)
_MOST_COOLING = 40  # steps
_FIRST_STEPS = (64, 512)  # The trial starts with a number of steps in this range, and more for fewer cells.
_MOST_STEPS = 2**14
_MOST_WORK = 4e9  # The trial ends after this much of `Chain.work`, which takes ten or twenty seconds.
_WORK_FOR_PAIR = 1000  # With many cells, it may do this much for each pair of them.
_LAGS_IN_TRIAL = 12  # A lag counts only if the trial is this many times as long.
# A state is half forgotten at a lag where the cells' autocorrelations have at most this mean and maximum.
_MEAN_CORRELATION = 0.25
_LARGEST_CORRELATION = 0.65
_LAGS_IN_DRAW = 4  # A realisation takes this many of those lags.
_LEAST_IN_DRAW = 8  # It takes at least this many steps.


class Sampler:
    """Draws values for the observed cells of `matrix`, whose prior mean is `mean`.

    `typical` holds about the mean of those values, and meets the constraints. `warning` is empty if the
    chain mixes and the data agree.
    """

    def __init__(self, matrix: Conditioned, constraints: Constraints, mean: np.ndarray) -> None:
        self.constraints = constraints
        self.warning = ""
        self.steps = 0
        variances = matrix.prior.diagonal()[matrix.observations.cells]
        if (bad := constraints.drawn & (variances == 0)).any():
            raise InputError(
                f"scale is 0 at the code, bound or screen in {constraints.rows_at(bad)}, so no value can be "
                "drawn there. Give those cells a small scale, or leave the rows out."
            )
        self.unit = float(np.sqrt(np.mean(variances)))
        count = int(constraints.drawn.sum())
        require_memory(32 * count**2, f"Drawing values for {count:,} cells of the data", "Use fewer data")
        if not count:
            self.typical = constraints.start(mean, self.unit)
            return
        self._chain = Chain(matrix, constraints, mean, self.unit)
        self._state = self._chain.first()
        history = self._trial()
        self.typical = self._completed(history.mean(axis=0))
        if not constraints.are_met(self.typical, self.unit):
            self.typical = self._completed(history[-1])
        self.warning = f"{constraints.strain(self.typical, self.unit)} {self.warning}".strip()

    def _completed(self, drawn: np.ndarray) -> np.ndarray:
        """The values of all observed cells. The chain's tables give the screens' means only to six digits."""
        values = self.constraints.measured.copy()
        values[self._chain.drawn] = drawn
        return self.constraints.restored(values, self.unit)

    def _trial(self) -> np.ndarray:
        """Run the chain until it shows that it mixes, and set `steps`. Return the later values as rows."""
        chain = self._chain
        count = len(chain.drawn)
        for step in range(_MOST_COOLING):
            if chain.step(self._state, streams.chain_step(_TRIAL, 0, step), cooling=True):
                break
        length = int(np.clip(2**15 // count, *_FIRST_STEPS))
        most_work = max(_MOST_WORK, _WORK_FOR_PAIR * count**2)
        values: list[np.ndarray] = []
        while True:
            while len(values) < length and (chain.work < most_work or len(values) < _LAGS_IN_TRIAL):
                tell(f"step {len(values) + 1}, at {chain.work / most_work:.0%} of the longest trial")
                chain.step(self._state, streams.chain_step(_TRIAL, 1, len(values)))
                values.append(chain.values(self._state))
            history = np.array(values[len(values) // 4 :])
            lag, slow = _forgetting(history[:, chain.is_free])
            self.steps = max(_LAGS_IN_DRAW * lag, _LEAST_IN_DRAW)
            if not slow.any():
                return history
            if chain.work >= most_work or length >= _MOST_STEPS:
                break
            length *= 2
        self.steps = max(lag, _LEAST_IN_DRAW)  # More would make each field slow, and still not be enough.
        marked = np.isin(np.arange(len(self.constraints.drawn)), chain.drawn[chain.is_free][slow])
        self.warning = (
            f"The sampler does not mix at {slow.sum():,} of {count:,} cells, those of "
            f"{self.constraints.rows_at(marked)}. The fields honour the data, but are too much alike near "
            "those cells. Give the kernel a small nugget, such as 1% of its variance, or use a rougher "
            "kernel or a shorter length."
        )
        return history

    def draw(self, seed: np.random.SeedSequence, index: int) -> np.ndarray:
        """The values of all observed cells in one realisation."""
        if not self.steps:
            return self.typical
        state = [each.copy() for each in self._state]
        for step in range(self.steps):
            self._chain.step(state, streams.chain_step(seed, index, step))
        return self._completed(self._chain.values(state))


def _forgetting(history: np.ndarray) -> tuple[int, np.ndarray]:
    """The least lag at which the rows are half forgotten, and the cells that are slow if there is none."""
    variances = history.var(axis=0)
    lag = 1
    while True:
        jumps = np.mean((history[lag:] - history[:-lag]) ** 2, axis=0)
        correlations = 1 - np.divide(jumps, 2 * variances, out=np.zeros(len(jumps)), where=jumps > 0)
        slow = correlations > _LARGEST_CORRELATION
        if correlations.sum() > _MEAN_CORRELATION * len(correlations):
            slow = correlations > _MEAN_CORRELATION
        longer = lag + (lag + 1) // 2
        if not slow.any() or _LAGS_IN_TRIAL * longer > len(history):
            return lag, slow
        lag = longer
