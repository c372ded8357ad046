"""A calibration's prepared file, which holds all of a member's field that the coefficients do not change.

Making fields from it must stay quick to start, so this module imports no solver, generator or kernel.
"""

import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpc_kle._version import __version__
from hpc_kle.errors import KLEWarning
from hpc_kle.formats.hdf5.container import Entries, reading, write_entries, writing
from hpc_kle.marginal import Marginal, log_base
from hpc_kle.modes import Modes

if TYPE_CHECKING:
    from hpc_kle.expansion import Expansion

_LARGEST_CHUNK = 2**20  # A tail with more values than this is split among several chunks.
_TAIL_VALUES = 2**23  # The tails that are drawn at a time have about this many values.


class Recipe(NamedTuple):
    """What a prepared file was made from. The functions that are named here are those of `digests`."""

    expansion: str  # its `expansion_digest`
    modes: int
    mean: str  # the `values_digest` of the mean before any data
    mean_files: Mapping[str, Any]  # the `file_digests` of that mean
    log: str | None
    transform: str | None
    seed: int | Sequence[int]
    tails: int  # The file holds the seed's tails from 0 up to this number, which is not included.
    warnings: Sequence[str]  # The user has had these warnings about the simulator's file.
    version: str = __version__


def prepared_name(prefix: str) -> str:
    """The name of the file, for the coefficients that have this prefix."""
    return f"{prefix}_prepared.h5"


def prepared_size(kle: "Expansion", tails: int) -> int:
    """About how many bytes the file takes."""
    return 8 * kle.grid.n_active * (1 + tails)


def write_prepared(path: Path, kle: "Expansion", mean: Any, recipe: Recipe, *, overwrite: bool) -> None:
    """Write the kriged mean and the tails. Only a few tails are in memory at a time.

    This gives no warnings, since they are those of any one field that the caller draws.
    """
    from hpc_kle.expansion import SAMPLE_BATCH, gaussian_mean

    grid = kle.grid
    step = min(SAMPLE_BATCH, 1 + _TAIL_VALUES // grid.mask.size)
    with writing(path, "prepared", overwrite=overwrite) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", KLEWarning)
        marginal: dict[str, Any] = {"mean": mean, "log": recipe.log, "transform": recipe.transform}
        kriged = gaussian_mean(kle, **marginal)
        entries = {"recipe": json.dumps(recipe._asdict()), "eigenvalues": kle.eigenvalues, "mean": kriged}
        write_entries(file, entries | ({"data_values": kle.data.values} if kle.data else {}), 1)
        if not recipe.tails:
            return
        parts = -(-grid.n_active // _LARGEST_CHUNK)
        chunks = (1, -(-grid.n_active // parts))
        tails = file.create_dataset(
            "tails", (recipe.tails, grid.n_active), float, chunks=chunks, fletcher32=True
        )
        for first in range(0, recipe.tails, step):
            count = min(step, recipe.tails - first)
            tails[first : first + count] = kle.tail(count, recipe.seed, first, **marginal)[:, grid.mask]


class Prepared:
    """A prepared file. Before it makes fields, the caller must check that its `recipe` still holds."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path, "prepared") as file:
            entries = Entries(file)
            recipe = json.loads(entries["recipe"])
            self.recipe = Recipe(*map(recipe.get, Recipe._fields))  # another version's may have other keys
            self._deviations = np.sqrt(entries["eigenvalues"])
            self._mean = entries["mean"]
            self._data_values = entries.get("data_values")

    def fields(self, modes: Modes, xi: np.ndarray, tails: Sequence[int] | None) -> np.ndarray:
        """The active cells' values for coefficients (n, m), with the tails of these numbers or with none."""
        values = np.empty((len(xi), modes.shape[0]))
        values[...] = self._mean
        if tails is not None:
            with reading(self.path, "prepared") as file:
                for row, number in zip(values, tails, strict=True):
                    row += file["tails"][number]
        modes.leading(self.recipe.modes).add_to(values, xi * self._deviations)
        return self._marginal().to_field(values)

    def _marginal(self) -> Marginal:
        if self.recipe.transform is None:
            return Marginal(log=log_base(self.recipe.log))
        from hpc_kle.transform_text import as_transform

        return Marginal(transform=as_transform(self.recipe.transform, self._data_values))
