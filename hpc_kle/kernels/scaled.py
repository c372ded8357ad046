"""The common part of the built-in kernels: lengths, rotation, variance and nugget."""

import copy
import inspect
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields, replace
from functools import partial, reduce, wraps
from numbers import Real
from typing import Any, ClassVar, TypeVar

import numpy as np

from hpc_kle.errors import InputError, did_you_mean, items, number
from hpc_kle.kernels.base import Kernel

# Each built-in kernel's docstring gives its formula and any parameter of its own, and this is added to it.
_SHARED_DOC = """

    Parameters
    ----------
    length : float or sequence of float
        The correlation length in the grid's units, or one for each principal axis. r counts in these.
        Along an axis of infinite length the field does not change.{}
    angle : float or sequence of float
        Degrees counter-clockwise from the grid's x to the first principal axis. 3-D takes up to three angles.
    azimuth : float, optional
        In place of `angle`: degrees clockwise from north to the first principal axis, as in GSLIB. It
        counts on the map, however the grid is rotated or mirrored. The second axis is level.
    dip : float, optional
        In 3-D, degrees from the horizontal up to the first principal axis, looking along the azimuth. As in
        GSLIB, a negative dip points down. Without an azimuth, that is 0.
    variance : float
        c(0) without the nugget, in the field's units squared.
    nugget : float
        Uncorrelated variance on top.

    Raises
    ------
    InputError
        If a parameter is out of range, or `angle` is given beside `azimuth` or `dip`.

    Examples
    --------
    >>> kernel = hk.Exponential((900, 300), azimuth=90, variance=2)  # longest from west to east
    >>> kernel([[0, 0], [900, 0], [0, 300]]).round(2).tolist()
    [2.0, 0.74, 0.74]
    """


T = TypeVar("T", bound=type)
_ROUND_OFF = 1e-14  # of a cosine that should be 0
_RANGE = "Mind that a practical range is 3 lengths of an exponential, and √6 of a squared exponential."
_DEVIATION = "Mind that it is the square of a standard deviation."
_GSTOOLS = "Mind that it is GSTools' len_scale times √(2/π) for a squared exponential, and √2 for a Matérn."
# Other libraries' names for our arguments. Each has our name, and a caution where the meaning differs.
_OURS = {
    "len_scale": ("length", _GSTOOLS),
    **dict.fromkeys(("length_scale", "lengthscale", "scale", "ell", "l", "corr_length"), ("length", "")),
    **dict.fromkeys(("range", "a", "main_range"), ("length", _RANGE)),
    "anis": ("length", "Give one length for each axis, and not their ratios."),
    "var": ("variance", ""),
    **dict.fromkeys(("sigma", "std", "sd", "amplitude"), ("variance", _DEVIATION)),
    "sill": ("variance", "Mind that it does not include the nugget."),
    "angles": ("angle", "Mind that it is in degrees, where GSTools has radians."),
    **dict.fromkeys(("bearing", "ang1"), ("azimuth", "")),
    "ang2": ("dip", ""),
    "plunge": ("dip", "Mind that a negative dip points down."),
    "smoothness": ("nu", ""),
}


def advice(key: str, parameters: Sequence[str]) -> str:
    """Sentences that say what to write in place of `key`."""
    ours, caution = _OURS.get(key.lower(), ("", ""))
    if key == "dim":
        return "Leave it out: the grid gives the dimension."
    return (
        f"Ours is called {ours!r}. {caution}".strip() if ours in parameters else did_you_mean(key, parameters)
    )


def explains_keywords(cls: T) -> T:
    """Make a class's constructor give `advice` on an unknown keyword."""
    init = vars(cls)["__init__"]
    parameters = list(inspect.signature(init).parameters)[1:]

    @wraps(init)
    def checked(self: Any, *args: Any, **keywords: Any) -> None:
        if unknown := [key for key in keywords if key not in parameters]:
            problems = (
                f"{type(self).__name__} takes no {key!r}. {advice(key, parameters)}" for key in unknown
            )
            raise TypeError(" ".join(problems))
        init(self, *args, **keywords)

    cls.__init__ = checked  # type: ignore[misc]
    return cls


