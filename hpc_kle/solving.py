"""`solve`: from a grid and a kernel to their expansion."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.data import Data
from hpc_kle.eigen.accuracy import ROUND_OFF, Accuracy
from hpc_kle.eigen.algebra import cholesky_qr
from hpc_kle.eigen.leading import Leading, leading_pairs
from hpc_kle.eigen.plan import Plan, advice_on_tol, plan
from hpc_kle.eigen.request import DEFAULT_TOL, Request
from hpc_kle.eigen.spectrum import guess_structured
from hpc_kle.eigen.verification import sampled_residuals
from hpc_kle.errors import ConvergenceError, InputError, KLEWarning, format_bytes, warn
from hpc_kle.expansion import Expansion, SolveInfo
from hpc_kle.fields.whole import WholeField
from hpc_kle.grid import Grid
from hpc_kle.kernels.registry import is_built_in
from hpc_kle.kernels.snapshot import snapshot
from hpc_kle.mesh import Mesh
from hpc_kle.model import Model
from hpc_kle.modes import DenseModes
from hpc_kle.operator.assembly import covariance, eigenproblem
from hpc_kle.operator.composite import stationary_parts
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.matrix import Matrix
from hpc_kle.operator.multipole.matrix import MeshMatrix
from hpc_kle.operator.multipole.product import LOOSEST, TIGHTEST
from hpc_kle.operator.toeplitz import product  # noqa: F401  (importing this module compiles all the code)
from hpc_kle.runtime import blocks  # noqa: F401
from hpc_kle.runtime.jit import config
from hpc_kle.runtime.progress import Listener, listening
from hpc_kle.runtime.resources import ALWAYS_FITS, available_memory
from hpc_kle.runtime.team import Team, library_threads

_MORE_ACCURATE = 100  # the least factor by which a mesh's products are refined if the modes fail their check
_MARGIN = 4  # Refined products aim at residuals that are this many times smaller than `tol`.
_CHECKED_MODES = 12  # This many compact modes of a mesh are checked against direct sums.
_STRUCTURE = 1e-6  # of the nugget: an eigenvalue that exceeds it by less has no structure to speak of
_REMEDY = "draw fields with tail=True, which adds all the rest, nugget included."


@contextmanager
def _pinned(threads: int) -> Iterator[None]:
    before = numba.get_num_threads()
    numba.set_num_threads(min(threads, config.NUMBA_NUM_THREADS))
    try:
        with library_threads(threads):
            yield
    finally:
        numba.set_num_threads(before)


def _nuggets(matrix: Matrix) -> list[float]:
    """The values at which the spectrum is flat. A scale that varies leaves none, and so do unequal cells."""
    if any(each.roots is not None for each in (matrix, *matrix.made_of)):
        return []
    return sorted({part.nugget for part in stationary_parts(matrix) if part.nugget and part.scale is None})


def _beyond_structure(matrix: Matrix, values: np.ndarray) -> str:
    """A warning if some of these eigenvalues are a nugget's, and else nothing."""
    for nugget in reversed(_nuggets(matrix)):
        if (flat := np.flatnonzero(np.abs(values - nugget) <= _STRUCTURE * nugget)).size:
            before = f"Mode {flat[0] - 1} is the last with structure" if flat[0] else "None has structure"
            return (
                f"Nothing but the nugget of {nugget:g} is in {len(flat):,} of the {len(values):,} modes. "
                f"Such modes are slow to compute, and differ from route to route. {before}: "
                f"ask for modes={max(flat[0], 1)}, and {_REMEDY}"
            )
    return ""


def _advice_on_memory(matrix: Matrix, modes: int) -> str:
    """What a refusal for memory adds about the variance that fewer modes would leave out."""
    if nuggets := _nuggets(matrix):
        structured = guess_structured(matrix, _STRUCTURE)
        if structured < modes:
            return (
                f"The last mode with structure is about number {structured:,}, and later ones hold nothing "
                f"but the nugget of {nuggets[-1]:g}. Stop there, and {_REMEDY}"
            )
        return f"The nugget of {nuggets[-1]:g} is spread over all the modes. Take few, and {_REMEDY}"
    return "With tail=True, fields have all of their variance for any number of modes."


