"""What a whole field needs beside its modes: the kriged mean, and a draw with the model's covariance.

Draws are conditioned on the data by kriging (Journel and Huijbregts, Mining Geostatistics, 1978).
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, warn
from hpc_kle.fields import on_grid, on_mesh
from hpc_kle.fields.constrained.constraints import has_constraints
from hpc_kle.fields.cross_validation import CrossValidation
from hpc_kle.fields.drawn_cells import DrawnCells
from hpc_kle.fields.generator import Generator, Generators
from hpc_kle.fields.kriging import stored_kernel
from hpc_kle.fields.kriging.coefficients import trend_coefficients
from hpc_kle.fields.kriging.leave_out import leave_out
from hpc_kle.fields.kriging.magnified import ConditionedRoot, Magnifier
from hpc_kle.fields.kriging.mean import kriged_mean
from hpc_kle.grid import Grid
from hpc_kle.kernels.base import Kernel
from hpc_kle.kernels.registry import is_built_in
from hpc_kle.kernels.tabulated import Tabulated
from hpc_kle.marginal import Marginal
from hpc_kle.model import Model
from hpc_kle.operator.assembly import covariance
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.runtime.progress import Listener, reporting, tell
from hpc_kle.runtime.resources import require_memory
from hpc_kle.runtime.team import Team, library_threads
from hpc_kle.trend import TrendCoefficients

_MOST_DENSE = 5000  # On so many cells, factoring the conditioned matrix takes some seconds and 600 MiB.


class _SetUp(NamedTuple):
    """A way to draw, with its error. It has a generator for each zone, or else one `root` for everything."""

    error: float
    promise: float
    generators: Sequence[Generator] = ()
    root: ConditionedRoot | None = None


def _generators(model: Model) -> list[Generators]:
    """The generators of each zone."""
    if not isinstance(model.grid, Grid):
        return [on_mesh.choice.MeshGenerators(model, zone) for zone in model.zones]
    # Zones with the same cells and the same kernel share their generators.
    keys = [(id(zone.kernel), zone.grid) for zone in model.zones]
    shared: dict[tuple[int, Domain], Generators] = {}
    for key, zone in zip(keys, model.zones, strict=True):
        if key not in shared:
            shared[key] = on_grid.choice.GridGenerators(cast(Grid, zone.grid), zone.kernel)
    return [shared[key] for key in keys]


class WholeField:
    """A model's set-up for making fields, which is kept from one call to the next.

    `variance` is that of each active cell. With data it is costly to compute, so a caller that has it
    passes it in. Pickles name this class and its two arguments, so they must stay as they are.

    `progress` is that of `solve`, and shows the set-up of the tail. It is not pickled.
    """

    def __init__(self, model: Model, variance: np.ndarray | None = None, threads: int = 1) -> None:
        self.model = model
        self._variance = variance
        self._threads = threads
        self.progress: bool | Listener = False
        self._in_use = threading.RLock()
        self._last_mean: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._variance)

    @property
    def variance(self) -> np.ndarray:
        """The whole field's variance at each active cell."""
        if self._variance is None:
            self._variance = covariance(self.model, Team(self._threads)).diagonal()
        return self._variance

    @property
    def error(self) -> float:
        """A bound on the error in the covariance of a draw, data included, as a share of the variance."""
        return self._set_up.error

    @cached_property
    def _conditioned(self) -> Conditioned:
        matrix = covariance(self.model)
        assert isinstance(matrix, Conditioned)
        require_memory(matrix.kriging_memory, f"Kriging {matrix.removed:,} data", "Use fewer data")
        return matrix

    @cached_property
    def _set_up(self) -> _SetUp:
        """The first way to draw that keeps the promise, or else the closest one, with a warning."""
        # More threads would change the factors' last digits.
        with self._in_use, library_threads(1), reporting(self.progress, "setting up the tail"):
            attempts = self._attempts()
            best = next(attempts)
            # A stored kernel's error, and the jitter that it needs, must not change the way to draw, or a
            # file would give other fields. They count only if kriging more than doubles them.
            stored = stored_kernel.error_before_kriging(self.model)
            slack = 2 * (stored + on_mesh.term.jitter_for(stored)) if stored else 0.0
            while best.error > best.promise + slack and (other := next(attempts, None)):
                best = other if other.error < best.error else best
            if self.model.observations:
                stored = stored_kernel.error_after_kriging(self.model, self._conditioned)
        best = best._replace(error=max(best.error, stored))
        for warning in filter(None, dict.fromkeys(each.warning for each in best.generators)):
            warn(warning)
        if best.error > max([best.promise, *(each.error for each in best.generators if each.warning)]):
            advice = (
                "The kriging weights magnify small errors, because exact data lie close together for so "
                "smooth a kernel. Give the data a small error, or the kernel a small nugget."
            )
            if best.error == stored:
                advice = stored_kernel.ADVICE
            warn(
                f"The covariance of whole fields is right only to {best.error:.1e} of the variance, and not "
                f"to {best.promise:.0e}. {advice if self.model.observations else ''}".strip()
            )
        return best

    def _attempts(self) -> Iterator[_SetUp]:
        """The ways to draw, in the order in which they are tried. That order decides a seed's fields.

        Each zone's first generator comes first. If there are data, a model of few cells then factors its
        conditioned matrix. After that, the zones that hold data move on to their more accurate generators.
        """
        zones = self.model.zones
        observations = self.model.observations
        keys = _generators(self.model)
        sources = {key: iter(key) for key in keys}
        chosen = {key: next(source) for key, source in sources.items()}
        promise = max(generator.promise for generator in chosen.values())
        if observations is None:
            yield _SetUp(max(each.error for each in chosen.values()), promise, [chosen[key] for key in keys])
            return
        tell("kriging")
        matrix = self._conditioned
        # Far from the data, an unknown trend can add more variance than the kernel has.
        variance = np.maximum(matrix.prior.diagonal(), matrix.trend_variance)
        magnifier = Magnifier(matrix, variance)

        def measured() -> _SetUp:
            tell("measuring the error after kriging")
            generators = [chosen[key] for key in keys]
            before = max(each.error for each in generators)
            drawn = partial(self._drawn_covariance, generators)
            known = np.inf if matrix.terms.count else max(each.kriged_error for each in generators)
            return _SetUp(magnifier.error(before, drawn, promise, known), promise, generators)

        yield measured()
        if matrix.size <= _MOST_DENSE:
            require_memory(32 * matrix.size**2, "Drawing the tail", "Give the data a small error")
            root = ConditionedRoot(matrix, variance)
            yield _SetUp(root.error, promise, root=root)
        observed = np.zeros(matrix.size, bool)
        observed[observations.cells] = True
        with_data = dict.fromkeys(
            k for k, zone in zip(keys, zones, strict=True) if observed[zone.cells].any()
        )
        while better := {key: found for key in with_data if (found := next(sources[key], None))}:
            chosen |= better
            yield measured()

    @cached_property
    def _deviations(self) -> list[float]:
        """Each zone's standard deviation, without the scale."""
        return [np.sqrt(float(zone.kernel([0.0] * zone.grid.ndim))) for zone in self.model.zones]

    def _drawn_covariance(self, generators: list[Generator], vector: np.ndarray) -> np.ndarray:
        """The product with the covariance that draws from these generators have before conditioning."""
        scale = 1.0 if self.model.scale is None else self.model.scale
        image = np.empty(len(vector))
        vector = scale * vector
        for zone, generator, deviation in zip(self.model.zones, generators, self._deviations, strict=True):
            image[zone.cells] = deviation**2 * generator.covariance(vector[zone.cells])
        return scale * image

    @property
    def draws(self) -> int:
        """How many standard normal numbers a draw takes."""
        if self._set_up.root:
            return self._set_up.root.draws
        observations = self.model.observations
        return sum(generator.draws for generator in self._set_up.generators) + (
            len(observations.cells) if observations else 0
        )

    def draw(self, noise: np.ndarray, out: np.ndarray) -> None:
        """Map `draws` standard normal numbers, which are overwritten, to a field of mean 0 in `out`."""
        with self._in_use, library_threads(1):
            if self._set_up.root:
                out[:] = self._set_up.root(noise)
                return
            zones = self.model.zones
            generators = self._set_up.generators
            for zone, generator, deviation in zip(zones, generators, self._deviations, strict=True):
                out[zone.cells] = generator(noise[: generator.draws])
                out[zone.cells] *= deviation
                noise = noise[generator.draws :]
            if self.model.scale is not None:
                out *= self.model.scale
            if observations := self.model.observations:
                # Measure the draw at the data's cells, with the data's errors. Then krige those
                # measurements, and subtract the estimate from the draw.
                kriging = self._conditioned.kriging
                measured = out[observations.cells]
                measured += np.sqrt(observations.variances) * noise
                out -= self._conditioned.estimate(measured[None, kriging.kept])[0]
                out[observations.exact_cells] = 0

    def mean(self, marginal: Marginal) -> np.ndarray | float:
        """The Gaussian field's mean given the data. It has a row for each field if the marginal's has."""
        if self.model.observations is None:
            return marginal.mean
        means = []
        first_warning = ""
        with self._in_use, library_threads(1):
            for each in marginal.each():
                if self._last_mean[:1] != (each,):
                    self._last_mean = each, *self._kriged_mean(each)
                _, mean, warning = self._last_mean
                means.append(mean)
                first_warning = first_warning or warning
        if first_warning:
            warn(first_warning.strip())
        return np.reshape(means, np.shape(marginal.mean)) if np.ndim(marginal.mean) > 1 else means[0]

    def _kriged_mean(self, marginal: Marginal) -> tuple[np.ndarray, str]:
        matrix = self._conditioned
        if not self.has_drawn_cells(marginal):
            return kriged_mean(
                matrix, marginal, matrix.observations.means(marginal.of_data(matrix.observations.data))
            )
        sampler = self._drawn_cells.sampler(marginal)
        mean, doubts = kriged_mean(matrix, marginal, sampler.typical, sampler.constraints.drawn)
        return mean, f"{sampler.warning} {doubts}".strip()

    def has_drawn_cells(self, marginal: Marginal | None = None) -> bool:
        """Whether there are bounds, screens or codes, under this marginal or else under the last one."""
        marginal = marginal or (self._last_mean[0] if self._last_mean else Marginal())
        return self.model.observations is not None and has_constraints(self.model.observations, marginal)

    @cached_property
    def _drawn_cells(self) -> DrawnCells:
        return DrawnCells(self._conditioned, self.progress)

    def at_drawn_cells(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Call a method of `DrawnCells`, for one caller at a time."""
        with self._in_use, library_threads(1):
            return method(self._drawn_cells, *arguments)

    def cross_validate(self, marginal: Marginal, groups: Any = None) -> CrossValidation:
        """Each datum as the others predict it."""
        with self._in_use:
            return leave_out(self._conditioned, marginal, groups)

    def trend_coefficients(self, marginal: Marginal) -> TrendCoefficients:
        """The trend's coefficients, as the data give them."""
        with self._in_use:
            return trend_coefficients(self.model, self._conditioned, marginal)

    def storable_kernels(self) -> dict[int, Kernel]:
        """Each zone's kernel as a file can hold it: a built-in one, or the values of a user's."""
        kernels = {}
        generators: list[Generators] = []
        for number, zone in enumerate(self.model.zones):
            kernels[zone.label] = self.model.kernels[zone.label]
            if isinstance(zone.kernel, Tabulated) or is_built_in(zone.kernel):
                continue
            # A kernel that has no tail is no reason to lose the modes, so errors are passed over.
            with suppress(InputError), library_threads(1):
                generators = generators or _generators(self.model)
                kernels[zone.label] = generators[number].storable_kernel(self.model.observations is not None)
        return kernels
