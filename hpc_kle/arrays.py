"""The one way in for users' arrays: NumPy's, masked ones, those of pandas and xarray, and lists of them.

What is masked or missing becomes NaN. `named_axes` puts axes that have names in the grid's order.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.named_axes import axis_names, by_names

if TYPE_CHECKING:
    from hpc_kle.domain import Domain


def as_array(name: str, values: Any, last: str = "") -> np.ndarray:
    """The values by position, but with the axis called `last` at the end. A plain array is not copied."""
    if hasattr(values, "data_vars"):
        raise InputError(f"{name} is a Dataset. Choose one of its variables: {', '.join(map(str, values))}.")
    try:
        if isinstance(values, list | tuple) and any(map(_has_axes, values)):
            return np.array([as_array(name, entry, last) for entry in values])
        array = np.asanyarray(values)
        if hasattr(values, "isna") and array.dtype == object:
            array = values.to_numpy(dtype=float, na_value=np.nan)
        if np.ma.is_masked(array):
            array = np.where(np.ma.getmask(array), np.nan, np.ma.getdata(array))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}") from None
    names = axis_names(values)
    return np.asarray(np.moveaxis(array, names.index(last), -1) if last in names else array)


def numbers(name: str, values: Any, last: str = "") -> np.ndarray:
    """`as_array` as floats. A list of pandas columns gives the columns of a table."""
    if isinstance(values, list | tuple) and values and all(hasattr(v, "to_numpy") for v in values):
        values = np.transpose(as_array(name, values))
    array = as_array(name, values, last)
    try:
        if np.iscomplexobj(array):
            raise TypeError("it is complex")
        return np.asarray(array, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}") from None


def on_cells(name: str, values: Any, grid: "Domain") -> np.ndarray:
    """`as_array` for values on the grid's cells, whose axes count by name. Callers check the shape."""
    if isinstance(values, list | tuple) and any(map(_has_axes, values)):
        return as_array(name, [on_cells(name, entry, grid) for entry in values])
    array = as_array(name, values)
    return by_names(name, values, array, grid) if axis_names(values) else array


def _has_axes(entry: Any) -> bool:
    return isinstance(entry, list | tuple) or getattr(entry, "ndim", 0) > 0