def planes(ndim: int) -> list[tuple[int, int]]:
    """The plane of each angle: xy, xz, yz, and so on."""
    return [(i, j) for j in range(ndim) for i in range(j)]


def _turn(ndim: int, i: int, j: int, radians: float) -> np.ndarray:
    matrix = np.eye(ndim)
    matrix[i, i] = matrix[j, j] = math.cos(radians)
    matrix[j, i] = math.sin(radians)
    matrix[i, j] = -matrix[j, i]
    return matrix


def principal_axes(angles: Sequence[float], ndim: int) -> np.ndarray:
    """The matrix whose columns are the principal axes. Missing angles are 0.

    The turns are composed as GSTools composes them. Their signs alternate, so that in 3-D they are
    right-handed about z, y and x.
    """
    axes = np.eye(ndim)
    for k, ((i, j), degrees) in enumerate(zip(planes(ndim), angles, strict=False)):
        axes = _turn(ndim, i, j, (-1) ** k * math.radians(degrees)) @ axes
    return axes


def angles_of(axes: np.ndarray) -> list[float]:
    """The angles that give these orthonormal columns, up to sign. It undoes the turns, the last one first."""
    angles = []
    for k, (i, j) in reversed(list(enumerate(planes(len(axes))))):
        radians = math.atan2(-axes[i, j], axes[j, j])
        axes = _turn(len(axes), i, j, -radians) @ axes
        angles.append((-1) ** k * math.degrees(radians))
    return angles[::-1]


def map_axes(azimuth: float, dip: float) -> np.ndarray:
    """The principal axes as columns of east, north and up, for GSLIB's first two angles.

    See Deutsch and Journel, GSLIB: Geostatistical Software Library and User's Guide, 1998.
    """
    return _turn(3, 0, 1, math.radians(90 - azimuth)) @ _turn(3, 0, 2, math.radians(dip))


def _length(value: Any) -> float:
    return math.inf if isinstance(value, Real) and value == math.inf else number("length", value, above=0.0)


