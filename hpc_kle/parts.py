"""The parts of a model. Each says here, once, how it is checked, hashed, stored and sized.

`Model` has one field for each part. Case ids, the messages to workers, the files and the estimates of cost
all go over those fields, so none of them names a part.
"""

import hashlib
import json
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from hpc_kle.data import Data, Observations, Shares
from hpc_kle.domain import Domain, check_domain, on_active_cells, refuse_cells
from hpc_kle.errors import InputError, did_you_mean, number
from hpc_kle.kernels.base import Kernel, Product, has_azimuth, leaves, operands
from hpc_kle.kernels.interpolated import Interpolated, restored_terms, stored_terms
from hpc_kle.kernels.registry import from_spec, is_built_in, stored_spec
from hpc_kle.kernels.tabulated import Tabulated
from hpc_kle.mesh import restored_domain
from hpc_kle.placing import combined, observe, with_shares
from hpc_kle.trend import Named, Trend

Stored = Mapping[str, Any]  # In a file, arrays and bytes are datasets, and all other values are attributes.


class Part:
    """One part of a model. The methods below suit an array with a value for each active cell.

    `key` is its name as an argument of `solve` and as a job key. A part that `needs` another is left out of
    ids and files where that other part is absent.
    """

    key: str
    needs: str | None = None

    def checked(self, value: Any, grid: Domain) -> Any:
        """What the model keeps of the user's value. This raises an InputError if the value is unusable."""
        return value

    def identity(self, value: Any) -> Any:
        """What a case's id is made from: an array, kernels by zone, or plain values."""
        return value

    def stored(self, value: Any) -> Stored:
        """What a file holds of the part, by name."""
        return {self.key: value}

    def restored(self, stored: Stored, grid: Any) -> Any:
        """The value that `stored` was given, or None if the file lacks this part."""
        return stored.get(self.key)

    def format_version(self, value: Any) -> int:
        """The oldest format version that can hold this value."""
        return 2

    def size(self, value: Any) -> int:
        """About how many bytes the part takes in a file. Masks and integers compress well."""
        arrays = [array for array in self.stored(value).values() if isinstance(array, np.ndarray)]
        return sum({"b": 0, "i": array.size}.get(array.dtype.kind, array.nbytes) for array in arrays)

    def cost_key(self, value: Any) -> Any:
        """A key that two values share only if solves with either have the same bound on their cost."""
        return id(value)


class Cells(Part):
    """The domain."""

    key = "grid"

    def checked(self, value: Any, grid: Domain) -> Domain:
        return check_domain(value)

    def identity(self, value: Domain) -> Any:
        return value.identity()

    def stored(self, value: Domain) -> Stored:
        return value.stored()

    def restored(self, stored: Stored, grid: Any) -> Domain:
        return grid or restored_domain(stored)

    def format_version(self, value: Domain) -> int:
        return value.format_version()

    def size(self, value: Domain) -> int:
        return super().size(value.with_geometry(None))  # a store keeps the true cells only once


class Kernels(Part):
    """A kernel for each zone's label. `Model.assembled` checks them, since they depend on the zones."""

    key = "kernel"
    _TABLE_DETAILS = ("reach", "nugget", "embedding", "precision", "stand_in")

    def stored(self, value: dict[int, Kernel]) -> Stored:
        entries = {label: stored_spec(kernel) for label, kernel in value.items()}
        tables = {}
        for label, kernel in value.items():
            if isinstance(kernel, Tabulated):
                entries[label] |= {key: getattr(kernel, key) for key in self._TABLE_DETAILS}
                tables[f"kernel_table_{label}"] = kernel.table
            elif any(isinstance(leaf, Interpolated) for leaf in leaves(kernel)):
                entries[label]["interpolated"], arrays = stored_terms(kernel, f"kernel_table_{label}")
                tables |= arrays
        return {"kernels": json.dumps(entries).encode(), **tables}

    def restored(self, stored: Stored, grid: Any) -> dict[int, Kernel | None]:
        kernels: dict[int, Kernel | None] = {}
        for label, entry in json.loads(stored["kernels"]).items():
            if "reach" in entry:
                details = {key: entry.get(key) for key in self._TABLE_DETAILS}
                kernels[int(label)] = Tabulated(stored[f"kernel_table_{label}"], grid.spacing, **details)
            elif "interpolated" in entry:
                kernels[int(label)] = restored_terms(entry["interpolated"], stored, f"kernel_table_{label}")
            else:
                kernels[int(label)] = from_spec(entry)
        return kernels

    def format_version(self, value: dict[int, Kernel]) -> int:
        for kernel in value.values():
            # A product with a user's kernel in it is stored as its values, which older releases can read.
            named_product = is_built_in(kernel) and any(isinstance(term, Product) for term in kernel.terms)
            if named_product or has_azimuth(kernel):
                return 3
        return 1  # its readers pass over these datasets, and can still give all but the tails

    def size(self, value: dict[int, Kernel]) -> int:
        return 0

    def cost_key(self, value: dict[int, Kernel]) -> Any:
        # A term that is a product counts once as such, and then once for each of its factors.
        terms = (
            each for kernel in value.values() for term in kernel.terms for each in (term, *operands(term))
        )
        return tuple(
            (
                type(term),
                bool(getattr(term, "angle", 0)),
                getattr(term, "azimuth", None),
                getattr(term, "dip", None),
            )
            for term in terms
        )


