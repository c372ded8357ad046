"""Restoring a geometry of any kind from a file."""

import json
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.geometry.base import HEADER, Geometry, Placement
from hpc_kle.geometry.corner_points import CornerPoints
from hpc_kle.geometry.elements import Elements
from hpc_kle.geometry.layers import Layers, Prisms

_KINDS: dict[str, type[Geometry]] = {kind.kind: kind for kind in (Layers, Prisms, CornerPoints, Elements)}


class Absent(Geometry):
    """The geometry of a case's file that was copied out of its store, which keeps the arrays.

    It knows the order of the cells. Anything that needs their places raises an error, since an answer from
    the grid's box would be wrong.
    """

    def __init__(self, header: str, digest: str) -> None:
        self._text = header
        values = json.loads(header)
        vars(self).update(
            {name: values[name] for name in HEADER}, digest=digest, shape=tuple(values["shape"])
        )
        self.placement = Placement(**values["placement"])
        self._frame = Placement(**values["frame"])

    @property
    def frame(self) -> Placement:
        return self._frame

    def _header(self) -> str:
        return self._text

    def _arrays(self) -> dict[str, np.ndarray]:
        return {}

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "This needs the model's true cells, which a store keeps once for all its cases, in "
            f"geometry/{self.digest}.h5. Copy that folder to where the case's file is, or make a file that "
            "has everything with store[id].load().save(path)."
        )

    centres = volumes = corners = _find = _refuse


def restored_geometry(stored: Mapping[str, Any]) -> Geometry | None:
    """The geometry that gave these values from its method `stored`, or None if there are none."""
    if "geometry" not in stored:
        return None
    text = str(stored["geometry"])
    digest = str(stored["geometry_digest"])
    names = [name for name in stored if name.startswith("geometry_") and name != "geometry_digest"]
    if not names:
        return Absent(text, digest)
    header = json.loads(text)
    arrays = {name.removeprefix("geometry_"): stored[name] for name in names}
    geometry = _KINDS[header["kind"]].restored(arrays, header, Placement(**header["placement"]))
    vars(geometry)["digest"] = digest
    return geometry
