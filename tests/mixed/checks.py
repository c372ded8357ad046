"""What an expansion must satisfy. Each check takes a `Trial`, and raises AssertionError if it fails."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

import hpc_kle as hk
from tests.mixed import internals, translation
from tests.mixed.cases import Case
from tests.mixed.oracle import ROUNDING

# On a mesh `tail_error` comes from a search, and the true error may be so many times as large.
MESH_UNDERSTATEMENT = 2.0
_MACHINE_TOL = 6e-14  # This is what the manual promises for tol=0.
_MESH_KRIGING = 1e-5  # of the standard deviation: the error that a multipole product may leave in an estimate
_SAME_TAIL = 1e-6  # The manual lets round-off in a stored kernel change a seed's field by so much.
_TRANSFORM = 1e-12  # the error of a Gaussian value that has been to the field's units and back
_MOST_MAPPED = 2000  # A generator that takes more noise gives its covariance by its own products.
_WHITENED = 8  # draws against which those products are then checked


@dataclass
class Trial:
    """A case, the expansion as it was `solved`, and as it is after its passage.

    The checks note what was `taken`, and the true error of the draws over `tail_error`.
    """

    case: Case
    solved: object
    kle: object
    warnings: list
    taken: set
    ratios: list = field(default_factory=list)

    @cached_property
    def draws(self):
        return internals.Draws(self.kle)

    @cached_property
    def vectors(self):
        """The modes, read one at a time, so that compact ones stay so."""
        return np.column_stack([self.active(self.kle.mode(k)) for k in range(self.kle.n_modes)])

    @property
    def tol(self):
        return max(self.case.request.get("tol", 1e-10 if self.case.cells.is_grid else 1e-6), _MACHINE_TOL)

    @property
    def is_interpolated(self):
        """Whether a file holds a user's kernel as polynomials."""
        custom = "user's function" in self.case.features
        return custom and "file" in self.case.passage and not self.case.cells.is_grid

    @property
    def kriges_by_products(self):
        """Whether estimates come from the multipole product, and not from the kernel's true values."""
        return len(self.case.data.cells) and {"multipole", "unstored columns"} <= set(self.case.lowered)

    @property
    def precision(self):
        """That of the kernel's values. The manual gives it for a stored function."""
        if not self.is_interpolated:
            return ROUNDING
        leaves = [leaf for kernel in self.case.kernels.values() for leaf in kernel.leaves if leaf.custom]
        others = [leaf for leaf in leaves if leaf.family in ("DampedWave", "SeparableExponential")]
        if not others:  # each is a function of one distance
            return 1e-13
        kinked = any(leaf.family == "SeparableExponential" and leaf.angles for leaf in others)
        return 4e-4 if kinked or self.case.cells.ndim == 3 else 1e-8

    def active(self, fields):
        mask = self.case.cells.mask
        assert np.isnan(fields[..., ~mask]).all(), "an inactive cell has a value"
        return fields[..., mask]

    def estimate(self, residuals):
        """The oracle's kriging of these values at the data, and by how much the package's may differ."""
        kriging = self.case.kriging
        estimate, allowed = kriging.estimate(residuals, self.precision)
        if self.kriges_by_products:
            allowed = allowed + _MESH_KRIGING * np.sqrt(kriging.variance_meant)
        return estimate, allowed

    @cached_property
    def mean(self):
        """The Gaussian field's mean given the data, and its allowance."""
        case = self.case
        data = case.kriging.data
        before = np.broadcast_to(case.mean, case.cells.size)
        estimate, allowed = self.estimate(data.values - before[data.cells])
        rounding = ROUNDING * np.abs(data.values) + (0 if case.marginal.kind == "Gaussian" else _TRANSFORM)
        return before + estimate, allowed + np.abs(case.kriging.weights) @ rounding + ROUNDING * np.abs(
            before
        )


def _within(name, errors, allowed):
    errors, allowed = np.broadcast_arrays(np.abs(errors), allowed)
    if not (errors <= allowed).all():
        worst = np.argmax(np.where(errors <= allowed, 0, errors / np.maximum(allowed, 1e-150)))
        raise AssertionError(
            f"{name}: off by {errors.flat[worst]:.2e}, and {allowed.flat[worst]:.2e} is allowed"
        )


def _same_field(name, trial, found, gaussian, allowed):
    """The fields are the transform of Gaussian values that are within `allowed` of these."""
    marginal = trial.case.marginal
    if marginal.kind == "Gaussian":
        _within(name, found - gaussian, allowed + ROUNDING * np.abs(gaussian))
        return
    assert not np.isnan(found).any(), f"{name}: NaN at an active cell"
    allowed = np.broadcast_to(allowed + 1e-9, gaussian.shape)  # ndtr resolves a score of 5 no better
    fair = np.abs(gaussian) + allowed < marginal.limit
    low = marginal.to_field((gaussian - allowed)[fair])
    high = marginal.to_field((gaussian + allowed)[fair])
    _within(name, found[fair] - (low + high) / 2, (high - low) / 2 + ROUNDING * np.abs(high))


