"""A store and its cases, as users see them."""

import operator
import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from hpc_kle.batch.store.analysis_results import GROUP, read_results
from hpc_kle.batch.store.contents import Contents, read_contents
from hpc_kle.batch.store.records import Record
from hpc_kle.batch.store.tables import flat_rows
from hpc_kle.batch.text import USER_PREFIX, describe, function_name, input_params, plain
from hpc_kle.errors import InputError, did_you_mean
from hpc_kle.formats.hdf5.geometry import restored_cells
from hpc_kle.formats.hdf5.modes import stored_modes
from hpc_kle.formats.paths import as_path

if TYPE_CHECKING:
    from hpc_kle.domain import Domain
    from hpc_kle.expansion import Expansion


class StoredCase:
    """A finished case of a `Store`. Its large arrays are read only when asked for.

    Attributes
    ----------
    id : str
        16 hexadecimal digits: a hash of all that decides the result.
    params : dict
        The case's job keys and their values.
    current : bool
        Whether the case belongs to the latest job run or submitted on this store.
    eigenvalues : ndarray, shape (n_modes,)
        The eigenvalues, largest first, as in `Expansion.eigenvalues`.
    n_modes : int
        The number of modes.
    energy : float
        The share of the variance that the modes capture, from 0 to 1.
    """

    def __init__(self, contents: Contents, record: Record) -> None:
        self._contents = contents
        self._analysed = GROUP in record.arrays
        self.id = record.id
        self.params = record.params
        self.current = record.current
        self.eigenvalues = record.eigenvalues
        self.n_modes = record.n_modes
        self.energy = record.captured_energy

    @property
    def grid(self) -> "Domain":
        """Grid: The grid and its mask, read from the case's file at each access."""
        with self._contents.open_case(self.id) as group:
            return restored_cells(group)

    @property
    def results(self) -> dict[str, Any]:
        """dict: What the job's `analysis` returned, read from the case's file at each access.

        Scalars are Python numbers and strings, and the rest are arrays. It is empty with no analysis.
        """
        if not self._analysed:
            return {}
        with self._contents.open_case(self.id) as group:
            return read_results(group)

    def load(self) -> "Expansion":
        """Read the expansion, with all its modes.

        Returns
        -------
        Expansion
            As `solve` returned it, but for rounding if the job stored float32.

        Raises
        ------
        InputError
            If the case's file is missing or damaged, or the job set ``eigenvectors = false``.
        """
        from hpc_kle.formats.hdf5.expansion import read_expansion

        with self._contents.open_case(self.id) as group:
            return read_expansion(group)

    def mode(self, k: int) -> np.ndarray:
        """Read one mode, without the others.

        Parameters
        ----------
        k : int
            The mode's number, from 0. A negative number counts from the end.

        Returns
        -------
        ndarray, shape grid.shape
            The mode on the grid, with NaN at inactive cells.

        Raises
        ------
        InputError
            If the case's file is missing or damaged, or holds no such mode or no eigenvectors.
        """
        k = _position("Mode", k, self.n_modes)
        with self._contents.open_case(self.id) as group:
            return restored_cells(group).unpack(stored_modes(group).rows(slice(k, k + 1 or None))[0])

    def samples(self, index: int | None = None) -> np.ndarray:
        """Read the realisations that the job key ``samples = n`` stored.

        Parameters
        ----------
        index : int, optional
            Read only this one, counted from 0. A negative number counts from the end.

        Returns
        -------
        ndarray, shape (n, *grid.shape), or grid.shape with `index`
            The fields, in the job's `dtype` with its `mean`, `log` or `transform`. Inactive cells are NaN.

        Raises
        ------
        InputError
            If the case's file is missing or damaged, or holds no samples, or none with this index.
        """
        if not self.params.get("samples"):
            raise InputError(
                f"Case {self.id} has no samples. Set `samples` in the job, or use load().sample(n)."
            )
        chosen = () if index is None else _position("Sample", index, self.params["samples"])
        with self._contents.open_case(self.id) as group:
            return group["samples"][chosen]

    def __repr__(self) -> str:
        return f"Case({self.id}: {describe(self.params)}; {self.n_modes} modes, energy {self.energy:.4g})"


