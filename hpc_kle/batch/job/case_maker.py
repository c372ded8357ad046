"""From the entries of a job's tables to cases. What several cases share is built once."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from operator import itemgetter
from pathlib import Path
from typing import Any

from hpc_kle.batch.job import sweep
from hpc_kle.batch.job.case import Case, CellMean, ModelDigests, Storage, case_ids, full_digest, grid_digest
from hpc_kle.batch.job.inputs import Inputs, build_grid
from hpc_kle.batch.job.kernels import ALWAYS_OBEYED, Kernels, build_kernels, keys_taken
from hpc_kle.batch.job.sweep import DEFAULT_ZONE, Keys
from hpc_kle.batch.job.user_code import Analyses, importing_from
from hpc_kle.batch.text import USER_PREFIX, describe, input_params, is_files, plain, user_values
from hpc_kle.domain import Domain
from hpc_kle.eigen.request import Request
from hpc_kle.errors import InputError, KLEWarning, items, listed, warn
from hpc_kle.fields.constrained.constraints import Constraints, has_constraints
from hpc_kle.fields.streams import checked_seed
from hpc_kle.geometry.digests import place_digest
from hpc_kle.kernels.base import Kernel, leaves
from hpc_kle.kernels.registry import is_built_in
from hpc_kle.marginal import Marginal
from hpc_kle.model import PARTS, Model, check_trend, zone_labels
from hpc_kle.transform_text import transform_text

Place = tuple[int, ...]  # a case's entry on each axis of the sweep
# A length this many times the grid's size gives nearly constant fields, and one this many times smaller than
# a cell gives nearly white noise. It is a rule of thumb, and decides only whether to warn.
_FAR = 20


class _Shared:
    """Something that is built from a few of a case's keys, such as its grid.

    It is built once for all the cases that agree on those keys.
    """

    def __init__(
        self, build: Callable[..., Any], names: tuple[str, ...], shared: Keys, axes: list[list[Keys]]
    ) -> None:
        self._build = build
        self._names = names
        self._shared = {name: shared[name] for name in names if name in shared}
        wanted = set(names)
        self._axes = {n: axis for n, axis in enumerate(axes) if not all(map(wanted.isdisjoint, axis))}
        self._choice: Callable[[Place], Any] = itemgetter(*self._axes) if self._axes else lambda place: ()
        self._by_choice: dict[tuple, Any] = {}
        self._by_values: dict[tuple, Any] = {}  # tables in [sweep] may repeat the same values many times

    def at(self, place: Place, *needs: Any) -> Any:
        """What the case at `place` gets. `needs` are passed on to `build`, and must outlive this object."""
        name = (self._choice(place), *map(id, needs))
        if (built := self._by_choice.get(name)) is None:
            keys = dict(self._shared)
            for number, axis in self._axes.items():
                keys |= axis[place[number]]
            own = {key: keys[key] for key in self._names if keys.get(key) is not None}
            values = (*own, *(v if isinstance(v, str) else id(v) for v in own.values()), *name[1:])
            if values not in self._by_values:
                self._by_values[values] = self._build(own, *needs)
            built = self._by_choice[name] = self._by_values[values]
        return built


class CaseMaker:
    """Makes the case at each place of a sweep.

    `grids` gains each grid with its keys, and `units_warning` holds the first warning about a length's units.
    """

    def __init__(self, shared: Keys, axes: list[list[Keys]], inputs: Inputs, folder: Path) -> None:
        self.grids: list[tuple[Keys, Domain]] = []
        self.units_warning = ""
        self._axes = axes
        self._folder = folder

        tables = [shared, *(entry for axis in axes for entry in axis)]
        # In a sweep over kernels, a key such as `nu` may suit only some of them, and the others ignore it.
        # Two kinds of key are never ignored: one written in the same [sweep] table as the kernel (`paired`),
        # and `variance` and `nugget`, which every kernel should obey.
        kernels = [table["kernel"] for table in tables if table.get("kernel") is not None]
        self._optional = {key for kernel in kernels for key in keys_taken(kernel)} - ALWAYS_OBEYED
        self._paired = [table for table in tables[1:] if "kernel" in table and len(table) > 1]
        self._has_data = any(t.get("data") is not None and t["data"] is not False for t in tables)
        self.has_users_kernels = _names_code([kernels, [t["terms"] for t in tables if "terms" in t]])

        self._models = _ModelMaker(inputs)
        self._digests = ModelDigests()
        self._inputs = inputs
        self._suited: set[tuple] = set()

        analyses = Analyses(table["analysis"] for table in tables if "analysis" in table)
        self._grid = _Shared(self._build_grid, sweep.GRID_KEYS, shared, axes)
        self._kernel = _Shared(self._build_kernel, sweep.KERNEL_KEYS, shared, axes)
        self._model = _Shared(self._build_model, sweep.INPUT_KEYS, shared, axes)
        self._request = _Shared(_build_request, sweep.SOLVE_KEYS, shared, axes)
        self._mean = _Shared(self._build_mean, ("mean",), shared, axes)
        others = tuple(key for key in sweep.STORAGE_KEYS if key != "mean")
        self._storage = _Shared(_build_storage, others, shared, axes)
        self._analysis = _Shared(analyses.find, ("analysis",), shared, axes)
        names = tuple(dict.fromkeys(key for table in tables for key in table if key.startswith(USER_PREFIX)))
        self._user = _Shared(lambda keys: (user_values(keys), keys), names, shared, axes)
        self._timeout = _Shared(
            lambda keys: [sweep.checked_timeout(keys.get("timeout"))], ("timeout",), shared, axes
        )

    def make(self, place: Place) -> Case:
        """One case, or an InputError that says which case is at fault."""
        try:
            return self._make(place)
        except InputError as error:
            swept = (item for axis, n in zip(self._axes, place, strict=True) for item in axis[n].items())
            shown = describe({key: value for key, value in swept if getattr(value, "size", 0) < 10})
            raise InputError(f"In the case {shown}: {error}" if shown else str(error)) from error.__cause__

    def tell_kernels_apart(self, cases: Iterable[Case]) -> None:
        """Add a hash to the params of cases that differ only inside a user's function, such as a closure."""
        alike = defaultdict(list)
        for case in cases if self.has_users_kernels else ():
            if not all(map(is_built_in, case.model.kernels.values())):
                alike[repr(case.params)].append(case)
        for case in (case for group in alike.values() if group[1:] for case in group):
            case.params["kernel_hash"] = f"kernel-{self._digests.kernels(case.model)[:8]}"

    def _make(self, place: Place) -> Case:
        grid, grid_shown, grid_hash, full_hash, on_map = self._grid.at(place)
        kernels, kernel_shown = self._kernel.at(place)
        model, model_shown, model_hash, full_model_hash = self._model.at(place, grid, kernels)
        request, solve_shown = self._request.at(place, grid)
        analysis, analysis_shown = self._analysis.at(place)
        storage, storage_shown = self._storage.at(place, analysis is not None, self._mean.at(place, grid))
        user, user_shown = self._user.at(place)
        (timeout,) = self._timeout.at(place)
        if storage.log or storage.transform:
            self._check_data(model, storage)
        params = {**kernel_shown, **grid_shown, **model_shown, **solve_shown, **storage_shown}
        box_id, full_id = case_ids(
            [(grid_hash, model_hash), (full_hash, full_model_hash)], request, storage, analysis, user
        )
        params |= analysis_shown | user_shown
        own_id = full_id if grid.geometry else box_id
        solve_key = full_hash, model_hash, request
        return Case(
            own_id, params, model, request, storage, analysis, timeout, solve_key, on_map, box_id, full_id
        )

    def _check_data(self, model: Model, storage: Storage) -> None:
        """Refuse, before any solve, data with values that the case's fields can never have."""
        if (name := (id(model.observations), storage.log, storage.transform)) not in self._suited:
            data = model.observations.data if model.observations else None
            marginal = Marginal.checked(model.grid, 0.0, storage.log, storage.transform, data=data)
            if model.observations and has_constraints(model.observations, marginal):
                Constraints(model.observations, marginal)
            elif data is not None:
                marginal.of_data(data)
            self._suited.add(name)

    def _build_mean(self, keys: Keys, grid: Domain) -> tuple[Any, Keys]:
        """A number, which is left for `Storage` to check, or a mean on the cells."""
        value = keys.get("mean", 0.0)
        if not is_files(value) and not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
            return plain(value), plain(keys)
        return CellMean.checked(grid, self._inputs.on_grid("mean", value, grid)), input_params("mean", value)

    def _build_grid(self, keys: Keys) -> tuple:
        grid, shown = build_grid(keys, self._folder)
        self.grids.append((keys, grid))
        on_map = place_digest(grid.geometry, grid.crs, grid.rough_size())
        return grid, shown, grid_digest(grid), full_digest(grid, on_map), on_map

    def _build_kernel(self, keys: Keys) -> tuple[Kernels, Keys]:
        if others := (keys.keys() & self._optional) - {*keys_taken(keys.get("kernel"))}:
            own = {key for table in self._paired if table["kernel"] is keys.get("kernel") for key in table}
            keys = {key: value for key, value in keys.items() if key not in others - own}
        return build_kernels(keys)

    def _build_model(self, keys: Keys, grid: Domain, kernels: Kernels) -> tuple:
        if self._has_data and keys.get("data", False) is False:
            # Keys such as `kriging` are meant for the cases that have data.
            keys = {key: value for key, value in keys.items() if PARTS[key].needs != "data"}
        model, shown = self._models.make(grid, kernels, keys)
        for kernel in model.kernels.values():
            self.units_warning = self.units_warning or _units_warning(grid, kernel)
        return model, shown, self._digests(model), self._digests.without_true_cells(model)


