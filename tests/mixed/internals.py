"""All that this test knows of the package's inside: its thresholds, and how it draws."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np

from hpc_kle import modes
from hpc_kle.eigen.coarse import columns
from hpc_kle.eigen.reductions import coarse, lowrank
from hpc_kle.expansion import modes_of
from hpc_kle.fields import streams, whole
from hpc_kle.fields.on_grid import choice as grid_choice
from hpc_kle.fields.on_grid import roots
from hpc_kle.fields.on_mesh import choice as mesh_choice
from hpc_kle.fields.on_mesh import lattice, term
from hpc_kle.operator import conditioned
from hpc_kle.operator.multipole import matrix as mesh_matrix
from hpc_kle.operator.multipole.product import SetUp
from hpc_kle.runtime import rates

SMALL_MESH = 100  # With "sequential", this takes the place of the manual's 2,500 cells.
_TILE_RATES = ("TILE_READ", "TILE_FLOP", "TILE_POINT", "TILE_SET_UP")

# Each entry makes a small model go a way that only large ones go. None changes an accuracy that is aimed at.
THRESHOLDS = {
    "coarse": [
        (coarse, "_LEAST_SECONDS", 0.0),
        (coarse, "_GAIN", 0.0),
        (coarse, "_POLISHES", False),
        (columns, "_ALL_KEPT", 0),
        *((rates, name, getattr(rates, name) / 100) for name in _TILE_RATES),
    ],
    "polished": [(coarse, "_ROUNDS", ()), (coarse, "_POLISHES", True)],
    "slow trace": [(conditioned, "_SLOW", 0.0)],
    "low-rank": [(lowrank, "_LEAST_CELLS", 0), (lowrank, "_THIN_PRODUCTS", 0.0)],
    "compact": [(modes, "_LEAST_COMPACT", 0)],
    "multipole": [(mesh_matrix, "_DENSE", 0)],
    "sequential": [
        (mesh_choice, "SMALL", SMALL_MESH),
        (mesh_choice, "_SMALL_ZONE", SMALL_MESH),
        (mesh_choice, "_HEADS", ((50, 28), (70, 56), (90, 112), (90, 224))),
        (mesh_choice, "_FEWEST_NODES", 700),
        (term, "SMALL", SMALL_MESH),
    ],
    "lattice": [(lattice, "_FEWEST", 70)],  # With 4³ nodes or fewer, one gap could span the whole mesh.
    "no dense term": [
        (mesh_choice, "_MOST_DENSE", 0),
        (mesh_choice, "_LATTICES", ((1, 24), (4, 32), (8, 48))),
    ],
    "no dense root": [(whole, "_MOST_DENSE", 0)],
    "unstored columns": [(conditioned, "_MOST_STORED", 0)],
    "large grid": [(grid_choice, "_SMALL", 0), (grid_choice, "_FEW_ENTRIES", 0)],
    "no Cholesky": [(roots, "_MOST_ENTRIES", 5000), (grid_choice, "_MOST_LANCZOS_CELLS", 0)],
}


@contextmanager
def lowered(names, taken):
    """Lower these thresholds, and add to `taken` the kinds of a mesh's products that are set up meanwhile."""
    checked_parts = SetUp.checked_parts

    def noted(self, team):
        parts, error = checked_parts(self, team)
        taken.update(f"product: {type(part).__name__}" for part in parts)
        return parts, error

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(SetUp, "checked_parts", noted))
        for name in names:
            for change in THRESHOLDS[name]:
                stack.enter_context(mock.patch.object(*change))
        yield


def is_compact(kle):
    return isinstance(modes_of(kle), modes.CompactModes)


def _term_name(field):
    if not isinstance(field, term.TermField):
        return type(field).__name__
    if field._lattice:
        return "sequential from a lattice"
    return "sequential from a head" if field._neighbours else "dense term"


class Draws:
    """The linear map from noise to the conditioned draw from which an expansion takes its tails.

    It is one factor if `is_factor`. Otherwise the `generators` draw the zones, whose cells are `members`.
    The rest of the noise gives the errors of the data in the `measured` cells.
    """

    def __init__(self, kle):
        self._whole = kle._whole
        model = self._whole.model
        self.size = model.grid.n_active
        self.count = self._whole.draws
        self.is_factor = self._whole._set_up.root is not None
        self.generators = self._whole._set_up.generators
        self.members = [np.arange(self.size)[zone.cells] for zone in model.zones]
        self.measured = model.observations.cells if model.observations else np.empty(0, int)

    def __call__(self, noise):
        self._whole.draw(noise.copy(), field := np.empty(self.size))
        return field

    def noise(self, seed, index):
        """That of a realisation."""
        return streams.tail_noise(streams.root(seed), index, np.empty(self.count))

    def names(self):
        names = {"ConditionedRoot"} if self.is_factor else set()
        for generator in self.generators:
            if isinstance(generator, mesh_choice.MeshGenerator):
                names.update(map(_term_name, generator._fields))
            else:
                names.add(type(generator).__name__)
        return {f"generator: {name}" for name in names}


def is_linear(generator):
    """The Lanczos root is an iteration, which is linear only to its tolerance, and slow."""
    return not isinstance(generator, roots.LanczosRoot)