class Store:
    """The finished cases of a store, as they were when `open_store` opened it.

    ``len(store)`` counts them. Iteration gives each as a `StoredCase`: the latest job's first, in that job's
    order, and then those of earlier jobs. ``store[key]`` gives one, by position or by id.

    Attributes
    ----------
    path : Path
        The absolute path of the store's folder, or of the packed file.
    """

    def __init__(self, contents: Contents) -> None:
        self.path = contents.path
        self._contents = contents
        self._records = contents.records
        self._cases = {r.id: StoredCase(contents, r) for r in contents.records if r.state == "done"}

    def __len__(self) -> int:
        return len(self._cases)

    def __iter__(self) -> Iterator[StoredCase]:
        return iter(self._cases.values())

    def __getitem__(self, key: str | int) -> StoredCase:
        """Get one finished case.

        Parameters
        ----------
        key : int or str
            Its position, its id, or a start of its id that no other shares.

        Returns
        -------
        StoredCase

        Raises
        ------
        InputError
            If the text matches no finished case, or several.
        IndexError
            If the position is out of range.
        """
        if not isinstance(key, str):
            return list(self)[key]
        found = [self._cases[key]] if key in self._cases else [c for c in self if c.id.startswith(key)]
        if len(found) != 1:
            raise InputError(
                f"{len(found) or 'No'} finished cases in {self.path} have an id that starts with {key!r}. "
                "`hpc-kle status` lists the ids."
            )
        return found[0]

    @property
    def counts(self) -> dict[str, int]:
        """dict of str to int: The number of cases that are "done", "failed" and "pending"."""
        return self._contents.counts()

    def select(self, **params: Any) -> list[StoredCase]:
        """Find the finished cases whose job keys have the given values.

        Parameters
        ----------
        **params
            Job keys and values, as in ``select(kernel="matern", length=0.1)``. Numbers must be exactly
            equal. A kernel may go by any of its names. `data`, `scale`, `zones` and `analysis` are given as
            in the job. A zone's kernel has keys such as ``**{"kernel.2.length": 0.1}``. Your own
            values are given as in ``user={"rate": 250}``.

        Returns
        -------
        list of StoredCase
            The matches, in the store's order. There may be none.

        Raises
        ------
        InputError
            If no case has one of the keys, or the kernel's name is unknown.
        """
        from hpc_kle.kernels.registry import KERNELS, kernel_class
        from hpc_kle.transform_text import transform_text

        for key in params.keys() & {"data", "scale", "zones"}:
            params |= input_params(key, None if params[key] is False else params[key])
        if np.ndim(params.get("mean", 0)):
            params |= input_params("mean", params["mean"])
        if "transform" in params:
            params["transform"] = transform_text(params["transform"])
        if isinstance(params.get("user"), Mapping):
            params |= {f"{USER_PREFIX}{name}": value for name, value in params.pop("user").items()}
        if callable(params.get("analysis")):
            params["analysis"] = function_name(params["analysis"])
        elif params.get("analysis") is False:
            params["analysis"] = None
        if isinstance(params.get("kernel"), Mapping):
            raise InputError('Select a zone\'s kernel by its keys, as in select(**{"kernel.2.length": 0.1}).')
        keys = {key for record in self._records for key in record.params}
        for key in params.keys() - keys:
            raise InputError(f"No case in {self.path} has the key {key!r}. {did_you_mean(key, keys)}")
        wanted = plain(params)
        name = wanted.get("kernel")
        if isinstance(name, str) and all(record.params.get("kernel") != name for record in self._records):
            wanted["kernel"] = {cls: known for known, cls in KERNELS.items()}[kernel_class(name)]
        return [case for case in self if all(case.params.get(key) == wanted[key] for key in wanted)]

    def table(self, *, unfinished: bool = False) -> list[dict[str, Any]]:
        """List the cases as rows, which `pandas.DataFrame` accepts.

        Parameters
        ----------
        unfinished : bool, default False
            Include the failed and pending cases, whose results are None.

        Returns
        -------
        list of dict
            One for each case, all with the same keys: `id`, `state`, `current`, the job keys (lists become
            tuples), `n_modes`, `captured_energy` (0 to 1), `seconds` (of the solve), `route`, the scalars
            that an `analysis` returned, `warning` and `error`. A result whose name is taken by another
            column is called ``results.NAME``.
        """
        return flat_rows([record for record in self._records if unfinished or record.state == "done"])

    def runs(self) -> list[dict[str, Any]]:
        """Read the timing record of each run that has ended.

        Returns
        -------
        list of dict
            Oldest first. Each has `began` (ISO 8601, UTC), `host` and `share`, and `stopped`, `seconds`,
            `threads`, `mpi`, `ranks` and `cases` as plain data like those of the run's report.
        """
        return self._contents.runs()

    def __repr__(self) -> str:
        return f"Store({self.path}: {', '.join(f'{n} {state}' for state, n in self.counts.items())})"


def open_store(path: str | os.PathLike[str]) -> Store:
    """Open the results of a sweep. Nothing is written, so this is safe while a run is going.

    Parameters
    ----------
    path : str or path
        A store's folder, the store.h5 in it, or a file from `hpc-kle pack`.

    Returns
    -------
    Store
        The cases that are finished now. Open the store again to see later ones.

    Raises
    ------
    InputError
        If `path` is none of these, is a damaged packed file, or has a newer format than this version reads.
    """
    return Store(read_contents(as_path("path", path)))


def open_case(case: StoredCase) -> AbstractContextManager[h5py.Group]:
    """The arrays and attributes of a stored case, for the package's own readers."""
    return case._contents.open_case(case.id)


def _position(what: str, index: int, count: int) -> int:
    if not hasattr(index, "__index__") or not -count <= index < count:
        raise InputError(f"{what} {index!r} does not exist. Choose a whole number from 0 to {count - 1}.")
    return operator.index(index) % count
