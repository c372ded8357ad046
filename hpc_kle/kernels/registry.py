"""Kernels by name, for job files, flags and stored results."""

import operator
import re
import unicodedata
from dataclasses import MISSING, fields
from functools import reduce
from typing import Any

from hpc_kle.errors import InputError, did_you_mean
from hpc_kle.kernels import families
from hpc_kle.kernels.base import Kernel, Product, Sum, leaves, operands
from hpc_kle.kernels.scaled import Scaled, advice

KERNELS: dict[str, type[Scaled]] = {
    cls.name: cls
    for cls in vars(families).values()
    if isinstance(cls, type) and issubclass(cls, Scaled) and cls is not Scaled
}
PARAMETERS = tuple(dict.fromkeys(key for cls in KERNELS.values() for key in cls.parameters()))
_ALIASES = {"gaussian": "squared-exponential", "gauss": "squared-exponential", "rbf": "squared-exponential"}


def _letters(name: str) -> str:
    """`name` without case, accents or separators."""
    return re.sub(r"[\s_\-\u0300-\u036f\u2010-\u2015]", "", unicodedata.normalize("NFKD", name).lower())


def kernel_class(name: str) -> type[Scaled]:
    """The built-in kernel of this name, however it is spelt."""
    spelling = _letters(str(name))
    for canonical, cls in KERNELS.items():
        if spelling == _letters(canonical) or _ALIASES.get(spelling) == canonical:
            return cls
    raise InputError(f"There is no kernel {name!r}. {did_you_mean(name, [*KERNELS, 'gaussian'])}")


def make_kernel(name: str, **arguments: Any) -> Kernel:
    """The built-in kernel `name` with these arguments."""
    cls = kernel_class(name)
    for key in arguments:
        if key not in cls.parameters():
            raise InputError(f"The {cls.name} kernel takes no {key!r}. {advice(key, cls.parameters())}")
    for field in fields(cls):
        if field.default is MISSING and field.name not in arguments:
            raise InputError(f"The {cls.name} kernel needs {field.name!r}. Give it a value.")
    return cls(**arguments)


def is_built_in(kernel: Kernel) -> bool:
    """Whether `from_spec` can make the kernel again."""
    return all(type(leaf) in KERNELS.values() for leaf in leaves(kernel))


def from_spec(spec: dict[str, Any]) -> Kernel | None:
    """The kernel that `Kernel.spec` or `stored_spec` described, or None if it holds a user's function."""
    arguments = dict(spec)
    name = arguments.pop("kernel")
    if name in ("sum", "product"):
        terms: list[Any] = [
            from_spec(term) if isinstance(term, dict) else term for term in arguments["terms"]
        ]
        if None in terms:
            return None
        if name == "sum":
            return Sum(tuple(terms))
        # A product's number is listed first. It is applied last, so that no factor takes it in.
        if not arguments.get("ordered"):
            return reduce(operator.mul, terms[::-1])
        weight = 1.0 if isinstance(terms[0], Kernel) else terms.pop(0)
        return Product(tuple(terms), weight)
    return make_kernel(name, **arguments) if name in KERNELS else None


def stored_spec(kernel: Kernel) -> dict[str, Any]:
    """A kernel's description. A user's subclass of a built-in kernel must not be read back as that one."""
    if is_built_in(kernel):
        return _as_written(kernel)
    if from_spec(spec := kernel.spec()) is None:
        return spec
    return {"kernel": "custom", "function": repr(kernel), "nugget": kernel.nugget}


def _as_written(kernel: Kernel) -> dict[str, Any]:
    """Like `Kernel.spec`, but sums and products keep their order, on which their round-off depends."""
    terms = [_as_written(operand) for operand in operands(kernel)]
    if isinstance(kernel, Product):
        weight = [] if kernel.weight == 1 else [kernel.weight]
        return {"kernel": "product", "terms": [*weight, *terms], "ordered": True}
    return {"kernel": "sum", "terms": terms} if terms else kernel.spec()
