"""Stationary covariance functions."""

from hpc_kle.kernels.base import Kernel
from hpc_kle.kernels.custom import Custom, as_kernel
from hpc_kle.kernels.families import (
    Exponential,
    Matern,
    PoweredExponential,
    RationalQuadratic,
    SeparableExponential,
    Spherical,
    SquaredExponential,
)
from hpc_kle.kernels.registry import KERNELS, from_spec, kernel_class, make_kernel

__all__ = [
    "KERNELS",
    "Custom",
    "Exponential",
    "Kernel",
    "Matern",
    "PoweredExponential",
    "RationalQuadratic",
    "SeparableExponential",
    "Spherical",
    "SquaredExponential",
    "as_kernel",
    "from_spec",
    "kernel_class",
    "make_kernel",
]