def _no_room(need: Plan, request: Request, matrix: Matrix, room: int) -> str:
    data = f"{matrix.removed:,} data and " if matrix.removed else ""
    return (
        f"{'About ' if request.energy else ''}{need.modes:,} modes on {matrix.size:,} cells with {data}"
        f"solver={request.solver!r} need {format_bytes(need.memory)} of memory, and {format_bytes(room)} is "
        f"available. Ask for fewer modes{', fewer data' * bool(data)} or less energy, use a coarser grid"
        f"{'' if request.solver == 'auto' else ' or the auto solver'}, or get more memory. "
        + _advice_on_memory(matrix, need.modes)
    )


def _warn_if_capped(kle: Expansion, request: Request) -> None:
    capped = kle.n_modes == request.modes and kle.n_modes < kle.grid.n_active
    if capped and request.energy and kle.energy < request.energy - ROUND_OFF:
        message = (
            f"The cap of modes={kle.n_modes} binds: they capture {kle.energy:.4%} of the variance, short of "
            f"energy={request.energy:g}. Raise modes, or leave it out."
        )
        warnings.warn(message, KLEWarning, stacklevel=4)


def solve(
    grid: Grid | Mesh,
    kernel: Any,
    modes: int | None = None,
    *,
    energy: float | None = None,
    tol: float = DEFAULT_TOL,
    solver: str = "auto",
    threads: int = 1,
    data: Data | None = None,
    kriging: str = "simple",
    trend: Any = None,
    scale: ArrayLike | None = None,
    zones: ArrayLike | None = None,
    progress: bool | Listener = False,
) -> Expansion:
    """Compute the expansion over the largest eigenpairs of a kernel's covariance matrix K on a grid.

    Parameters
    ----------
    grid : Grid or Mesh
        The cells. K has a row for each active one.
    kernel : Kernel or GSTools model, or a dict of them
        The covariance function, with lengths in the grid's units. A dict has one for each of the `zones`.
    modes : int, optional
        How many modes. Beside `energy` it is a cap.
    energy : float, optional
        A share of the variance in (0, 1]. The fewest modes that capture it are returned.
    tol : float
        Every pair has ‖K u - λ u‖ <= tol · λ₁. 0 means machine precision. On a mesh the default is
        1e-6, and K is weighted by the cells' volumes.
    solver : {"auto", "arpack", "block", "dense"}
        "auto" takes the fastest exact route.
    threads : int
        How many threads to use.
    data : Data, optional
        Measurements. K is then the covariance that is left after kriging, and fields pass through them.
    kriging : {"simple", "ordinary"}
        "ordinary" treats a constant added to the fields' `mean` as unknown.
    trend : str, array (*grid.shape), or a list of them, optional
        Terms whose multiples are added to `mean`, with coefficients that only the data tell: "constant",
        "linear" in the coordinates, "zones" for a constant in each zone, and arrays. The three names include
        a constant. An array does not, so kriging with an external drift is ``["constant", array]``.
    scale : array (*grid.shape), optional
        Multiplies the standard deviation, cell by cell. It may be 0, and may broadcast to the grid.
    zones : array of int (*grid.shape), optional
        Cells with different numbers are independent.
    progress : bool or callable
        True shows the stage and the converged pairs on standard error, once the solve has taken a few
        seconds. A function is called as ``progress(stage, converged, wanted)`` in its place.
        The expansion shows the set-up of its tail in the same way, with 0 for both numbers.

    Returns
    -------
    Expansion

    Raises
    ------
    InputError
        If an argument cannot be used, the kernel is no covariance, or the solve would not fit in memory.
    ConvergenceError
        If a solver does not reach `tol`.

    Warns
    -----
    KLEWarning
        If `modes` stops the expansion short of `energy`, modes hold nothing but the nugget, or data are left
        out or combined.

    Examples
    --------
    >>> grid = hk.Grid((30, 20), spacing=50.0)
    >>> wells = hk.Data([[210, 330], [1200, 140]], [3e-4, 2e-5])
    >>> kle = hk.solve(grid, hk.Exponential(300.0, variance=0.4), modes=20, data=wells, tol=1e-4)
    >>> fields = kle.sample(5, seed=1, mean=-4, log=10, tail=True)
    >>> fields[:, 4, 6].round(8).tolist()  # the first well's cell
    [0.0003, 0.0003, 0.0003, 0.0003, 0.0003]
    """
    start = time.perf_counter()
    model = Model.checked(grid, kernel, data=data, kriging=kriging, trend=trend, scale=scale, zones=zones)
    request = Request.for_cells(grid, modes=modes, energy=energy, tol=tol, solver=solver, threads=threads)
    return solve_model(model, request, start, progress)