def _spectral_allowance(trial):
    """tol · λ₁, and the norm of the round-off in the kriged covariance."""
    case = trial.case
    return trial.tol * case.spectrum[0] + ROUNDING * case.cells.weights @ case.kriging.reach**2


def eigenpairs(trial):
    case = trial.case
    values = trial.kle.eigenvalues
    allowed = _spectral_allowance(trial)
    assert (values >= 0).all() and (np.diff(values) <= 0).all(), "the eigenvalues are not in order"
    vectors = trial.vectors * np.sqrt(case.cells.weights)[:, None]
    _within("residuals", np.linalg.norm(case.matrix @ vectors - vectors * values, axis=0), allowed)
    _within("eigenvalues", values - case.spectrum[: len(values)], allowed)
    _within("orthonormality", vectors.T @ vectors - np.eye(len(values)), 1e-11)
    _within("trace", trial.kle.trace - np.trace(case.matrix), allowed)


def truncation(trial):
    """There are as many modes as were asked for, or the fewest that capture the energy."""
    case = trial.case
    count = trial.kle.n_modes
    cap = case.request["modes"]
    if "energy" not in case.request:
        assert count == cap, f"{count} modes in place of {cap}"
        return
    wanted = case.request["energy"] * np.trace(case.matrix)
    slack = (count + 1) * _spectral_allowance(trial)
    assert count <= (cap or count), f"{count} modes exceed the cap"
    assert case.spectrum[: count - 1].sum() < wanted + slack, f"fewer than {count} modes would do"
    assert count == cap or case.spectrum[:count].sum() > wanted - slack, f"{count} modes are too few"


def variances(trial):
    kriging = trial.case.kriging
    whole = trial.active(trial.kle.variance(tail=True))
    assert (whole >= 0).all(), "a variance is negative"
    allowed = trial.precision * kriging.reach**2
    if trial.kriges_by_products:
        allowed = allowed + _MESH_KRIGING * kriging.variance_meant
    _within("the kriging variance", whole - kriging.covariance.diagonal(), allowed)
    truncated = trial.vectors**2 @ trial.kle.eigenvalues
    _within("the modes' variance", trial.active(trial.kle.variance()) - truncated, 1e-11 * truncated.max())


def kriged_mean(trial):
    found = trial.kle.field(np.zeros(trial.kle.n_modes), **translation.field_options(trial.case))
    _same_field("the kriged mean", trial, trial.active(found), *trial.mean)


def fields(trial):
    """Fields are mean + U √Λ ξ, and (I - P) z more if they are whole. All pass through the exact data."""
    case = trial.case
    kle = trial.kle
    mean, allowed = trial.mean
    data = case.kriging.data
    exact = data.errors == 0
    truncated = kle.coefficients(2, case.seed) * np.sqrt(kle.eigenvalues) @ trial.vectors.T
    drawn = np.array([trial.draws(trial.draws.noise(case.seed, index)) for index in range(2)])
    vectors = trial.vectors[:, kle.eigenvalues > 0]
    whole = truncated + drawn - (drawn * case.cells.weights) @ vectors @ vectors.T
    for name, tail, random in (("truncated fields", False, truncated), ("whole fields", True, whole)):
        found = trial.active(kle.sample(2, case.seed, tail=tail, **translation.field_options(case)))
        _same_field(name, trial, found, mean + random, allowed + 1e-10 * np.abs(random).max())
        at_data = np.tile(data.values[exact], (2, 1))
        _same_field(
            f"{name} at the data", trial, found[:, data.cells[exact]], at_data, 1e-10 * case.sill**0.5
        )


def _correlations(generator, size, rng):
    """The covariance of a generator's fields, from its map where that is affordable."""
    if generator.draws <= _MOST_MAPPED and internals.is_linear(generator):
        images = np.array([generator(np.eye(1, generator.draws, k)[0]) for k in range(generator.draws)])
        matrix = images.T @ images
        noise = rng.normal(size=generator.draws)
        _within("the generator's linearity", generator(noise.copy()) - noise @ images, 1e-8)
        vector = rng.normal(size=size)
        _within("the generator's own product", generator.covariance(vector.copy()) - matrix @ vector, 1e-9)
        return matrix
    matrix = np.array([generator.covariance(np.eye(1, size, k)[0]) for k in range(size)])
    # If the draws have this covariance, its factor turns them into white noise. A little noise is added to
    # both, so that the factor exists.
    images = np.array([generator(rng.normal(size=generator.draws)) for _ in range(_WHITENED)])
    factor = np.linalg.cholesky(matrix + 1e-8 * np.eye(size))
    white = linalg.solve_triangular(factor, (images + rng.normal(0, 1e-4, images.shape)).T, lower=True)
    _within("the variance of whitened draws", np.mean(white**2) - 1, 6 * np.sqrt(2 / white.size))
    return matrix