def single_model(grid: Domain, keys: Keys, zone_kernels: Mapping[int, Keys], advice: str) -> Model:
    """The model for one case's keys, outside any job. Paths start from the current folder.

    `zone_kernels` has the keys in which a zone's kernel differs from that of `keys`. `advice` tells the user
    how to choose the columns of a table of data.
    """
    kernel = {key: keys[key] for key in sweep.KERNEL_KEYS if key in keys}
    if zone_kernels:
        kernel = {"kernel": {DEFAULT_ZONE: kernel, **zone_kernels}}
    with importing_from(Path.cwd()) if _names_code(kernel) else nullcontext():
        kernels, _ = build_kernels(kernel)
    model, _ = _ModelMaker(Inputs(Path(), advice)).make(
        grid, kernels, {k: keys[k] for k in sweep.INPUT_KEYS if k in keys}
    )
    if text := next(filter(None, (_units_warning(grid, each) for each in model.kernels.values())), ""):
        warn(text)
    return model


def _build_request(keys: Keys, grid: Domain) -> tuple[Request, Keys]:
    shown = plain(keys)
    request = Request.for_cells(grid, **shown)
    if "solver" in shown:
        shown["solver"] = request.solver
    return request, _with_integers(shown)


def _build_storage(keys: Keys, analysed: bool, mean: tuple[Any, Keys]) -> tuple[Storage, Keys]:
    shown = plain(keys)
    storage = Storage.checked(**shown, mean=mean[0], analysed=analysed)
    if transform := transform_text(shown.pop("transform", None)):
        shown["transform"] = transform
    if "seed" in shown:
        shown["seed"] = plain(checked_seed(shown["seed"]))
    shown |= mean[1]
    return storage, _with_integers({key: shown[key] for key in sweep.STORAGE_KEYS if key in shown})


