"""The grid that a case's keys describe, and the files that the keys of its model name.

Each file is read once. To freeze a job is to save what was read beside a copy of it, so that a queued job no
longer depends on the user's files.
"""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.batch.job.sweep import DATA_KEYS, Keys, checked_table
from hpc_kle.batch.text import is_files, plain
from hpc_kle.data import Data
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, did_you_mean, items, number
from hpc_kle.formats.paths import as_path
from hpc_kle.formats.readers.data import read_data
from hpc_kle.formats.readers.read import read_field, read_grid
from hpc_kle.grid import Grid, builtin_name
from hpc_kle.mesh import restored_domain
from hpc_kle.trend import WORDS, Named

Arrays = dict[str, np.ndarray]
_FROZEN = "frozen-inputs"
COLUMNS_IN_A_JOB = 'In a job, such choices go in a table: data = { file = "wells.csv", value = "K" }.'


class Inputs:
    """Reads files by paths that start from `folder`. `advice` says how the user chooses a table's columns."""

    def __init__(self, folder: Path, advice: str = COLUMNS_IN_A_JOB) -> None:
        self._folder = folder
        self._advice = advice
        self._held: dict[str, Arrays] = {}

    def read(self, key: str, value: Any, grid: Domain) -> Any:
        """The argument of `solve` that a job's key stands for, with any files that it names read."""
        if key == "data":
            return self.data(value)
        if key == "trend":
            return self.trend(value, grid)
        if key not in ("scale", "zones"):
            return value
        if key == "scale" and isinstance(value, Real):
            return number("scale", value, above=0.0)
        if value is True:
            raise InputError(f"{key} is true, but must be a file on the grid. Give its path.")
        return self.on_grid(key, value, grid)

    def data(self, value: Any) -> Data:
        """The measurements for a value of the key `data`."""
        if isinstance(value, Data):
            return value
        if not isinstance(value, str | os.PathLike | Mapping):
            raise InputError(
                f"data is a {type(value).__name__}, but must be one file's path, a table such as "
                '{ file = "wells.csv", value = "K" }, or an hk.Data. List several in [sweep].'
            )
        columns = checked_table(value, "data", DATA_KEYS) if isinstance(value, Mapping) else {"file": value}
        if "file" not in columns:
            raise InputError('data names no file. Add one, as in data = { file = "wells.csv" }.')
        file = columns.pop("file")

        def read() -> Arrays:
            path = _path("data", file, self._folder)
            try:
                data = read_data(path, **columns)
            except InputError as error:
                # These messages show their remedies as Python's keyword arguments.
                chooses = any(f"{key}=" in str(error) for key in DATA_KEYS)
                raise InputError(f"{error} {self._advice}" if chooses else str(error)) from None
            return data.columns() | ({"z_column": np.array(data.z_column)} if data.z_column else {})

        arrays = dict(self._once(["data", file, columns], read))
        z_column = str(arrays.pop("z_column", ""))
        data = Data(**arrays)
        data.z_column = z_column
        return data

    def trend(self, value: Any, grid: Domain) -> Any:
        """The terms for a value of the key `trend`. Each is a name, a file, a list of layers or an array."""
        if not isinstance(value, list | tuple):
            return self._term(value, grid)
        return [self._term(term, grid) for term in value]

    def _term(self, term: Any, grid: Domain) -> Any:
        if not is_files(term) or (isinstance(term, str) and term.strip().lower() in WORDS):
            return term
        try:
            return Named(", ".join(plain(items(term))), self.on_grid("trend", term, grid))
        except InputError as error:
            if isinstance(term, str) and not Path(term).suffix and not (self._folder / term).exists():
                hint = did_you_mean(term, WORDS)
                raise InputError(f"trend has no term {term!r}, and there is no such file. {hint}") from error
            raise

    def on_grid(self, key: str, value: Any, grid: Domain) -> Any:
        """The array for a value of `scale` or `zones`. A value that is not a path is returned as it is."""
        if not is_files(value):
            return value
        files = value if isinstance(value, list | tuple) else [value]

        def read() -> Arrays:
            paths = [_path(key, file, self._folder) for file in files]
            return {"values": np.array(read_field(paths, grid, key))}  # a copy, as a .npy file is only mapped

        true_cells = [grid.geometry.digest] if grid.geometry else []  # they decide which polygon holds a cell
        return self._once([key, files, grid.shape, grid.place(), *true_cells], read)["values"]

    @property
    def nbytes(self) -> int:
        """The size of all that was read."""
        return sum(array.nbytes for arrays in self._held.values() for array in arrays.values())

    def freeze(self, folder: Path) -> None:
        """Make `Inputs(folder)` give all that was read, with no need of the files."""
        for name, arrays in self._held.items():
            (folder / _FROZEN).mkdir(exist_ok=True)
            np.savez_compressed(folder / _FROZEN / name, **arrays)  # type: ignore[arg-type]

    def _once(self, request: list[Any], read: Callable[[], Arrays]) -> Arrays:
        text = json.dumps(plain(request), sort_keys=True, default=str)
        name = f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.npz"
        if name not in self._held:
            if (frozen := self._folder / _FROZEN / name).exists():
                with np.load(frozen) as file:
                    self._held[name] = dict(file)
            else:
                self._held[name] = read()
        return self._held[name]