@explains_keywords
@dataclass(frozen=True, repr=False)
class Scaled(Kernel):
    """c(h) = variance · correlation(r), with r the size of h along the principal axes, in lengths."""

    name: ClassVar[str]
    isotropic_norm: ClassVar[bool] = True  # r is Euclidean, so turning equal lengths changes nothing

    length: float | Sequence[float]
    _: KW_ONLY
    angle: float | Sequence[float] = 0.0
    azimuth: float | None = None
    dip: float | None = None
    variance: float = 1.0
    nugget: float = 0.0

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("hpc_kle."):
            formula, _, own = (cls.__doc__ or "").partition("\n")
            cls.__doc__ = formula + _SHARED_DOC.format(own.rstrip())

    def __post_init__(self) -> None:
        for key, check in (("length", _length), ("angle", partial(number, "angle"))):
            values = tuple(map(check, items(getattr(self, key))))
            if not values:
                raise InputError(f"{key} is empty. Give one number, or a list of them.")
            object.__setattr__(self, key, values[0] if len(values) == 1 else values)
        self._require("variance", least=0.0)
        self._require("nugget", least=0.0)
        if self.variance + self.nugget == 0:
            raise InputError("variance is 0 and so is the nugget. Make one of them positive.")
        if self.azimuth is None and self.dip is None:
            self._orient(None, None)
        elif any(items(self.angle)):
            raise InputError(
                f"angle is {self.angle}, but there is also an azimuth or a dip. Keep one: angle counts from "
                "the grid's first axis, and azimuth from north."
            )
        else:
            dip = None if self.dip is None else number("dip", self.dip, least=-90.0, most=90.0)
            self._orient(0.0 if self.azimuth is None else number("azimuth", self.azimuth), dip or None)

    def _orient(self, azimuth: float | None, dip: float | None) -> None:
        """Set both angles. A None is left to the class's default.

        A case's id may hash the attributes of a kernel that a user's function calls. So a kernel without
        these angles must have the same attributes as before they were added.
        """
        for key, value in (("azimuth", azimuth), ("dip", dip)):
            vars(self).pop(key, None)
            if value is not None:
                object.__setattr__(self, key, value)

    def _require(self, key: str, **limits: float) -> None:
        object.__setattr__(self, key, number(key, getattr(self, key), **limits))

    def _times(self, weight: float) -> Kernel:
        if not type(self).__module__.startswith("hpc_kle."):  # a user's subclass may use its fields otherwise
            return super()._times(weight)
        return replace(self, variance=weight * self.variance, nugget=weight * self.nugget)

    @classmethod
    def parameters(cls) -> list[str]:
        """The names of the constructor's arguments."""
        return [field.name for field in fields(cls)]

    @abstractmethod
    def correlation(self, r: np.ndarray) -> np.ndarray:
        """The correlation at distances r >= 0."""

    def distance(self, scaled: Sequence[np.ndarray]) -> np.ndarray:
        """r, from the displacements along the principal axes in units of their lengths."""
        return np.sqrt(reduce(np.add, (x * x for x in scaled)))

    @property
    def rotated(self) -> bool:
        """Whether the angles have any effect."""
        isotropic = self.isotropic_norm and len(set(items(self.length))) == 1
        return (any(items(self.angle)) or self.azimuth is not None) and not isotropic

    def _axes(self, ndim: int) -> np.ndarray:
        """The principal axes, as columns."""
        if self.azimuth is None:
            return principal_axes(items(self.angle), ndim)
        return map_axes(self.azimuth, self.dip or 0.0)[:ndim, :ndim]

    def in_axes(self, directions: np.ndarray) -> Kernel:
        if self.azimuth is None or not self.rotated:
            return self
        axes = directions.T @ self._axes(len(directions))
        axes[np.abs(axes) < _ROUND_OFF] = 0.0
        turned = copy.copy(self)
        turned._orient(None, None)
        if np.count_nonzero(axes) == len(axes):
            # The principal axes are the grid's in another order. Solvers are faster without an angle.
            lengths = np.broadcast_to(self.length, len(axes))[np.abs(axes).argmax(axis=1)]
            object.__setattr__(turned, "length", tuple(lengths.tolist()))
        else:
            # The kernel is even along each principal axis, so a mirrored grid needs only other angles.
            object.__setattr__(turned, "angle", tuple(angles_of(axes)))
        return turned

    def evaluate(self, components: Sequence[np.ndarray]) -> np.ndarray:
        ndim = len(components)
        if self.rotated:
            components = [
                reduce(np.add, (weight * x for weight, x in zip(axis, components, strict=True)))
                for axis in self._axes(ndim).T
            ]
        lengths = np.broadcast_to(self.length, ndim)
        with np.errstate(over="ignore", under="ignore"):  # an r that overflows is simply very far
            r = self.distance([x / length for x, length in zip(components, lengths, strict=True)])
            return self.variance * self.correlation(r)

    def check(self, ndim: int) -> None:
        if len(items(self.length)) not in (1, ndim):
            raise InputError(
                f"length is {self.length}, but the displacements are {ndim}-D. "
                "Give one length, or one for each axis."
            )
        angles = items(self.angle)
        wanted = len(planes(ndim))
        if any(angles) and len(angles) not in (min(1, wanted), wanted):
            remedy = {0: "Leave it out.", 1: "Give one angle."}.get(wanted, f"Give 1 or {wanted} angles.")
            raise InputError(f"angle is {self.angle}, but the displacements are {ndim}-D. {remedy}")
        if self.dip and ndim != 3:
            raise InputError(f"dip is {self.dip}, but the displacements are {ndim}-D. A dip needs 3-D.")
        if self.azimuth is not None and ndim not in (2, 3):
            raise InputError(f"There is an azimuth, but the displacements are {ndim}-D. It needs 2-D or 3-D.")

    def spec(self) -> dict[str, Any]:
        spec = {"kernel": self.name} | {key: getattr(self, key) for key in self.parameters()}
        lengths = items(self.length)
        angles = items(self.angle) if self.rotated else [0.0]
        spec["length"] = lengths if len(set(lengths)) > 1 else lengths[0]
        spec["angle"] = angles if any(angles[1:]) else angles[0]
        for key in ("azimuth", "dip"):
            if spec[key] is None or not self.rotated:
                del spec[key]
        return spec

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={getattr(self, field.name)}"
            for field in sorted(fields(self), key=lambda field: field.kw_only is True)
            if not field.kw_only or field.default is MISSING or getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"
