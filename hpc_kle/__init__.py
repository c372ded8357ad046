"""Truncated Karhunen-Loève expansions of stationary Gaussian random fields on regular, masked grids."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpc_kle._version import __version__ as __version__

if TYPE_CHECKING:
    from hpc_kle.batch.runner import run as run
    from hpc_kle.batch.store import open_store as open_store
    from hpc_kle.errors import ConvergenceError as ConvergenceError
    from hpc_kle.errors import InputError as InputError
    from hpc_kle.errors import KLEWarning as KLEWarning
    from hpc_kle.expansion import Expansion as Expansion
    from hpc_kle.expansion import lognormal_parameters as lognormal_parameters
    from hpc_kle.formats.hdf5 import load as load
    from hpc_kle.formats.read import read_grid as read_grid
    from hpc_kle.formats.write import export as export
    from hpc_kle.grid import Grid as Grid
    from hpc_kle.kernels import Custom as Custom
    from hpc_kle.kernels import Exponential as Exponential
    from hpc_kle.kernels import Kernel as Kernel
    from hpc_kle.kernels import Matern as Matern
    from hpc_kle.kernels import PoweredExponential as PoweredExponential
    from hpc_kle.kernels import RationalQuadratic as RationalQuadratic
    from hpc_kle.kernels import SeparableExponential as SeparableExponential
    from hpc_kle.kernels import Spherical as Spherical
    from hpc_kle.kernels import SquaredExponential as SquaredExponential
    from hpc_kle.operator.covariance import CovarianceOperator as CovarianceOperator
    from hpc_kle.solving import solve as solve

# Names load on first use: Numba takes a second to import, which `--help` and `status` must not pay.
_HOMES = {
    "batch.runner": ["run"],
    "batch.store": ["open_store"],
    "errors": ["ConvergenceError", "InputError", "KLEWarning"],
    "expansion": ["Expansion", "lognormal_parameters"],
    "formats.hdf5": ["load"],
    "formats.read": ["read_grid"],
    "formats.write": ["export"],
    "grid": ["Grid"],
    "kernels": [
        "Custom",
        "Exponential",
        "Kernel",
        "Matern",
        "PoweredExponential",
        "RationalQuadratic",
        "SeparableExponential",
        "Spherical",
        "SquaredExponential",
    ],
    "operator.covariance": ["CovarianceOperator"],
    "solving": ["solve"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("hpc_kle.plots")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(import_module(f"hpc_kle.{home}"), name)
            return value
    raise AttributeError(f"module 'hpc_kle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "plots"]
