"""The analysis of arpack.toml: steady flow along x through fields of conductivity.

As a script it runs that job: python jobs/permeameter.py [STORE]
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hpc_kle as hk

FIELDS = 10


def effective_conductivity(kle: hk.Expansion, params: dict[str, Any]) -> dict[str, Any]:
    """The scalars become columns of the store's table, and the array stays with the case."""
    fields = kle.sample(FIELDS, seed=params["seed"], mean=params["mean"], log=params["log"], tail=True)
    each = np.array([flow_through(field) for field in fields])
    return {"k_effective": each.mean(), "k_spread": each.std(), "k_each": each}


def flow_through(k: np.ndarray) -> float:
    """The flow through a square of square cells, with heads of 1 and 0 on its west and east sides."""
    cells = np.arange(k.size).reshape(k.shape)
    a, b = (np.r_[cells[part].ravel(), cells[:, part].ravel()] for part in (np.s_[:-1], np.s_[1:]))
    between = sparse.coo_array((2 / (1 / k.flat[a] + 1 / k.flat[b]), (a, b)), shape=(k.size, k.size))
    between = between + between.T
    west, east = np.zeros((2, *k.shape))
    west[0] = 2 * k[0]
    east[-1] = 2 * k[-1]  # the sides are half a cell away
    matrix = sparse.diags_array(between.sum(axis=1) + (west + east).ravel()) - between
    return float(east.ravel() @ spsolve(matrix.tocsc(), west.ravel()))


if __name__ == "__main__":
    sys.exit(hk.run(Path(__file__).with_name("arpack.toml"), *sys.argv[1:2]).exit_code)
