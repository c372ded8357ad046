"""One checked case of a job, and its id."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from hpc_kle.batch.job.fingerprint import fingerprint
from hpc_kle.batch.job.user_code import Analysis
from hpc_kle.domain import Domain, on_active_cells
from hpc_kle.eigen.request import Request
from hpc_kle.errors import InputError, integer, number
from hpc_kle.fields.streams import checked_seed
from hpc_kle.geometry.digests import digest_of, rounded
from hpc_kle.kernels.base import Kernel, Product, has_azimuth
from hpc_kle.kernels.custom import Custom
from hpc_kle.kernels.registry import KERNELS
from hpc_kle.kernels.scaled import Scaled
from hpc_kle.marginal import log_base, refuse_both
from hpc_kle.model import Model
from hpc_kle.parts import Part
from hpc_kle.transform_text import transform_text

# A setting is left out of a case's id when it has the value listed here. Never change these values, even if
# a default changes: ids would change, and stores would no longer find their cases. For the same reason, a
# new setting needs an entry with the value that gives the earlier behaviour.
_UNWRITTEN: dict[str, Any] = {
    "modes": None,
    "energy": None,
    "tol": 1e-10,
    "solver": "auto",
    "dtype": "float64",
    "samples": 0,
    "seed": 0,
    "mean": 0.0,
    "log": None,
    "transform": None,
    "tail": False,
    "angle": 0.0,
    "variance": 1.0,
    "nugget": 0.0,
    "analysis": None,
    "user": {},
}
_DERIVED_BITS = 26  # of the values that a reader computes from the true cells, with round-off
_encode = json.JSONEncoder(sort_keys=True).encode


@dataclass(frozen=True)
class CellMean:
    """A mean that has a value for each cell, on the grid, and a hash of those values."""

    values: np.ndarray = dataclasses.field(compare=False)
    digest: str

    @classmethod
    def checked(cls, grid: Domain, values: Any) -> Self:
        """The mean for an array that broadcasts to the grid, or an InputError."""
        active = on_active_cells(grid, "mean", values)
        return cls(grid.unpack(active), _array_digest(active))


@dataclass(frozen=True)
class Storage:
    """What is kept of a case beside its eigenvalues."""

    dtype: str
    eigenvectors: bool | str  # or "compact"
    samples: int
    seed: int | tuple[int, ...]
    mean: float | CellMean
    log: Any
    tail: bool = False
    transform: str | None = None

    @property
    def marginal(self) -> dict[str, Any]:
        """The arguments `mean`, `log` and `transform` of the case's fields."""
        mean = self.mean.values if isinstance(self.mean, CellMean) else self.mean
        return {"mean": mean, "log": self.log, "transform": self.transform}

    @property
    def compact(self) -> bool:
        """Whether the modes are stored in their compact form, where they have one."""
        return self.eigenvectors == "compact"

    @classmethod
    def checked(
        cls,
        dtype: Any = "float64",
        eigenvectors: Any = True,
        samples: Any = 0,
        seed: Any = 0,
        mean: Any = 0.0,
        log: Any = None,
        tail: Any = False,
        transform: Any = None,
        analysed: bool = False,
    ) -> Self:
        """These settings, with those that have no effect set to their defaults.

        An analysis receives `seed`, `mean`, `log`, `transform` and `tail`. So in a case that is `analysed`
        they have an effect even if no samples are stored. A `CellMean` always has one, since the case's file
        holds it for `export` and `plot`.
        """
        if dtype not in ("float64", "float32"):
            raise InputError(f'dtype is {dtype!r}, but must be "float64" or "float32".')
        if isinstance(eigenvectors, str) and eigenvectors.strip().lower() == "compact":
            eigenvectors = "compact"
        elif not isinstance(eigenvectors, bool):
            raise InputError(f'eigenvectors is {eigenvectors!r}, but must be true or false, or "compact".')
        if not isinstance(tail, bool):
            raise InputError(f"tail is {tail!r}, but must be true or false.")
        samples = integer("samples", samples, least=0)
        seed = checked_seed(seed)
        log = log_base(log)
        transform = transform_text(transform)
        mean = mean if isinstance(mean, CellMean) else number("mean", mean)
        refuse_both(log, transform)
        dtype = dtype if eigenvectors or samples else "float64"
        if not samples and not analysed:
            return cls(dtype, eigenvectors, 0, 0, mean if isinstance(mean, CellMean) else 0.0, None)
        return cls(dtype, eigenvectors, samples, seed, mean, log, tail, transform)


