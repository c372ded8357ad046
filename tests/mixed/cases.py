"""A random case from a seed: a valid model, what is asked of it, and the oracle's answer."""

import zlib
from dataclasses import dataclass, field

import numpy as np
from scipy import spatial, stats

from tests.mixed import cells as random_cells
from tests.mixed import kernels as random_kernels
from tests.mixed import oracle
from tests.mixed.cells import log_uniform, pick

# Chance alone seldom gives a model that suits the coarse route or the reductions by symmetry, or that has
# close exact data under a smooth kernel. So some cases aim at those.
_AIMS = ["anything"] * 12 + ["close data"] * 4 + ["coarse"] * 2 + ["symmetry"] * 2

# Data are thinned until double precision fixes the answer. No eigenvalue of their correlation matrix may be
# below the first number. Round-off may move the kriged covariance by the second, as a share of the variance.
_LEAST_EIGENVALUE = 1e-10
_MOST_ROUND_OFF = 1e-6
_TERMS_APART = 1e-3  # The singular values of the trend's terms at the data differ by at most this factor.
_LARGEST_SCORE = 2.4  # A sample of 100 values has scores up to 2.58.


@dataclass
class Case:
    """Arrays hold a value for each active cell. `features` names what was drawn, for the summary."""

    seed: int
    features: set = field(default_factory=set)
    aim: str = ""
    cells: oracle.Cells | None = None
    lowered: list = field(default_factory=list)
    marginal: oracle.Marginal | None = None
    sill: float = 1.0
    zones: np.ndarray | None = None
    kernels: dict = field(default_factory=dict)
    scale: np.ndarray | None = None
    mean: np.ndarray | float = 0.0
    trend: list = field(default_factory=list)
    data: oracle.Measurements | None = None
    data_points: np.ndarray | None = None
    request: dict = field(default_factory=dict)
    passage: str = ""
    kriging: oracle.Kriging | None = None
    matrix: np.ndarray | None = None
    spectrum: np.ndarray | None = None

    def __str__(self):
        cells = self.cells
        return (
            f"{cells.size} cells of {cells.mask.shape}, {len(self.data.cells)} data, {self.request}, "
            f"{', '.join(sorted(self.features))}; lowered: {', '.join(self.lowered) or 'nothing'}"
        )


def _wave(rng, cells):
    """Smooth values between -1 and 1."""
    extent = np.ptp(cells.points, axis=0)
    unit = (cells.points - cells.points.min(axis=0)) / np.where(extent > 0, extent, 1)
    return np.sin(unit @ (rng.uniform(1, 4, cells.ndim) * rng.choice([-1, 1], cells.ndim)) + 7 * rng.random())


def _cells(rng, case):
    case.aim = pick(rng, _AIMS)
    low, high = pick(rng, [(30, 150), *[(160, 500)] * 18, (500, 1400)])
    size = int(log_uniform(rng, 500, 1500) if case.aim == "coarse" else log_uniform(rng, low, high))
    on_grid = case.aim in ("coarse", "symmetry") or rng.random() < 0.37
    if case.aim == "coarse":
        on_grid = _stream(case.seed, "coarse on a grid").random() < 0.5
    case.cells = (random_cells.grid if on_grid else random_cells.mesh)(rng, size)
    case.features |= {case.cells.kind, f"{case.cells.ndim}-D {'grid' if on_grid else 'mesh'}"}
    case.features |= {"mask"} if not case.cells.mask.all() else set()
    case.features |= {"rotated grid"} if case.cells.rotation else set()


def _lowered(_, case):
    """Which of `internals.THRESHOLDS` are lowered. The rest stay as users have them."""
    chances = {"compact": 0.7, "no dense root": 0.4, "unstored columns": 0.4, "slow trace": 0.5}
    if not case.cells.is_grid:
        chances |= {"multipole": 0.7, "sequential": 0.7, "lattice": 0.6, "no dense term": 0.15}
        chances |= {"coarse": 1.0, "polished": 0.3} if case.aim == "coarse" else {"coarse": 0.3}
    elif case.aim == "coarse":
        chances |= {"coarse": 1.0, "polished": 0.3, "large grid": 0.5}
    else:
        chances |= {"coarse": 0.3, "low-rank": 0.8, "large grid": 0.5, "no Cholesky": 0.2}
    case.lowered = [name for name, chance in chances.items() if _stream(case.seed, name).random() < chance]