def solve_model(
    model: Model, request: Request, start: float | None = None, progress: bool | Listener = False
) -> Expansion:
    """`solve`, for arguments that have been checked. Its time counts from `start`."""
    start = start or time.perf_counter()
    with _pinned(request.threads), listening(progress) as listener:
        kriged, matrix, found = _checked_pairs(model, request, listener)
    weights = model.grid.weights
    modes = found.modes if weights is None else found.modes.scaled(1 / np.sqrt(weights))
    variance = kriged.diagonal() if isinstance(kriged, Conditioned) and kriged.knows_variance else None

    seconds = time.perf_counter() - start
    timings = dict(found.tally.seconds)
    timings["other"] = seconds - sum(timings.values())
    details: dict[str, Any] = {"cuts_repeat": found.cuts_repeat, "timings": timings, "tol": request.tol}
    info = SolveInfo(found.route, found.tally.products, found.residuals, seconds, **details)
    model = _with_kernels_kept(model)
    whole = WholeField(model, variance, request.threads)
    whole.progress = progress
    kle = Expansion(model.grid, model.kernel, found.values, modes, found.trace, info, whole)
    _warn_if_capped(kle, request)
    if message := _beyond_structure(matrix, kle.eigenvalues):
        warnings.warn(message, KLEWarning, stacklevel=3)
    return kle


def _checked_pairs(
    model: Model, request: Request, listener: Listener | None
) -> tuple[Matrix, Matrix, Leading]:
    """`_pairs`, with a mesh's products made ever more accurate until the pairs agree with direct sums.

    A product's error is a share of λ₁ before the data. They can lower λ₁ a millionfold, and their kriging
    weights can magnify that error. Neither is known before a first solve. Pairs that miss `tol` by no more
    than round-off could explain are returned once a better product does not help.
    """
    product_tol = request.tol
    residual = 0.0
    before = np.inf
    passable = None
    cause: Exception | None = None
    while True:
        try:
            result = _pairs(model, request, product_tol, listener)
        except (ConvergenceError, InputError) as error:
            if not residual or (isinstance(error, InputError) and not passable):
                raise
            cause = error  # Its advice is about a tolerance that the user did not give.
            break
        residual, promise = _direct_residual(model, *result[1:], request.tol)
        if residual <= max(request.tol, TIGHTEST):
            return result
        size = residual * result[2].values[0]  # A poor product can inflate λ₁, so shares hide any progress.
        if residual <= promise:
            passable = result
            if size > before / 2 or not _products_err(result[1]):
                break
        del result  # The next solve needs its memory.
        before = size
        if product_tol <= TIGHTEST:
            break
        factor = max(_MORE_ACCURATE, _MARGIN * residual / request.tol)
        product_tol = max(min(product_tol, LOOSEST) / factor, TIGHTEST)
    if passable:
        return passable
    raise ConvergenceError(
        f"Checked against direct sums, the modes on this mesh have residuals of {residual:.1e} of "
        f"λ₁, and tol is {request.tol:g}. Use a larger tol, or give close data an error."
    ) from cause


