"""A truncated Karhunen-Loève expansion, and the fields made from it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.arrays import numbers, on_cells
from hpc_kle.data import Data
from hpc_kle.domain import Domain
from hpc_kle.eigen.accuracy import modes_for_energy, repeats
from hpc_kle.eigen.request import Request
from hpc_kle.errors import InputError, integer, warn
from hpc_kle.fields import streams
from hpc_kle.fields.cross_validation import CrossValidation
from hpc_kle.fields.drawn_cells import DrawnCells
from hpc_kle.fields.streams import Seed
from hpc_kle.fields.transform_checks import transform_doubts, warn_of_ties
from hpc_kle.fields.whole import WholeField
from hpc_kle.kernels.base import Kernel
from hpc_kle.marginal import LogBase, Marginal
from hpc_kle.model import Model
from hpc_kle.modes import DenseModes, Modes
from hpc_kle.runtime.resources import require_memory
from hpc_kle.trend import TrendCoefficients

if TYPE_CHECKING:
    import xarray
    from scipy.sparse.linalg import LinearOperator

SAMPLE_BATCH = 32  # realisations that are made at a time
ENOUGH = 0.9  # of the variance; users are told of truncated fields that hold less


@dataclass(frozen=True, eq=False)
class SolveInfo:
    """How an expansion was computed.

    Attributes
    ----------
    route : str
        The reductions and solvers, outermost first.
    products : int
        How many vectors were multiplied by a matrix.
    residuals : ndarray (m,)
        ‖K u - λ u‖ / λ₁ for each pair, as the route knows it.
    seconds : float
        The wall time, which `timings` divides among the stages.
    cuts_repeat : bool
        Whether the next eigenvalue equals the last one kept.
    tol : float
        The tolerance that was asked for.
    """

    route: str
    products: int
    residuals: np.ndarray
    seconds: float
    cuts_repeat: bool = False
    timings: dict[str, float] = field(default_factory=dict)
    tol: float = 1e-10

    def __repr__(self) -> str:
        cut = ", cuts a repeated eigenvalue" if self.cuts_repeat else ""
        return (
            f"SolveInfo(route {self.route!r}, {self.products} products, "
            f"residuals up to {np.max(self.residuals, initial=0):.1e}, {self.seconds:.3g} s{cut})"
        )


class _Eigenvectors:
    """The field `eigenvectors`. It is given an array or `Modes`, and it gives an array."""

    def __get__(self, kle: "Expansion | None", owner: type) -> np.ndarray:
        if kle is None:
            raise AttributeError("eigenvectors")  # this tells the dataclass that the field has no default
        return modes_of(kle).array()

    def __set__(self, kle: "Expansion", value: np.ndarray | Modes) -> None:
        vars(kle)["_modes"] = value if isinstance(value, Modes) else DenseModes(np.asarray(value))


class _Trace:
    """The field `trace`. If it is given None, it is summed from the kriging variance when first read."""

    def __get__(self, kle: "Expansion | None", owner: type) -> float:
        if kle is None:
            raise AttributeError("trace")
        if vars(kle)["trace"] is None:
            mean = np.average(kle._whole_field().variance, weights=kle.grid.weights)
            vars(kle)["trace"] = float(mean * kle.grid.n_active)
        return vars(kle)["trace"]

    def __set__(self, kle: "Expansion", value: float | None) -> None:
        vars(kle)["trace"] = value


@dataclass(frozen=True, eq=False)
class Expansion:
    """The field  mean + Σ √λ_k ξ_k u_k,  over the m largest eigenpairs of a covariance matrix K.

    `solve` and `load` return one.

    Attributes
    ----------
    grid : Grid or Mesh
    kernel : Kernel or None
        None where a file held a user's own function, or the zones have different kernels.
    eigenvalues : ndarray (m,)
        Largest first, in the field's units squared.
    eigenvectors : ndarray (n_active, m)
        Orthonormal columns, over the cells of `array[grid.mask]`. On a mesh, each cell counts in that by its
        volume over the mean volume. A large expansion holds its modes in a compact form, and makes this
        copy of them when it is first asked for.
    trace : float
        That of the whole of K. With many data it is costly, and waits until it is read or saved.
    info : SolveInfo

    Examples
    --------
    >>> kle = hk.solve(hk.Grid((30, 20)), hk.Exponential(0.3), modes=10, tol=1e-4)
    >>> kle.eigenvectors.shape, kle.mode(0).shape
    ((600, 10), (30, 20))
    >>> kle.truncate(energy=0.5).n_modes
    4
    """

    grid: Domain
    kernel: Kernel | None
    eigenvalues: np.ndarray
    eigenvectors: _Eigenvectors = _Eigenvectors()
    trace: _Trace = _Trace()
    info: SolveInfo  # type: ignore[misc]
    _whole: WholeField | None = None  # the model behind K, and its set-up for tails and kriging

    def __post_init__(self) -> None:
        if self._whole is None and self.kernel is not None:
            object.__setattr__(self, "_whole", WholeField(Model(self.grid, {0: self.kernel})))

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state)
        if "eigenvectors" in state:  # older pickles hold a bare array, and the oldest have no model
            object.__setattr__(self, "eigenvectors", vars(self).pop("eigenvectors"))
            self.__post_init__()

    @property
    def data(self) -> Data | None:
        """Data or None: the measurements that the fields pass through, if they lie in active cells."""
        model = model_of(self)
        return model.observations.data if model and model.observations else None

    @property
    def zones(self) -> np.ndarray | None:
        """ndarray (*grid.shape) or None: each cell's zone, if there are zones. Inactive cells have NaN."""
        model = model_of(self)
        return None if model is None or model.labels is None else self.grid.unpack(model.labels)

    @property
    def scale(self) -> np.ndarray | None:
        """ndarray (*grid.shape) or None: the scale, if there is one. Inactive cells have NaN."""
        model = model_of(self)
        return None if model is None or model.scale is None else self.grid.unpack(model.scale)

    @property
    def tail_error(self) -> float:
        """float: the largest error in the covariance of the draws that tails are made from, data included.

        It holds for any two cells, as a share of the variance before any data, or of the kriging variance
        where that is larger. Reading it sets up the tail. On a grid it is at most 1e-6. On a mesh it is
        measured, and at most 1e-3, or 5e-3 in 3-D. Otherwise a warning gives it. A kernel that gives
        single-precision values may have more without a warning.
        """
        return self._whole_field().error

    @property
    def n_modes(self) -> int:
        """m, the number of modes."""
        return len(self.eigenvalues)

    @property
    def energy(self) -> float:
        """The share of the trace that the modes capture."""
        return min(1.0, float(self.eigenvalues.sum() / self.trace)) if self.trace else 1.0

    @property
    def continuous_eigenvalues(self) -> np.ndarray:
        """The eigenvalues times the mean cell volume, which approximate those of the integral operator."""
        return self.eigenvalues * self.grid.cell_volume

    @property
    def basis(self) -> "LinearOperator":
        """LinearOperator (n_active, m): U √Λ, which takes coefficients to the active cells' Gaussian values.

        `basis.T @ g` turns a gradient by the cells' Gaussian values into one by the coefficients. It is the
        plain transpose, on a mesh too. Compact modes stay compact.
        """
        from hpc_kle.fields.coefficient_map import CoefficientMap

        return CoefficientMap(modes_of(self), self.eigenvalues)

    def mode(self, k: int) -> np.ndarray:
        """One eigenvector on the grid.

        Parameters
        ----------
        k : int
            Counted from 0.

        Returns
        -------
        ndarray (*grid.shape)
            With NaN at the inactive cells.

        Raises
        ------
        InputError
            If there is no such mode.
        """
        k = integer("The mode's number", k, least=-self.n_modes)
        if k >= self.n_modes:
            raise InputError(f"There is no mode {k}. Choose one from 0 to {self.n_modes - 1}.")
        return self.grid.unpack(modes_of(self).rows(slice(k, k + 1 or None))[0])

    def variance(self, *, tail: bool = False) -> np.ndarray:
        """The fields' variance at each cell.

        Parameters
        ----------
        tail : bool
            Whether to give that of whole fields, in place of truncated ones. With data that is the kriging
            variance. It leaves out the spread of the values at facies codes, bounds and screens.

        Returns
        -------
        ndarray (*grid.shape)
            In the field's units squared, with NaN at the inactive cells.
        """
        if tail and self._whole and self._whole.has_drawn_cells():
            warn(
                "This variance takes the cells of facies codes, bounds and screens for known, so it is too "
                "small near them. For the true one, take the variance of many whole fields."
            )
        if tail:
            everywhere = np.full(self.grid.n_active, self.trace / self.grid.n_active)
            return self.grid.unpack(self._whole.variance if self._whole else everywhere)
        return self.grid.unpack(modes_of(self).variance(self.eigenvalues))

    def truncate(self, modes: int | None = None, *, energy: float | None = None) -> "Expansion":
        """Keep fewer modes.

        Parameters
        ----------
        modes : int, optional
            How many. Beside `energy` it is a cap.
        energy : float, optional
            The share of the variance, in (0, 1], that the modes kept must capture.

        Returns
        -------
        Expansion
            It shares this one's arrays.

        Raises
        ------
        InputError
            If that takes more modes than there are.
        """
        if energy is None and modes is not None and integer("modes", modes) > self.n_modes:
            raise InputError(f"modes is {modes}, but the expansion has {self.n_modes}. Solve again for more.")
        request = Request.checked(self.grid.n_active, modes, energy)
        count = request.modes or self.grid.n_active
        if request.energy is not None:
            # Eigenvalues that were round-off have become 0, so the last 1e-12 may be missing.
            energy = min(request.energy, self.energy) if self.energy > 1 - 1e-12 else request.energy
            count = min(count, modes_for_energy(self.eigenvalues, self.trace, energy) or count)
        if count > self.n_modes:
            raise InputError(
                f"energy is {energy}, but the expansion captures {self.energy:.6g}. Solve again for more."
            )
        smooth = self.eigenvalues - (
            self.kernel.nugget if self.kernel and self._whole_field().model.stationary else 0.0
        )
        run = next(run for run in repeats(smooth, self.info.tol) if run.stop >= count)
        cut = run.stop > count or (count == self.n_modes and self.info.cuts_repeat)
        cut = cut and bool(self.eigenvalues[count - 1] > 0)
        info = replace(self.info, residuals=self.info.residuals[:count], cuts_repeat=cut)
        leading = modes_of(self).leading(count)
        trace = vars(self)["trace"]
        return replace(
            self, eigenvalues=self.eigenvalues[:count], eigenvectors=leading, trace=trace, info=info
        )

    def field(
        self,
        xi: ArrayLike,
        mean: ArrayLike = 0.0,
        *,
        log: LogBase = None,
        transform: Any = None,
        tail: ArrayLike | None = None,
    ) -> np.ndarray:
        """The fields for given coefficients.

        Parameters
        ----------
        xi : array (..., m)
            Standard normal coefficients.
        mean : float, or array that broadcasts to the grid
            The mean before any data: of the field, its logarithm with `log`, or its scores with `transform`.
            An array with leading axes before all of the grid's holds a mean for each field.
        log : {None, "e", 10}
            With a base, the expansion and `mean` describe the logarithm, and the field is log-normal.
        transform : frozen SciPy distribution, NormalScore or str, optional
            The field's distribution F. The field is F⁻¹(Φ(g)) for the Gaussian g, whose variance should be 1.
        tail : array (..., *grid.shape), optional
            Tails from the method `tail`, which make the fields whole. One tail may serve all the fields.

        Returns
        -------
        ndarray (..., *grid.shape)
            With NaN at the inactive cells.

        Raises
        ------
        InputError
            If a shape is wrong, or a value is not finite.

        Examples
        --------
        >>> kle = hk.solve(hk.Grid((30, 20)), hk.Exponential(0.3), modes=10, tol=1e-4)
        >>> xi, tails = kle.coefficients(4, seed=1), kle.tail(4, seed=1)
        >>> xi[:, 0] += 0.5  # a calibration moves the coefficients, and each field keeps its own tail
        >>> fields = kle.field(xi, mean=-4, log=10, tail=tails)
        >>> np.allclose(kle.project(fields, mean=-4, log=10), xi)
        True
        """
        xi = numbers("xi", xi, last="mode")
        if xi.shape[-1:] != (self.n_modes,):
            raise InputError(
                f"xi has shape {xi.shape}, but its last axis must hold {self.n_modes} coefficients, "
                "one for each mode. For fewer, truncate the expansion first."
            )
        if not np.isfinite(xi).all():
            raise InputError("xi holds NaN or infinity. Every coefficient must be finite.")
        marginal = self._marginal(mean, log, transform, xi.shape[:-1])
        values = np.empty((*xi.shape[:-1], self.grid.n_active))
        values.reshape(-1, self.grid.n_active)[...] = self._gaussian_mean(marginal)
        if tail is not None:
            tails = self._active("tail", tail)
            if tails.shape[:-1] not in ((), (1,), xi.shape[:-1]):
                raise InputError(
                    f"tail has shape {np.shape(tail)} and xi {xi.shape}. Give one tail, or one for each."
                )
            distinct = np.broadcast_to(tails, values.shape) if np.ndim(marginal.mean) > 1 else tails
            for each, row in self._with_drawn_cells(marginal, distinct):
                self._whole_field().at_drawn_cells(DrawnCells.check_tail, each, row)
            values += tails if tails.size > self.grid.n_active else tails.ravel()
        weights = xi.reshape(-1, self.n_modes) * np.sqrt(self.eigenvalues)
        modes_of(self).add_to(values.reshape(-1, self.grid.n_active), weights)
        return self.grid.unpack(marginal.to_field(values))

    def coefficients(self, n: int, seed: Seed = None, start: int = 0) -> np.ndarray:
        """The standard normal coefficients of realisations start, ..., start + n - 1 of a seed.

        Each realisation has a stream of its own, so a coefficient depends on neither n nor m.

        Parameters
        ----------
        n : int
            How many realisations.
        seed : int, tuple of int, SeedSequence or Generator, optional
            Without one, or with a generator, each call draws anew.
        start : int
            The number of the first realisation.

        Returns
        -------
        ndarray (n, m)

        Raises
        ------
        InputError
            If an argument is negative or not whole.
        """
        wanted = streams.realisations(n, start)
        root = streams.root(seed)
        xi = np.empty((len(wanted), self.n_modes))
        for index, row in zip(wanted, xi, strict=True):
            row[:] = streams.coefficients(root, index, self.n_modes)
        return xi

    def sample(
        self,
        n: int,
        seed: Seed = None,
        *,
        start: int = 0,
        mean: ArrayLike = 0.0,
        log: LogBase = None,
        transform: Any = None,
        tail: bool = False,
    ) -> np.ndarray:
        """Draw realisations start, ..., start + n - 1 of a seed. Each is the same in whatever batch.

        Parameters
        ----------
        n : int
            How many realisations.
        seed : int, tuple of int, SeedSequence or Generator, optional
            Without one, or with a generator, each call draws anew.
        start : int
            The number of the first realisation.
        mean : float, or array that broadcasts to the grid
            The mean before any data: of the field, its logarithm with `log`, or its scores with `transform`.
            An array with leading axes before all of the grid's holds a mean for each field.
        log : {None, "e", 10}
            With a base, the expansion and `mean` describe the logarithm, and the field is log-normal.
        transform : frozen SciPy distribution, NormalScore or str, optional
            The field's distribution F. The field is F⁻¹(Φ(g)) for the Gaussian g, whose variance should be 1.
        tail : bool
            Whether to add `tail`, which gives the fields all of their variance.

        Returns
        -------
        ndarray (n, *grid.shape)
            With NaN at the inactive cells.

        Raises
        ------
        InputError
            As `coefficients`, `field` and `tail` do.

        Examples
        --------
        >>> kle = hk.solve(hk.Grid((30, 20)), hk.Exponential(0.3), modes=10, tol=1e-4)
        >>> fields = kle.sample(8, seed=1, mean=-4, log=10, tail=True)
        >>> fields.shape
        (8, 30, 20)
        >>> np.array_equal(kle.sample(1, seed=1, start=5, mean=-4, log=10, tail=True)[0], fields[5])
        True
        """
        root = streams.root(seed)
        wanted = streams.realisations(n, start)
        marginal = self._marginal(mean, log, transform, (len(wanted),))
        return self._draw(wanted, root, marginal, self._gaussian_mean(marginal), tail=tail)

    def tail(
        self,
        n: int,
        seed: Seed = None,
        start: int = 0,
        *,
        mean: ArrayLike = 0.0,
        log: LogBase = None,
        transform: Any = None,
    ) -> np.ndarray:
        """Draw what the truncation cut, nugget included, for realisations start, ..., start + n - 1.

        A tail is independent of the coefficients. Pass it to `field`, and the field has the covariance K.

        Parameters
        ----------
        n : int
            How many realisations.
        seed : int, tuple of int, SeedSequence or Generator, optional
            As for `sample`, whose whole fields hold these tails.
        start : int
            The number of the first realisation.
        mean, log, transform : optional
            Those of the fields, as for `sample`. They matter only with facies codes, bounds or screens. A
            tail then also holds the realisation's own values for the cells of those data.

        Returns
        -------
        ndarray (n, *grid.shape)
            With mean 0 and NaN at the inactive cells. Without such data it has no part along any mode.

        Raises
        ------
        InputError
            If the fields would not fit in memory, or the expansion is from a file that lacks its kernel.
        """
        wanted = streams.realisations(n, start)
        root = streams.root(seed)
        marginal = self._marginal(mean, log, transform, (len(wanted),))
        if self._whole_field().has_drawn_cells(marginal):
            self._gaussian_mean(marginal)  # This gives the warnings about the data and the sampler.
        xi = np.broadcast_to(0.0, (len(wanted), self.n_modes))
        return self._draw(wanted, root, marginal, None, xi=xi, tail=True)

    def project(
        self, field: ArrayLike, mean: ArrayLike = 0.0, *, log: LogBase = None, transform: Any = None
    ) -> np.ndarray:
        """The coefficients of given fields: the inverse of `field`.

        Parameters
        ----------
        field : array (..., *grid.shape)
            Inactive cells are ignored.
        mean : float, or array that broadcasts to the grid
            The mean before any data: of the field, its logarithm with `log`, or its scores with `transform`.
            An array with leading axes before all of the grid's holds a mean for each field.
        log : {None, "e", 10}
            With a base, the expansion and `mean` describe the logarithm, and the field is log-normal.
        transform : frozen SciPy distribution, NormalScore or str, optional
            The field's distribution F. The field is F⁻¹(Φ(g)) for the Gaussian g, whose variance should be 1.

        Returns
        -------
        ndarray (..., m)
            A mode with the eigenvalue 0 gets the coefficient 0.

        Raises
        ------
        InputError
            If a shape is wrong, or an active value is not finite, or is one that `log` or `transform` never
            gives.
        """
        values = self._active("field", field)
        marginal = self._marginal(mean, log, transform, values.shape[:-1])
        rows = marginal.to_gaussian(values.reshape(-1, self.grid.n_active))
        warn_of_ties(model_of(self), marginal, values)
        rows = rows - self._gaussian_mean(marginal)
        for each, row in self._with_drawn_cells(marginal, rows):
            row -= self._whole_field().at_drawn_cells(DrawnCells.part_of, each, row)
        dots = modes_of(self).project(self._weighted(rows))
        dots = dots.reshape(*values.shape[:-1], self.n_modes)
        return dots / np.where(self.eigenvalues > 0, np.sqrt(self.eigenvalues), np.inf)

    def cross_validate(
        self, mean: ArrayLike = 0.0, log: LogBase = None, transform: Any = None, *, groups: Any = None
    ) -> CrossValidation:
        """Predict each datum from all the others, to see whether the model suits them.

        This uses the whole covariance, so the number of modes plays no part.

        Parameters
        ----------
        mean : float, or array that broadcasts to the grid
            The mean before any data: of the field, its logarithm with `log`, or its scores with `transform`.
        log : {None, "e", 10}
            With a base, the expansion and `mean` describe the logarithm, and the field is log-normal.
        transform : frozen SciPy distribution, NormalScore or str, optional
            The field's distribution, as for `sample`. It is not estimated again without each datum.
        groups : "wells" or array (len(data),), optional
            A label for each row of `data`, or "wells" for `data.well`. Rows with the same label are left out
            together. By default, those in the same cell are.

        Returns
        -------
        CrossValidation
            With `predicted`, `std` and `residuals` for each of `data`, as values of the Gaussian field.
            Printing it gives a summary.

        Raises
        ------
        InputError
            If there are no data, some are bounds, screens or facies codes, a value is one that `log` or
            `transform` never gives, or `groups` does not fit the data.

        Warns
        -----
        KLEWarning
            If some data cannot be checked, or the model does not suit the transform.

        Examples
        --------
        >>> wells = hk.Data([[0.15], [0.35], [0.55]], [1.0, 0.5, -0.5])
        >>> kle = hk.solve(hk.Grid((10,)), hk.Exponential(0.2), modes=1, data=wells)
        >>> kle.cross_validate().predicted.round(2).tolist()
        [0.18, 0.16, 0.18]
        """
        if self.data is None:
            raise InputError("This expansion has no data to cross-validate. Solve with data.")
        whole = self._whole_field()
        marginal = self._marginal(mean, log, transform)
        for doubt in transform_doubts(whole.model, marginal):
            warn(doubt)
        return whole.cross_validate(marginal, groups)

    def trend_coefficients(
        self, mean: ArrayLike = 0.0, log: LogBase = None, transform: Any = None
    ) -> TrendCoefficients:
        """Estimate the trend's coefficients, or ordinary kriging's constant, by generalised least squares.

        Parameters
        ----------
        mean, log, transform : optional
            As for `cross_validate`. The trend is added to `mean`, and describes the Gaussian field.

        Returns
        -------
        TrendCoefficients
            With `estimates` and their standard errors `std`, by term. Printing it gives a table.

        Raises
        ------
        InputError
            If there are no data, the kriging is simple, or `cross_validate` would refuse the data.

        Examples
        --------
        >>> wells = hk.Data([[0.15], [0.35], [0.55]], [1.3, 1.7, 2.1])
        >>> kle = hk.solve(hk.Grid((10,)), hk.Exponential(0.2), modes=1, data=wells, trend="linear")
        >>> round(kle.trend_coefficients().estimates["x"], 6)
        2.0
        """
        if self.data is None:
            raise InputError(
                "This expansion has no data to estimate a trend from. Solve with data and a trend."
            )
        marginal = self._marginal(mean, log, transform)
        found = self._whole_field().trend_coefficients(marginal)
        self._gaussian_mean(marginal)  # This warns of data that contradict each other or the model.
        return found

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, compact: bool = False) -> None:
        """Write one HDF5 file, which `load` reads.

        Parameters
        ----------
        path : str or path
        overwrite : bool
            Whether to replace a file that exists.
        compact : bool
            Whether to write the modes in the short form in which a large expansion holds them. The file is
            then many times smaller, but has no dataset `eigenvectors`. If the route gave no such form, the
            full one is written.

        Raises
        ------
        InputError
            If the file exists and `overwrite` is false.
        """
        from hpc_kle.formats.hdf5.expansion import save

        save(self, path, overwrite=overwrite, compact=compact)

    def to_xarray(self) -> "xarray.Dataset":
        """The modes, with named coordinates.

        Returns
        -------
        xarray.Dataset
            `modes` (mode, z, y, x) with NaN at the inactive cells, `eigenvalues` (mode) and `mask`. On a
            rotated grid the dimensions j and i replace y and x, which give each cell's centre on the map.

        Raises
        ------
        InputError
            If xarray is not installed, or the modes would not fit in memory.
        """
        from hpc_kle.formats.exports.dataset import to_xarray

        return to_xarray(self)

    def _whole_field(self) -> WholeField:
        if self._whole is None:
            raise InputError(
                "This expansion has no tail: it comes from an older file, which does not hold the values of "
                "its custom kernel. Solve it again, and save that."
            )
        return self._whole

    def _gaussian_mean(self, marginal: Marginal) -> np.ndarray | float:
        """The mean given the data: a number, a value for each active cell, or such a row for each field."""
        if self._whole is None:
            return marginal.mean
        mean = self._whole.mean(marginal)
        for doubt in transform_doubts(self._whole.model, marginal):
            warn(doubt)
        return mean

    def _draw(
        self,
        wanted: Sequence[int],
        root: np.random.SeedSequence,
        marginal: Marginal,
        mean: np.ndarray | float | None,
        *,
        xi: np.ndarray | None = None,
        tail: bool,
    ) -> np.ndarray:
        """The realisations  mean + U (√Λ ξ - U'z) + z,  with a draw z or none.

        `xi` replaces their own ξ. Without a `mean`, they stay Gaussian values of mean 0.
        """
        work = min(len(wanted), SAMPLE_BATCH) * self.grid.n_active
        task = f"Drawing {len(wanted):,} fields"
        remedy = "Draw them in batches, with `start`"
        require_memory(8 * (len(wanted) * self.grid.mask.size + work), task, remedy)
        fields = np.empty((len(wanted), *self.grid.shape))
        noise = np.empty(self._whole_field().draws if tail else 0)
        unmasked = self.grid.mask.all()
        for first in range(0, len(wanted), SAMPLE_BATCH):
            batch = wanted[first : first + SAMPLE_BATCH]
            out = fields[first : first + SAMPLE_BATCH]
            values = out.reshape(len(batch), -1) if unmasked else np.empty((len(batch), self.grid.n_active))
            own = self.coefficients(len(batch), root, batch[0]) if xi is None else xi[first:][: len(batch)]
            weights = own * np.sqrt(self.eigenvalues)
            if tail:
                for index, row in zip(batch, values, strict=True):
                    self._whole_field().draw(streams.tail_noise(root, index, noise), row)
                modes_of(self).exchange(values, self._weighted(values), weights, self.eigenvalues > 0)
                for index, (each, row) in zip(
                    batch, self._with_drawn_cells(marginal, values, first), strict=False
                ):
                    row += self._whole_field().at_drawn_cells(DrawnCells.tail_part, each, root, index)
            else:
                values[:] = 0
                modes_of(self).add_to(values, weights, repeatable=True)
            if mean is not None and (np.ndim(mean) or mean):
                values += mean if np.ndim(mean) < 2 else np.asarray(mean)[first : first + SAMPLE_BATCH]
            if mean is not None:
                marginal.to_field(values)
            if not unmasked:
                for target, row in zip(out, values, strict=True):
                    target[...] = self.grid.unpack(row)
        return fields

    def _with_drawn_cells(
        self, marginal: Marginal, fields: np.ndarray, first: int = 0
    ) -> list[tuple[Marginal, np.ndarray]]:
        """Each field from `first` on, with its marginal. It is empty without codes, bounds or screens."""
        if not (self._whole and self._whole.has_drawn_cells(marginal)):
            return []
        rows = fields.reshape(-1, self.grid.n_active)
        own = marginal.each()[first:] if np.ndim(marginal.mean) > 1 else [marginal] * len(rows)
        return list(zip(own, rows, strict=False))

    def _weighted(self, vectors: np.ndarray) -> np.ndarray:
        """W v for each row v. The modes of unequal cells are orthonormal under those weights."""
        return vectors if self.grid.weights is None else vectors * self.grid.weights

    def _marginal(self, mean: Any, log: Any, transform: Any, fields: tuple[int, ...] = ()) -> Marginal:
        return Marginal.checked(self.grid, mean, log, transform, data=self.data, fields=fields)

    def _active(self, name: str, fields: ArrayLike) -> np.ndarray:
        values = numbers(name, on_cells(name, fields, self.grid))
        if values.shape[-len(self.grid.shape) :] != self.grid.shape:
            raise InputError(
                f"{name} has shape {values.shape}, but must lie on the grid, of shape {self.grid.shape}."
            )
        active = values[..., self.grid.mask]
        if not np.isfinite(active).all():
            raise InputError(
                f"{name} is NaN or infinite at an active cell, or masked there. Give it a value."
            )
        return active

    def __repr__(self) -> str:
        model = model_of(self)
        kernel = str(self.kernel or "a custom kernel")
        if model and model.labels is not None:
            kernel = f"{len(model.kernels)} zones" + (f" of {kernel}" if self.kernel else "")
        kernel += ", scaled" if model and model.scale is not None else ""
        kernel += f", {model.method} kriging of {len(self.data)} data" if model and self.data else ""
        kernel += f" with the trend {model.trend}" if model and model.trend else ""
        share = "" if vars(self)["trace"] is None else f"{self.energy:.2%} of the variance, "
        return f"Expansion({self.n_modes} modes, {share}{kernel}, {self.grid})"