def _marginal(rng, case):
    kind = pick(
        rng, ["Gaussian"] * 4 + ["log", "log", "distribution", "distribution", "normal score", "facies"]
    )
    distributions = [stats.beta(3, 5, scale=0.45), stats.gamma(2.0), stats.uniform(1, 2), stats.lognorm(0.7)]
    options = {
        "log": {"log": pick(rng, ["e", 10])},
        "distribution": {"distribution": pick(rng, distributions)},
        "normal score": {"sample": rng.lognormal(size=100)},
        "facies": {"distribution": stats.rv_discrete(values=([1, 2, 5], [0.2, 0.5, 0.3]))},
    }
    case.marginal = oracle.Marginal(kind, **options.get(kind, {}))
    case.sill = {"Gaussian": log_uniform(rng, 1e-8, 1e8), "log": log_uniform(rng, 0.1, 2)}.get(kind, 1.0)
    level = rng.uniform(-1, 1) * {"Gaussian": 10 * case.sill**0.5, "log": 8}.get(kind, 0.3)
    case.mean = pick(rng, [0.0, level, level + 0.3 * case.sill**0.5 * _wave(rng, case.cells)])
    case.features |= {kind, "varying mean"} if np.ndim(case.mean) else {kind}


def _zones_and_kernels(rng, case):
    cells = case.cells
    case.zones = np.zeros(cells.size, int)
    if rng.random() < 0.25 and case.aim != "symmetry":
        heights = pick(
            rng, [_wave(rng, cells), _wave(rng, cells), cells.points[:, -1], rng.random(cells.size)]
        )
        cuts = np.quantile(heights, np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 3))))
        case.zones = rng.permutation([1, 4, 9])[np.digitize(heights, cuts)]
        if rng.random() < 0.15:
            case.zones[rng.integers(cells.size)] = 20
        case.features.add("zones")
    labels = np.unique(case.zones).tolist()
    smooth = case.aim in ("coarse", "close data")
    kernels = [random_kernels.kernel(rng, cells, case.sill, smooth) for _ in labels]
    if case.aim == "symmetry":
        kernels = [random_kernels.aligned(rng, cells, case.sill)]
    if len(labels) > 1 and rng.random() < 0.65:
        case.features.add("zones with own kernels")
    else:
        kernels = kernels[:1] * len(labels)
    case.kernels = dict(zip(labels, kernels, strict=True))
    for kernel in kernels:
        case.features.add(getattr(kernel, "operation", "one kernel"))
        for leaf in kernel.leaves:
            case.features.add("user's function" if leaf.custom else leaf.family)
            case.features |= {name for name in ("nugget", "angles", "azimuth", "dip") if getattr(leaf, name)}


def _scale(rng, case):
    if rng.random() < 0.25 and case.aim != "symmetry":
        wave = _wave(rng, case.cells)
        rough = rng.lognormal(0, 0.5, case.cells.size)
        case.scale = pick(
            rng, [1 + wave / 2, 1 + wave / 2, 10**wave, rough, np.maximum(wave - np.quantile(wave, 0.2), 0)]
        )
        case.features.add("scale" if case.scale.all() else "scale with zeros")


def _measured_cells(rng, cells, close):
    """The name of a layout, and its cells."""
    layout = pick(rng, ["cluster", "transect", "logs"] + ["scattered"] * (0 if close else 2))
    count = int(log_uniform(rng, 4 if close else 1, min(60, cells.size / 4)))
    points = cells.points - cells.points[rng.integers(cells.size)]
    if layout == "cluster":
        return layout, np.argsort(np.linalg.norm(points, axis=1), kind="stable")[:count]
    if layout == "transect":
        line = np.linspace(0, 1, 2 * count)[:, None] * points[rng.integers(cells.size)]
        return layout, np.unique(spatial.KDTree(points).query(line)[1])
    if layout == "logs" and cells.ndim > 1:
        wells = spatial.KDTree(points[rng.integers(cells.size, size=rng.integers(1, 5)), :-1])
        return layout, np.argsort(wells.query(points[:, :-1])[0], kind="stable")[: count + 5]
    return "scattered", rng.choice(cells.size, count, replace=False)


def _room(cells):
    """How far along each axis a point may lie from each active centre, and surely be in that cell."""
    if cells.is_grid:
        return np.tile(0.45 * cells.spacing, (cells.size, 1))
    gaps = spatial.KDTree(cells.centres.reshape(-1, cells.ndim)).query(cells.points, 2)[0][:, 1:]
    return 0.1 * gaps * (np.ptp(cells.points, axis=0) > 0)


def _trend(rng, case):
    drift = 100 + 30 * _wave(rng, case.cells) ** 3
    trends = [[], [], [], ["constant"], ["constant"], ["linear"], ["linear"], ["constant", drift], [drift]]
    trends += [["linear", drift]] + [["zones"], ["zones"], ["zones", "linear"]] * ("zones" in case.features)
    return pick(rng, trends)


def _tells_apart(terms):
    sizes = np.linalg.svd(terms, compute_uv=False)
    return len(terms) >= terms.shape[1] and (sizes > _TERMS_APART).all()


def _is_well_posed(kriging):
    if kriging.least_eigenvalue < _LEAST_EIGENVALUE:
        return False
    return (oracle.ROUNDING * kriging.reach**2 <= _MOST_ROUND_OFF * kriging.variance_meant).all()