def _with_integers(shown: Keys) -> Keys:
    return shown | {key: int(shown[key]) for key in ("modes", "samples") if key in shown}


def _names_code(value: Any) -> bool:
    """Whether a value of `kernel` or `terms` has a user's own kernel anywhere in it."""
    if isinstance(value, str):
        return ":" in value
    if isinstance(value, Kernel):
        return not is_built_in(value)
    if isinstance(value, Mapping | list | tuple):
        return any(map(_names_code, value.values() if isinstance(value, Mapping) else value))
    return callable(value) or hasattr(value, "cov_spatial")


class _ModelMaker:
    """Makes models that share their parts. A part is checked once for each grid, and warns only once."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._made: dict[tuple, tuple[Any, tuple]] = {}
        self._said: set[str] = set()

    def make(self, grid: Domain, kernels: Kernels, keys: Keys) -> tuple[Model, Keys]:
        """The model, and its keys as a store shows them. A key that is false counts as absent."""
        shown: Keys = {}
        given: Keys = {}
        for key in PARTS:
            if keys.get(key, False) is not False:
                value, named = self._once(self._part, key, keys[key], grid)
                given = given | ({} if value is None else {key: value})
                shown = shown | named
        labels = self._once(zone_labels, given.get("zones"))
        model = Model.assembled(grid, self._by_zone(kernels, labels), given, labels)
        if model.trend:
            self._once(check_trend, grid, model.trend, model.labels, model.observations, model.kriging)
        return model, shown

    def _once(self, make: Callable[..., Any], *arguments: Any) -> Any:
        name = (make.__name__, *(value if isinstance(value, str) else id(value) for value in arguments))
        if name not in self._made:
            self._made[name] = make(*arguments), arguments  # held so that no others get their id()
        return self._made[name][0]

    def _part(self, key: str, value: Any, grid: Domain) -> tuple[Any, Keys]:
        """The checked part for a key's value, whose files are read first, and the keys that a store shows."""
        with self._warning_once():
            content = self._inputs.read(key, value, grid)
        shown = input_params(key, value)
        prefix = f"{shown[key]}: " if key == "data" else ""  # a sweep may have several tables
        try:
            with self._warning_once(prefix):
                part = PARTS[key].checked(content, grid)
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None
        if key == "scale" and (part == 1).all():  # it changes nothing, and so must not change the id
            return None, shown
        return part, {key: part} if isinstance(part, str) else shown

    def _by_zone(self, kernels: Kernels, used: list[int] | None) -> Any:
        """The kernels, with the default one given to each zone that has none of its own."""
        if isinstance(kernels, Kernel) or used is None:
            return kernels
        if DEFAULT_ZONE not in kernels:
            if missing := [label for label in used if label not in kernels]:
                raise InputError(
                    f"There is no kernel for zone {listed(missing)}, which has active cells. Add one, or "
                    f"one for all other zones under the name {DEFAULT_ZONE}."
                )
        elif absent := [label for label in kernels if label != DEFAULT_ZONE and label not in used]:
            # The default would hide a mistyped number.
            self._warn(f"Zone {listed(absent)} has a kernel but no active cell. The zones: {listed(used)}.")
        return {label: kernels[label if label in kernels else DEFAULT_ZONE] for label in used}

    @contextmanager
    def _warning_once(self, prefix: str = "") -> Iterator[None]:
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", KLEWarning)
                yield
        finally:
            for warning in caught:
                self._warn(f"{prefix}{warning.message}", warning.category)

    def _warn(self, message: str, category: type[Warning] = KLEWarning) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(message, category, stacklevel=2)


def _units_warning(grid: Domain, kernel: Kernel) -> str:
    """A warning's text if all the kernel's lengths are out of proportion to the grid; otherwise empty."""
    lengths = [length for leaf in leaves(kernel) for length in items(getattr(leaf, "length", None))]
    lengths = [length for length in lengths if length != math.inf]  # which has no units
    if None in lengths or not lengths or not grid.length_scales:
        return ""
    cell, box = grid.length_scales
    if min(lengths) > _FAR * box:
        finding = f"{min(lengths):g} is far above the grid's size, {box:g}, so fields are nearly constant"
    elif max(lengths) < cell / _FAR:
        finding = f"{max(lengths):g} is far below the cell size, {cell:g}, so cells are nearly independent"
    else:
        return ""
    return f"The length {finding}. Check that it has the units of the grid's spacing or extent."