# The rest of the package reads an expansion's private state through these functions alone.


def member_fields(
    kle: Expansion, xi: np.ndarray, seed: Seed, tails: Sequence[int], **arguments: Any
) -> np.ndarray:
    """The whole fields of coefficients (n, m) with these of a seed's tails, in two passes over the modes.

    The `arguments` are the `mean`, `log` and `transform` of `sample`.
    """
    marginal = kle._marginal(**arguments)
    return kle._draw(tails, streams.root(seed), marginal, kle._gaussian_mean(marginal), xi=xi, tail=True)


def gaussian_mean(
    kle: Expansion, mean: Any = 0.0, log: Any = None, transform: Any = None
) -> np.ndarray | float:
    """The Gaussian field's mean given the data, for the `mean`, `log` and `transform` of `sample`."""
    return kle._gaussian_mean(kle._marginal(mean, log, transform))


def modes_of(kle: Expansion) -> Modes:
    """The modes, in the form in which the expansion holds them."""
    return vars(kle)["_modes"]


def model_of(kle: Expansion) -> Model | None:
    """The model that was solved. The oldest files lack it if their kernel was a user's own."""
    return kle._whole.model if kle._whole else None


def whole_of(kle: Expansion) -> WholeField | None:
    """The model's set-up for tails and kriging."""
    return kle._whole


def stored_model(kle: Expansion, *, tails: bool, variance: bool) -> tuple[dict[str, Any], int]:
    """What a file holds of the model, and the format version that this needs.

    Two things are costly to get, and are included on request: the values of a user's kernel that `tails`
    need, and the kriging `variance`.
    """
    if kle._whole is None:
        return kle.grid.stored(), kle.grid.format_version()
    model = replace(kle._whole.model, kernels=kle._whole.storable_kernels()) if tails else kle._whole.model
    kriged = {"variance": kle._whole.variance} if variance and model.observations else {}
    return model.stored() | kriged, kle._whole.model.format_version
