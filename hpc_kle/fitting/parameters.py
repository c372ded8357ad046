"""The numbers of a kernel that a fit may change, and the coordinates in which it searches for them."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from hpc_kle.errors import InputError, did_you_mean, items
from hpc_kle.fitting.sites import Sites
from hpc_kle.kernels.base import Kernel, Product, leaves, map_leaves, operands
from hpc_kle.kernels.registry import is_built_in
from hpc_kle.kernels.scaled import Scaled

ANGLES = ("angle", "azimuth", "dip")
VARIANCES = ("variance", "nugget")
_SHAPES = {
    "nu": (0.1, 20.0),
    "power": (0.1, 2.0),
    "alpha": (0.05, 100.0),
}  # the range of each that is searched
_SHORTEST = 0.05  # A length is searched down to this times the data's least distance.
_LONGEST = 10.0  # A length is searched up to this times the data's greatest distance.
_LEAST = 1e-8  # A variance that may not vanish is searched down to this times the data's own.
_SMALL = 1e-2  # Below this times the data's own, a variance is searched on a linear scale.
_MOST = 1e4  # A variance is searched up to this times the data's own.
_IN_PLAN = "length[:2]"  # the name under which the first two lengths change together


@dataclass(frozen=True)
class Parameter:
    """The argument `key` of the kernel's leaf of this number, or the `entries` of it if it is a list.

    The search goes from `limits[0]` to `limits[1]`, and begins within `usual`. Its coordinate is an angle
    in radians, and otherwise a logarithm. That of a variance turns linear below `knee`, so that it reaches 0.
    """

    name: str
    leaf: int
    key: str
    entries: tuple[int, ...]
    start: float
    default: bool  # whether it is free unless the user names others
    limits: tuple[float, float] = (-math.inf, math.inf)
    usual: tuple[float, float] = (0.0, 180.0)
    knee: float = 0.0

    @property
    def in_plan(self) -> bool:
        """Whether it is a length along one of the first two principal axes."""
        return self.key == "length" and self.entries in ((0,), (1,))

    def coordinate(self, value: float) -> float:
        """The coordinate of a value, which is first brought within the limits."""
        value = min(max(value, self.limits[0]), self.limits[1])
        if self.key in ANGLES:
            return math.radians(value)
        return math.asinh(value / self.knee) if self.knee else math.log(value)

    def value(self, coordinate: float) -> float:
        """The inverse of `coordinate`."""
        if self.key in ANGLES:
            return math.degrees(coordinate)
        return self.knee * math.sinh(coordinate) if self.knee else math.exp(coordinate)

    def answers_to(self, name: str) -> bool:
        """Whether `name` is this one's, perhaps without the number of the leaf or of the entry."""
        own = self.name.rpartition(".")[2]
        short = () if own == _IN_PLAN else (self.key, self.name.removesuffix(own) + self.key)
        return name in (self.name, own, *short)