@dataclass(frozen=True)
class Case:
    """All that one solve needs. `params` holds the job keys as the store and the analysis see them.

    Cases with equal `solve_key` differ only in what comes after the solve. `place` is the `place_digest` of
    the cells. `box_id` leaves that out, and `full_id` covers it. `id` is one of them, as `store.places` says.
    """

    id: str
    params: dict[str, Any]
    model: Model
    request: Request
    storage: Storage
    analysis: Analysis | None = None
    timeout: float | None = None
    solve_key: tuple = ()
    place: str = ""
    box_id: str = ""
    full_id: str = ""

    @property
    def grid(self) -> Domain:
        return self.model.grid

    @property
    def kernel(self) -> Kernel | None:
        """The kernel, if all zones have the same one."""
        return self.model.kernel


def case_ids(
    digests: list[tuple[str, str]],
    request: Request,
    storage: Storage,
    analysis: Analysis | None,
    user: dict[str, Any],
) -> list[str]:
    """A hash of what decides a case's result, for each pair of digests of its cells and of its model."""
    settings = {**vars(request), **vars(storage), "analysis": analysis and analysis.digest, "user": user}
    del settings["threads"]
    if isinstance(storage.mean, CellMean):
        settings["mean"] = storage.mean.digest
    written = _written(settings)
    return [_digest([grid, model, written])[:16] for grid, model in digests]


def grid_digest(grid: Domain) -> str:
    """A hash of the box, or of a mesh's centres and volumes, and of the mask's content."""
    return _digest(grid.identity())


def full_digest(grid: Domain, place: str) -> str:
    """A hash of all that can be seen of the cells, given their `place_digest`."""
    if not grid.geometry:
        return _digest([grid.identity(), place])
    # The true cells decide the box or the centres, but for the rule by which distances are measured.
    cells = grid.plain_cells()
    active = grid.mask.ravel()
    centres = rounded(cells.points()[active], grid.rough_size(), _DERIVED_BITS)
    volumes = rounded(cells.volumes()[active], grid.cell_volume, _DERIVED_BITS)
    return digest_of({cells.kind: centres, "volumes": volumes, "mask": grid.mask, "place": place})


def kernel_digest(kernel: Kernel) -> str:
    """A hash of a kernel, whatever the order of its terms."""
    return _digest(sorted(_digest(_term_settings(term)) for term in kernel.terms))


class ModelDigests:
    """Hashes of models, without their grids. A part that several models share is hashed once."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[str, Any]] = {}

    def __call__(self, model: Model) -> str:
        if not any(map(has_azimuth, model.kernels.values())):
            return self._parts(model)
        # An azimuth is a direction on the map, and a grid's identity does not say whether it is mirrored.
        return _digest([self._parts(model), (model.grid.directions().round(9) + 0.0).tolist()])

    def without_true_cells(self, model: Model) -> str:
        """The hash that goes with `full_digest`. It leaves out a trend's exact hash of the true cells."""
        if not (model.trend and model.trend.true_cells):
            return self(model)
        return self(dataclasses.replace(model, trend=dataclasses.replace(model.trend, true_cells="")))

    def _parts(self, model: Model) -> str:
        if model.stationary:
            return self._of(model.kernels[0], kernel_digest)
        content = {"kernels": self.kernels(model)}
        for part, value in model.parts():
            if part.key not in ("grid", "kernel"):
                content[part.key] = self._of(value, partial(_part_digest, part))
        return _digest(content)

    def kernels(self, model: Model) -> str:
        """A hash of the kernels alone."""
        return _digest({label: self._of(kernel, kernel_digest) for label, kernel in model.kernels.items()})

    def _of(self, part: Any, digest: Callable[[Any], str]) -> str:
        if id(part) not in self._known:
            self._known[id(part)] = digest(part), part  # the part is held so that no other gets its id()
        return self._known[id(part)][0]


def _part_digest(part: Part, value: Any) -> Any:
    """A part's identity, with a hash in place of an array."""
    return _array_digest(identity) if isinstance(identity := part.identity(value), np.ndarray) else identity


def _array_digest(array: np.ndarray) -> str:
    content = (array + 0.0).astype("<f8").tobytes()  # adding 0.0 turns -0.0 into 0.0
    return _digest([array.shape, hashlib.sha256(content).hexdigest()])


def _term_settings(term: Kernel) -> Mapping[str, Any]:
    if isinstance(term, Product):
        return {"factors": sorted(map(kernel_digest, term.factors)), "weight": term.weight}
    if type(term) is Custom:
        return _written({"function": fingerprint(term.function), "nugget": term.nugget})
    if type(term) in KERNELS.values():
        return _written(term.spec())
    settings = dataclasses.asdict(term) if dataclasses.is_dataclass(term) else vars(term)
    if isinstance(term, Scaled):  # these fields are newer than the first ids
        settings = {k: v for k, v in settings.items() if v is not None or k not in ("azimuth", "dip")}
    return {"class": fingerprint([type(term), settings])}  # a user's subclass, whose code counts too


def _written(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if _UNWRITTEN.get(key, ...) != value}


def _digest(content: Any) -> str:
    return hashlib.sha256(_encode(content).encode()).hexdigest()