def build_grid(keys: Keys, folder: Path) -> tuple[Domain, Keys]:
    """The grid, and the keys as a store shows them. Paths start from `folder`."""
    options = dict(keys)
    if "grid" in options:
        grid = options.pop("grid")
        if not isinstance(grid, Domain) or options:
            raise InputError(
                "grid must be an hk.Grid or an hk.Mesh, with no other key for the grid. Or use shape "
                "and mask."
            )
        place = {
            key: value for key, value in grid.place().items() if key in ("spacing", "origin", "rotation")
        }
        return grid, plain({"mask": grid.label(), "shape": grid.shape, **place})
    mask = options.pop("mask", "box")
    shown = plain(options)
    if isinstance(mask, np.ndarray):
        for key in options.keys() & {"active", "invert", "order", "distances"}:
            raise InputError(f"{key} serves mask files. With an array, pass the booleans that you mean.")
        grid = Grid(options.pop("shape", mask.shape), mask=mask, **options)
        shown["mask"] = grid.label()
    elif not all(isinstance(path, str | os.PathLike) for path in items(mask)):
        raise InputError(
            f"mask is {mask!r}, but must be a built-in name, a path, or one path for each layer."
        )
    else:
        builtin = builtin_name(mask)
        shown["mask"] = builtin or plain(mask)
        frozen = _frozen_path(keys, folder)
        grid = (
            _thaw(frozen) if frozen.exists() else read_grid(builtin or _mask_paths(mask, folder), **options)
        )
    if "shape" in shown:
        shown["shape"] = list(grid.shape)
    return grid, shown


def freeze_grid(keys: Keys, grid: Domain, folder: Path) -> None:
    """Make `build_grid(keys, folder)` give `grid`, with no need of the mask's files."""
    path = _frozen_path(keys, folder)
    path.parent.mkdir(exist_ok=True)
    np.savez_compressed(path, **grid.stored())


def _frozen_path(keys: Keys, folder: Path) -> Path:
    name = hashlib.sha256(json.dumps(plain(keys), sort_keys=True, default=str).encode()).hexdigest()[:16]
    return folder / "frozen-grids" / f"{name}.npz"


def _thaw(path: Path) -> Domain:
    with np.load(path) as file:
        return restored_domain({name: array[()] for name, array in file.items()})


def _path(key: str, path: Any, folder: Path) -> Path:
    """The file that a job's key names. A job file may come from Windows."""
    return folder / as_path(key, os.fspath(as_path(key, path)).replace("\\", "/"))


def _mask_paths(mask: Any, folder: Path) -> Path | list[Path]:
    paths = [_path("mask", path, folder) for path in items(mask)]
    return paths if isinstance(mask, list | tuple) else paths[0]