class Zones(Part):
    """The label of each active cell's zone."""

    key = "zones"

    def checked(self, value: Any, grid: Domain) -> np.ndarray:
        active = on_active_cells(grid, "zones", value)
        unusable = (active != np.rint(active)) | (np.abs(active) >= 2**53)
        refuse_cells(grid, unusable, active, "zones", "Number the zones with whole numbers.")
        return active.astype(np.int64)


class Scale(Part):
    """The factor on the standard deviation at each active cell."""

    key = "scale"

    def checked(self, value: Any, grid: Domain) -> np.ndarray:
        if isinstance(value, Real) and float(value) > 0:  # a sweep may hold many, and a view takes no memory
            return np.broadcast_to(number("scale", float(value)), grid.n_active)
        active = on_active_cells(grid, "scale", value)
        remedy = "It multiplies a standard deviation, and cannot be negative."
        refuse_cells(grid, active < 0, active, "scale", remedy)
        if not active.any():
            raise InputError(
                "scale is 0 at every active cell, which leaves no random field. Make some positive."
            )
        return active + 0.0  # which turns -0.0 into 0.0

    def cost_key(self, value: np.ndarray) -> Any:
        return None


class Measurements(Part):
    """The data, placed in their cells."""

    key = "data"
    _COLUMNS = ("points", "values", "error", "rows", "layer", "lower", "upper", "top", "bottom", "last_layer")
    _TEXTS = ("average", "well")

    def checked(self, value: Any, grid: Domain) -> Observations:
        return observe(value, grid)

    def identity(self, value: Observations) -> Any:
        data = value.data
        columns = [data.points, data.values, data.error]
        if not value.by_box:
            columns += [np.zeros(len(data)) if data.layer is None else data.layer, value.cells[value.targets]]
        if value.shares:
            columns[1] = np.nan_to_num(data.values, nan=np.inf)
            ends = (data.lower, data.upper, data.top, data.bottom, data.last_layer)
            columns += [np.zeros(len(data)) if column is None else column for column in ends]
            columns += [
                np.bincount(value.shares.rows, value.shares.cells),
                data.screens & (data.average == "geometric"),
            ]
        if data.well is not None:
            columns.append(np.unique(data.well, return_inverse=True)[1])
        rows = np.column_stack(columns)
        return rows[np.lexsort(rows.T)]

    def stored(self, value: Observations) -> Stored:
        stored: dict[str, Any] = {
            f"data_{name}": json.dumps(column.tolist()).encode() if name in self._TEXTS else column
            for name, column in value.data.columns().items()
        }
        if value.shares:
            return stored | {f"data_share_{name}": column for name, column in value.shares._asdict().items()}
        return stored | ({} if value.by_box else {"data_cells": value.cells[value.targets]})

    def restored(self, stored: Stored, grid: Any) -> Observations | None:
        """The data in the cells with which they were solved. A file that does not name those used the box."""
        if "data_points" not in stored:
            return None
        columns = {name: stored[f"data_{name}"] for name in self._COLUMNS if f"data_{name}" in stored}
        columns |= {
            name: json.loads(stored[f"data_{name}"]) for name in self._TEXTS if f"data_{name}" in stored
        }
        data = Data(**columns)
        if "data_share_rows" in stored:
            return with_shares(data, Shares(*(stored[f"data_share_{name}"] for name in Shares._fields)))
        if "data_cells" in stored:
            return combined(data, grid, np.flatnonzero(grid.mask)[stored["data_cells"]], by_box=False)
        return combined(data, grid, grid.plain_cells().find(data.points, grid.mask).cells, by_box=True)

    def format_version(self, value: Observations) -> int:
        if value.shares:
            return 4
        return 2 if value.by_box else 3  # a reader of version 2 would put the data in other cells


class KrigingMethod(Part):
    """Whether the mean is known, or has an unknown constant added to it."""

    key = "kriging"
    needs = "data"
    _METHODS = ("simple", "ordinary")

    def checked(self, value: Any, grid: Domain) -> str:
        if (method := str(value).strip().lower()) not in self._METHODS:
            raise InputError(f"There is no kriging {value!r}. {did_you_mean(value, self._METHODS)}")
        return method

    def cost_key(self, value: str) -> Any:
        return None


class TrendTerms(Part):
    """Further terms of the mean whose multiples are unknown. A constant alone is left to `KrigingMethod`."""

    key = "trend"
    needs = "data"

    def checked(self, value: Any, grid: Domain) -> Trend | None:
        trend = Trend.checked(value, grid)
        return trend if trend.words or trend.arrays else None

    def identity(self, value: Trend) -> Any:
        digests = (hashlib.sha256(array.values.astype("<f8").tobytes()).hexdigest() for array in value.arrays)
        return [value.words[1:], sorted(digests), value.true_cells]

    def stored(self, value: Trend) -> Stored:
        names = {"words": value.words, "arrays": [array.name for array in value.arrays]}
        arrays = {f"trend_{index}": array.values for index, array in enumerate(value.arrays)}
        return {"trend": json.dumps(names | {"true_cells": value.true_cells}), **arrays}

    def restored(self, stored: Stored, grid: Any) -> Trend | None:
        if "trend" not in stored:
            return None
        names = json.loads(stored["trend"])
        arrays = (Named(name, stored[f"trend_{index}"]) for index, name in enumerate(names["arrays"]))
        return Trend(tuple(names["words"]), tuple(arrays), names["true_cells"])

    def format_version(self, value: Trend) -> int:
        return 3

    def cost_key(self, value: Trend) -> Any:
        return value.words, len(value.arrays)