class Parameters(Sequence[Parameter]):
    """The free parameters of a kernel, and points x in their coordinates.

    `low` and `high` are the limits, `start` is the user's kernel, and `middle` is that of the usual ranges.
    """

    def __init__(self, kernel: Kernel, free: Any, sites: Sites) -> None:
        self._free = _chosen(list(_all_parameters(kernel, sites)), free)
        # The data see only the total of several nuggets, so one of them stands for all.
        nuggets = [each for each in self._free if each.key == "nugget"]
        nuggets.sort(key=lambda each: not _is_only_a_nugget(kernel, each))
        self._free = [each for each in self._free if each not in nuggets[1:]]
        self._kernel = _with_values(kernel, [(each, 0.0) for each in nuggets[1:]])
        self._set_limits(sites)
        self.low, self.high = (
            np.array([each.coordinate(each.limits[end]) for each in self]) for end in (0, 1)
        )
        self.start = np.array([each.coordinate(each.start) for each in self])
        self._usual = [np.array([each.coordinate(each.usual[end]) for each in self]) for end in (0, 1)]
        self.middle = (self._usual[0] + self._usual[1]) / 2

    def __getitem__(self, index: Any) -> Any:
        return self._free[index]

    def __len__(self) -> int:
        return len(self._free)

    def kernel(self, x: np.ndarray) -> Kernel:
        """The kernel at these coordinates."""
        return _with_values(self._kernel, [(each, each.value(at)) for each, at in zip(self, x, strict=True)])

    def _set_limits(self, sites: Sites) -> None:
        """Take the ranges from the data, so that neither the units nor the start have a say in them."""
        spread = float(np.mean(sites.residuals**2))
        kernel = self._kernel
        origin = np.zeros(sites.ndim)
        sides = np.ptp(sites.centres, axis=0)
        distinct = np.unique(sites.centres, axis=0)
        if len(distinct) == 1:
            raise InputError("All the data lie at one place. A fit needs data at many distances.")
        nearest = scipy.spatial.KDTree(distinct).query(distinct, [2])[0]
        across = float(np.linalg.norm(sides))
        for index, each in enumerate(self._free):
            if each.key in VARIANCES:
                # In a product, the other factors multiply this variance.
                once, twice = (_with_values(kernel, [(each, n * spread)])(origin) for n in (1, 2))
                unit = spread**2 / float(twice - once) if twice > once else spread
                kernel = _with_values(kernel, [(each, unit)])
                may_vanish = each.key == "nugget" and not _is_only_a_nugget(kernel, each)
                limits = (0.0 if may_vanish else _LEAST * unit, _MOST * unit)
                usual = (0.0, unit / 2) if each.key == "nugget" else (unit / 5, 1.5 * unit)
                each = replace(each, limits=limits, usual=usual, knee=_SMALL * unit)
            elif each.key == "length":
                side = (sides[2] if each.entries == (2,) else 0.0) or across
                usual = (min(side / 50, float(np.median(nearest))), side)
                each = replace(
                    each, limits=(_SHORTEST * min(nearest.min(), usual[0]), _LONGEST * across), usual=usual
                )
            elif each.key in _SHAPES:
                each = replace(each, limits=_SHAPES[each.key], usual=(0.5, 2.0))
            elif each.key == "dip":
                each = replace(
                    each, limits=(-90.0, 90.0), usual=(-2 * abs(each.start) - 5, 2 * abs(each.start) + 5)
                )
            self._free[index] = each

    def spread_out(self, count: int) -> np.ndarray:
        """The coordinates of so many kernels that cover the usual ranges evenly. They are always the same."""
        low, high = self._usual
        return low + (high - low) * scipy.stats.qmc.Halton(len(self), seed=0).random(count)

    def swappable(self, angle: Parameter) -> list[int]:
        """The two free lengths that a quarter turn by this angle would only swap, if there are such."""
        lengths = [i for i, each in enumerate(self) if each.leaf == angle.leaf and each.in_plan]
        return lengths if len(lengths) == 2 and self._is_level(angle) else []

    def _is_level(self, angle: Parameter) -> bool:
        """Whether this is its leaf's only angle, which turns it in plan."""
        leaf: Any = leaves(self._kernel)[angle.leaf]
        dips = leaf.dip or any(each.key == "dip" and each.leaf == angle.leaf for each in self)
        return not dips and not angle.entries

    def tidied(self, x: np.ndarray) -> np.ndarray:
        """The same kernel, with its lengths in the start's order of size and its angles in range."""
        x = x.copy()
        for index, each in enumerate(self):
            if each.key not in ("angle", "azimuth"):
                continue
            if lengths := self.swappable(each):
                first, second = lengths
                if (x[first] < x[second]) != (self[first].start < self[second].start):
                    x[[first, second, index]] = x[second], x[first], x[index] + math.pi / 2
            dips = [i for i, other in enumerate(self) if other.key == "dip" and other.leaf == each.leaf]
            period = math.pi if dips or self._is_level(each) else 2 * math.pi
            turns = (x[index] + (period / 2 if each.key == "angle" else 0)) // period
            x[index] -= turns * period
            x[dips] *= (-1) ** turns  # seen from the other end, an axis that sank rises
        return x


def _is_only_a_nugget(kernel: Kernel, parameter: Parameter) -> bool:
    """Whether the parameter's leaf has no variance, so that its nugget cannot be 0."""
    return getattr(leaves(kernel)[parameter.leaf], "variance", None) == 0


def _with_values(kernel: Kernel, values: list[tuple[Parameter, float]]) -> Kernel:
    """The kernel with these values of some parameters."""
    old: list[Any] = leaves(kernel)
    changes: list[dict[str, Any]] = [{} for _ in old]
    for parameter, value in values:
        leaf = old[parameter.leaf]
        own = changes[parameter.leaf]
        key = parameter.key
        if parameter.entries:
            entries = own.setdefault(key, list(getattr(leaf, key)))
            first = parameter.entries[0]
            for entry in parameter.entries:  # lengths that change together keep their ratio
                entries[entry] = value * (1 if entry == first else leaf.length[entry] / leaf.length[first])
        else:
            # A difference may step just beyond the end of a range that the kernel insists on.
            own[key] = min(value, {"dip": 90.0, "power": 2.0}.get(key, math.inf))
    new = (replace(leaf, **own) if own else leaf for leaf, own in zip(old, changes, strict=True))
    return map_leaves(lambda _: next(new), kernel)


