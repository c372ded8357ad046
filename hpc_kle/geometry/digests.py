"""Hashes of cells that stay the same when a reader's last digits differ, as they may between machines."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpc_kle.geometry.base import Geometry, packed_faces, unpacked_faces

_BITS = 36  # A coordinate of 5,000 km counts to a tenth of a millimetre.
_ROUND_UP_FROM = 0.5679  # Rounding from a half would be unsteady, because files often hold exact halves.


def rounded(values: Any, size: float, bits: int = _BITS) -> np.ndarray:
    """The values, to this many bits of their own size or of `size`, whichever is larger."""
    values = np.asarray(values, float)
    # The odd factor keeps a round `size` away from the powers of two, at which the step changes.
    exponents = np.frexp(np.fmax(np.abs(values), _ROUND_UP_FROM * size))[1] - bits
    steps = np.floor(np.ldexp(values, -exponents) + (1 - _ROUND_UP_FROM))
    return np.where(np.isnan(values), np.nan, np.ldexp(steps, exponents))


def digest_of(entries: Mapping[str, Any]) -> str:
    """A hash of arrays and plain values, by name."""
    digest = hashlib.sha256()
    for name, value in sorted(entries.items()):
        is_array = isinstance(value, np.ndarray)
        digest.update(json.dumps([name, value.shape if is_array else value]).encode())
        digest.update(value.astype("<f8").tobytes() if is_array else b"")
    return digest.hexdigest()


def place_digest(geometry: Geometry | None, crs: str | None, size: float) -> str:
    """A hash of a model's true cells and of its place on the map. `size` is about the model's length.

    It is empty if there are neither true cells nor a coordinate system.
    """
    if geometry is None:
        return digest_of({"crs": crs}) if crs else ""
    stored = geometry.stored()
    header = json.loads(stored.pop("geometry"))
    del stored["geometry_digest"]
    del header["frame"]  # it follows from the rest
    arrays = {name.removeprefix("geometry_"): array for name, array in stored.items()}
    arrays = {name: rounded(a, size) if a.dtype.kind == "f" else a for name, a in arrays.items()}
    if "top" in arrays:  # how they are packed depends on their last digits
        arrays |= packed_faces(*unpacked_faces(arrays))
    placement = header.pop("placement")
    arrays["origin"] = rounded(placement["origin"], size)
    arrays["axes"] = rounded([*placement["x_axis"], *placement["y_axis"], placement["factor"]], 1.0)
    return digest_of({**header, **arrays, "unit": placement["unit"], "crs": crs})