def _drawn_covariance(trial):
    """The covariance that the conditioned draws really have."""
    draws = trial.draws
    kriging = trial.case.kriging
    if draws.is_factor:
        images = np.array([draws(noise) for noise in np.eye(draws.count)]).reshape(-1, draws.size)
        return images.T @ images
    rng = np.random.default_rng(trial.case.seed)
    noise = rng.normal(size=draws.count)
    *shares, errors = np.split(noise, np.cumsum([generator.draws for generator in draws.generators]))
    deviations = np.sqrt(kriging.prior.diagonal())
    matrix = np.zeros((draws.size, draws.size))
    draw = np.empty(draws.size)
    for generator, members, share in zip(draws.generators, draws.members, shares, strict=True):
        matrix[np.ix_(members, members)] = _correlations(generator, len(members), rng)
        draw[members] = deviations[members] * generator(share.copy())
    # The oracle's weights may condition that matrix, if the package does the same to a draw.
    data = kriging.data
    estimate, allowed = trial.estimate(draw[data.cells] + data.errors * errors[np.argsort(draws.measured)])
    _within(
        "the conditioning of a draw",
        draws(noise) - (draw - estimate),
        allowed + trial.precision * np.abs(draw),
    )
    return kriging.conditioned(matrix * deviations * deviations[:, None])


def _promise(case):
    small = internals.SMALL_MESH if "sequential" in case.lowered else 2500
    if case.cells.is_grid or case.cells.size <= small:
        return 1e-6
    return 5e-3 if case.cells.ndim == 3 else 1e-3


def tail_covariance(trial):
    """The draws' true error is at most about `tail_error`, and keeps the promise or gets a warning."""
    case = trial.case
    kriging = case.kriging
    reported = trial.kle.tail_error
    trial.taken |= trial.draws.names()
    errors = np.abs(_drawn_covariance(trial) - kriging.covariance)
    errors -= ROUNDING * np.outer(kriging.reach, kriging.reach)
    deviations = np.sqrt(np.maximum(kriging.variance_meant, 1e-30 * case.sill))
    true = max((errors / deviations / deviations[:, None]).max(), 0.0)
    figures = f"the true error is {true:.2e}, and tail_error is {reported:.2e}"
    trial.ratios.append(true / max(reported, ROUNDING))
    if any("covariance of whole fields" in str(each.message) for each in trial.warnings):
        trial.taken.add("warning: the promise is missed")
    else:
        assert max(true, reported) <= _promise(case), f"no warning above {_promise(case):g}: {figures}"
    assert trial.ratios[-1] <= (1.0 if case.cells.is_grid else MESH_UNDERSTATEMENT), f"understated: {figures}"


def passage(trial):
    """A file or a pickle keeps the eigenpairs, and a seed's tails."""
    kle = trial.kle
    solved = trial.solved
    if kle is solved:
        return
    assert np.array_equal(kle.eigenvalues, solved.eigenvalues), "the eigenvalues changed"
    _within("the modes", kle.eigenvectors - solved.eigenvectors, 1e-12 * np.abs(solved.eigenvectors).max())
    if not trial.is_interpolated:
        tails = trial.active(solved.tail(1, trial.case.seed))
        _within(
            "a seed's tail",
            trial.active(kle.tail(1, trial.case.seed)) - tails,
            _SAME_TAIL * np.sqrt(trial.case.kriging.variance_meant.max()),
        )


def bounds(trial):
    """Bounds around some of the exact data leave the eigenvalues as they are, and fields keep them."""
    case = trial.case
    data = case.data
    alone = np.bincount(data.cells)[data.cells] == 1
    loose = alone & (data.errors == 0) & (np.arange(len(data.cells)) % 2 == 0)
    loose &= case.kriging.prior.diagonal()[data.cells] > 0
    if case.seed % 3 or not loose.any() or case.marginal.kind == "normal score":
        return
    trial.taken.add("data: bounds")
    widths = np.where(loose, np.sqrt(case.kriging.prior.diagonal()[data.cells]), np.nan)
    lower, upper = (case.marginal.to_field(data.values + side * widths) for side in (-0.3, 0.8))
    values = np.where(loose, np.nan, case.marginal.to_field(data.values))
    kle = translation.solve(case, hk.Data(case.data_points, values, data.errors, lower=lower, upper=upper))
    _within("eigenvalues", kle.eigenvalues - case.spectrum[: kle.n_modes], _spectral_allowance(trial))
    for tail in (False, True):
        found = trial.active(kle.sample(2, case.seed, tail=tail, **translation.field_options(case)))[
            :, data.cells
        ]
        assert ((lower <= found) & (found <= upper))[:, loose].all(), "a field is beyond a bound"


CHECKS = (eigenpairs, truncation, variances, kriged_mean, tail_covariance, fields, passage, bounds)