def _data(rng, case):
    """The data's cells and errors, and a trend that they can fix. Their values come later."""
    cells = case.cells
    scale = np.ones(cells.size) if case.scale is None else case.scale
    prior = oracle.prior_covariance(cells, case.kernels, case.zones, scale)
    close = case.aim == "close data"
    layout, where = _measured_cells(rng, cells, close)
    if rng.random() < {"close data": 0, "symmetry": 1}.get(case.aim, 0.35) or case.marginal.kind == "facies":
        where = where[:0]
    if rng.random() < 0.25:
        where = np.concatenate([where, where[:3], where[:1]])
    noisy = rng.random(len(where)) < pick(rng, [0, 0, 0, 0.1] if close else [0, 0, 0.5, 1])
    errors = noisy * case.sill**0.5 * log_uniform(rng, 1e-3, 0.5) * rng.uniform(0.5, 2, len(where))
    kept = _room(cells)[where].any(axis=1) & (noisy | (scale[where] > 0))
    case.trend = _trend(rng, case)
    while True:
        terms = oracle.trend_terms(cells, case.zones, case.trend)
        if not _tells_apart(terms[np.unique(where[kept])]):
            case.trend = ["constant"] if kept.any() else []
            continue
        case.data = oracle.Measurements(where[kept], errors[kept], np.zeros(kept.sum()))
        if _is_well_posed(oracle.Kriging(prior, case.data, terms)):
            break
        kept[rng.choice(np.flatnonzero(kept), kept.sum() // 8 + 1, replace=False)] = False
    _measure(rng, case, prior, terms)
    case.kriging = oracle.Kriging(prior, case.data, terms)
    if kept.any():
        names = [term if isinstance(term, str) else "array" for term in case.trend] or ["none"]
        case.features |= {f"data: {layout}", *(f"trend: {name}" for name in names)}
        case.features |= {"data: with errors" if error else "data: exact" for error in case.data.errors}
        case.features |= {"data: sharing cells"} if len(case.kriging.data.cells) < kept.sum() else set()


def _measure(rng, case, prior, terms):
    """Give the data points in their cells, and values from the model, so that they do not contradict it."""
    data = case.data
    cells, rows = np.unique(data.cells, return_inverse=True)
    variances, vectors = np.linalg.eigh(prior[np.ix_(cells, cells)])
    truth = vectors * np.sqrt(np.abs(variances)) @ vectors.T @ rng.normal(size=len(cells))
    truth += terms[cells] @ rng.normal(0, case.sill**0.5, terms.shape[1])
    residuals = truth[rows] + data.errors * rng.normal(size=len(rows))
    if case.marginal.kind in ("distribution", "normal score"):
        residuals /= np.abs(residuals / (_LARGEST_SCORE - np.abs(case.mean).max())).max(initial=1.0)
    data.values = np.broadcast_to(case.mean, case.cells.size)[data.cells] + residuals
    offsets = _room(case.cells)[data.cells] * rng.uniform(-1, 1, (len(rows), case.cells.ndim))
    case.data_points = case.cells.on_map(case.cells.points[data.cells] + offsets)


def _request(rng, case):
    case.matrix = oracle.weighted(case.kriging.covariance, case.cells.weights)
    case.spectrum = oracle.spectrum(case.matrix)
    size = case.cells.size
    coarse = case.aim == "coarse"
    tol = pick(
        rng, [1e-3, 1e-4, 1e-4, 1e-6] if coarse else [1e-2, 1e-4, 1e-4, 1e-4, 1e-6, 1e-8, 1e-10, 0.0, None]
    )
    solver = (
        "auto"
        if case.aim in ("coarse", "symmetry")
        else pick(rng, ["auto"] * 9 + ["block", "arpack", "dense"])
    )
    modes = min(size, int(log_uniform(rng, 1, 15 if coarse else 60)))
    if size < 250 and rng.random() < 0.1:
        modes = pick(rng, [size // 2, size])
    case.request = {"modes": modes, "solver": solver} | ({} if tol is None else {"tol": tol})
    if rng.random() < 0.25 and case.spectrum[0] > 0:
        energy = (case.spectrum[:modes].sum() - case.spectrum[modes - 1] / 2) / case.spectrum.sum()
        case.request |= {
            "energy": float(min(energy, 0.9999)),
            "modes": pick(rng, [None, None, modes // 2 + 1]),
        }
    case.passage = pick(rng, ["", "", "", "file", "compact file", "pickle"])
    case.features |= {f"tol: {tol}", "energy" if "energy" in case.request else "modes"}
    case.features |= {case.passage} - {""}


STEPS = (_cells, _lowered, _marginal, _zones_and_kernels, _scale, _data, _request)


def _stream(seed, name):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def make(seed):
    case = Case(seed)
    for step in STEPS:
        step(_stream(seed, step.__name__), case)
    return case
