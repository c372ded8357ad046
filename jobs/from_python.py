"""A sweep built in Python, from kernel objects and mask arrays.

Run it alone, or as: mpiexec -n 2 python jobs/from_python.py [STORE]
"""

import sys

import numpy as np

import hpc_kle as hk


def hole_effect(lags: np.ndarray) -> np.ndarray:
    """Layers that repeat along y."""
    return np.exp(-np.linalg.norm(lags, axis=-1) / 0.3) * np.cos(2 * np.pi * lags[..., 1] / 0.25)


x, y = np.meshgrid(*hk.Grid((32, 32)).centres(), indexing="ij")
channel = np.abs(y - 0.5 - 0.2 * np.sin(2 * np.pi * x)) < 0.25
nested = hk.Spherical(0.1, variance=0.3) + hk.Matern((0.5, 0.2), nu=2.5, angle=30, variance=0.7)

job = {
    "case": {"shape": (32, 32), "modes": 20},
    "sweep": {"kernel": [hk.Exponential(0.2), nested, hk.Custom(hole_effect)], "mask": ["box", channel]},
}
report = hk.run(job, out=sys.argv[1] if len(sys.argv) > 1 else "results/from_python")  # on every rank
sys.exit(report.exit_code)