def _products_err(matrix: Matrix) -> bool:
    """Whether a mesh's products differ from direct sums. Those of a small mesh use the true entries."""
    return any(isinstance(part.inner, MeshMatrix) and part.inner.error for part in stationary_parts(matrix))


def _pairs(
    model: Model, request: Request, product_tol: float, listener: Listener | None
) -> tuple[Matrix, Matrix, Leading]:
    """The model's covariance, the matrix that the solvers see, and the latter's leading pairs."""
    start = time.perf_counter()
    room = cache(available_memory)

    def check(need: Plan) -> None:
        if need.memory > ALWAYS_FITS and need.memory > room():
            raise InputError(_no_room(need, request, matrix, room()))

    matrix = covariance(model, untabulated=True, tol=product_tol)
    if matrix.memory > ALWAYS_FITS and matrix.memory > room():
        check(plan(matrix, request))  # not even the kernel's table would fit
    kriged = covariance(model, Team(request.threads), tol=product_tol)
    matrix = eigenproblem(kriged, model)
    check(chosen := plan(matrix, request))
    if advice := advice_on_tol(matrix, request, chosen):
        warn(advice)
    with library_threads(1):  # the solvers raise it where it pays
        planning = time.perf_counter() - start
        found = leading_pairs(matrix, chosen, request, check, listener)
        if model.observations and isinstance(found.modes, DenseModes):  # a coarse basis is 0 there already
            _clear_exact_cells(found.modes.array().T, found.values, model.observations.exact_cells)
    found.tally.seconds["set-up"] += planning
    return kriged, matrix, found


def _direct_residual(model: Model, matrix: Matrix, found: Leading, tol: float) -> tuple[float, float]:
    """The largest residual that direct sums show, and the largest that may be returned, both over λ₁.

    Only a mesh is checked, so the residual is 0 on a grid.
    """
    if not matrix.approximate or not found.values[0]:
        return 0.0, tol
    weights = np.ones(matrix.size) if model.grid.weights is None else model.grid.weights
    count = len(found.values)
    if isinstance(found.modes, DenseModes):
        checked = np.arange(count)
        rows = found.modes.rows(slice(None))
    else:  # The product's error is alike for all modes, so a few of them show it.
        checked = np.unique(np.geomspace(1, count, _CHECKED_MODES).round().astype(int)) - 1
        rows = found.modes.lift(np.eye(count)[checked])
    with found.tally.timing("verification"):
        residuals = sampled_residuals(matrix, rows, found.values[checked], weights)
    found.residuals[checked] = np.maximum(found.residuals[checked], residuals / found.values[0])
    allowed = Accuracy.for_matrix(matrix, tol).promise(found.values[0])
    return float(residuals.max() / found.values[0]), float(allowed / found.values[0])


def _with_kernels_kept(model: Model) -> Model:
    """The model with a snapshot in place of each kernel that the user could still change."""
    kept: dict[int, Any] = {}
    for zone in model.zones:
        if id(kernel := model.kernels[zone.label]) not in kept:
            kept[id(kernel)] = kernel if is_built_in(kernel) else snapshot(kernel, zone.grid.some_lags())
    if all(kept[id(kernel)] is kernel for kernel in model.kernels.values()):
        return model
    return replace(model, kernels={label: kept[id(kernel)] for label, kernel in model.kernels.items()})


def _clear_exact_cells(rows: np.ndarray, values: np.ndarray, cells: np.ndarray) -> None:
    """Make the modes exactly 0 at exact data, where a solver leaves its residual over the eigenvalue."""
    count = np.count_nonzero(values)
    skew = np.square(rows[:count, cells]).sum()
    rows[:count, cells] = 0
    if skew > (ROUND_OFF if count == len(rows) else ROUND_OFF**2):
        cholesky_qr(rows, Team())