def _all_parameters(kernel: Kernel, sites: Sites) -> Iterator[Parameter]:
    """Every parameter that `free` may name. A user's kernel has none."""
    several = bool(operands(kernel))
    redundant = set(_redundant_variances(kernel, 0))
    for number, leaf in enumerate(leaves(kernel)):
        if isinstance(leaf, Scaled) and is_built_in(leaf):
            for key, entries, start, default in _of_leaf(leaf, sites.ndim):
                name = _IN_PLAN if entries[1:] else key + "".join(f"[{entry}]" for entry in entries)
                if not (key == "variance" and number in redundant):
                    yield Parameter(
                        f"kernel[{number}]." * several + name, number, key, entries, start, default
                    )


def _of_leaf(leaf: Scaled, ndim: int) -> Iterator[tuple[str, tuple[int, ...], float, bool]]:
    """The key, the entries and the start of each parameter, and whether it is free by default."""
    if leaf.variance:  # otherwise the kernel is only a nugget
        yield "variance", (), leaf.variance, True
        lengths = items(leaf.length)
        angles = items(leaf.angle)
        for entry, length in enumerate(lengths):
            if length < math.inf:
                yield "length", (entry,) if lengths[1:] else (), length, True
        if in_plan := len(lengths) > 1 and max(lengths[:2]) < math.inf:
            yield "length", (0, 1), lengths[0], False
        may_turn = len(lengths) > 1 or (ndim > 1 and not leaf.isotropic_norm)
        if may_turn and leaf.azimuth is None:
            for entry, angle in enumerate(angles):
                yield "angle", (entry,) if angles[1:] else (), angle, in_plan or any(angles)
        if may_turn and ndim <= 3 and not any(angles):
            on_map = leaf.azimuth is not None
            yield (
                "azimuth",
                (),
                leaf.azimuth or 0.0,
                on_map and (min(lengths[:2]) < math.inf or bool(leaf.dip)),
            )
            if ndim == 3:
                yield "dip", (), leaf.dip or 0.0, bool(leaf.dip)
        for key in _SHAPES:
            if hasattr(leaf, key):
                yield key, (), getattr(leaf, key), False
    yield "nugget", (), leaf.nugget, leaf.nugget > 0


def _redundant_variances(kernel: Kernel, first: int) -> Iterator[int]:
    """The leaves whose variance would only undo that of an earlier factor. They are numbered from `first`."""
    earlier = False
    for operand in operands(kernel):
        yield from _redundant_variances(operand, first)
        own = [number for number, leaf in enumerate(leaves(operand), first) if is_built_in(leaf)]
        if earlier and isinstance(kernel, Product):
            yield from own[:1]
        earlier = earlier or bool(own)
        first = first + len(leaves(operand))


def _chosen(parameters: list[Parameter], free: Any) -> list[Parameter]:
    """Those of the parameters that the argument `free` asks for."""
    if not parameters and (free is None or free):
        raise InputError(
            "Only built-in kernels have parameters that can be fitted, and a function or a GSTools model has "
            "none. Start from one such as Exponential(100, nugget=0.1). With free=[], any kernel is rated."
        )
    if free is None:
        return [each for each in parameters if each.default]
    if isinstance(free, str):
        free = re.findall(r"[^\s,]+", free)
    names = list(free) if isinstance(free, set) else items(free)
    for name in names:
        if not any(each.answers_to(name) for each in parameters):
            choices = {each.name for each in parameters} | {each.key for each in parameters}
            raise InputError(
                f"free names {name!r}, but the kernel has no such parameter to fit. "
                f"{did_you_mean(name, choices)}"
            )
    chosen = [each for each in parameters if any(map(each.answers_to, names))]
    on_map = {each.leaf for each in chosen if each.key in ("azimuth", "dip")}
    if any(each.key == "angle" and each.leaf in on_map for each in chosen):
        raise InputError(
            "free names an angle, and also an azimuth or a dip. A kernel takes one kind: keep that."
        )
    tied = {each.leaf for each in chosen if each.entries[1:]}
    return [each for each in chosen if not (each.in_plan and each.leaf in tied)]
