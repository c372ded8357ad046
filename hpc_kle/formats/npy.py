"""NumPy's .npy files, whose axes are the grid's: x, y, z."""

import math
from collections.abc import Iterable
from pathlib import Path
from tokenize import TokenError

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.formats.protected import protect


def read_npy(path: Path) -> np.ndarray:
    """The file's real numbers, as a memory map.

    Mapping allocates nothing even if the header claims a huge shape, and it never unpickles objects.
    """
    protect(path)
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        raise InputError(
            f"{path} is not a whole .npy file of numbers ({error}). Write it with numpy.save; "
            "pickled objects are never loaded."
        ) from None
    if values.dtype.kind not in "biuf" or values.ndim == 0 or math.prod(values.shape) == 0:
        raise InputError(
            f"{path} holds {values.dtype} values of shape {values.shape}. Save an array of real numbers."
        )
    return values


def write_npy(path: Path, shape: tuple[int, ...], parts: Iterable[np.ndarray]) -> None:
    """Write an array of `shape` whose `parts` follow each other in C order, one part in memory at a time."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
        for part in parts:
            file.write(part.astype("<f8", copy=False).tobytes())
