"""Cells of any shape and size, known by their centres and volumes."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.arrays import numbers, on_cells
from hpc_kle.domain import Domain, on_active_cells, refuse_cells
from hpc_kle.errors import InputError
from hpc_kle.geometry.centres import Centres
from hpc_kle.geometry.kinds import restored_geometry
from hpc_kle.grid import restored_grid

_EQUAL = 1e-12  # volumes that differ by less than this share are equal but for round-off


class Mesh(Domain):
    """Cells of any shape and size, in one to three dimensions. It can stand wherever a Grid can.

    A cell's value is the field's at its centre. Each cell counts by its volume, so that the modes do not
    crowd into the refined parts. `read_grid` and `read_mesh` give a Mesh that also knows its cells' outlines.

    Parameters
    ----------
    centres : array (..., d)
        The cells' centres, in the same units as a kernel's lengths. A field has the shape
        `centres.shape[:-1]`. In 1-D, (n,) will do. Two cells may share a centre.
    volumes : array (...), optional
        The cells' lengths, areas or volumes. By default all are 1.
    mask : array of bool (...), optional
        True at the active cells. The others' centres and volumes are ignored.
    crs : str, optional
        The map's coordinate system, as for a Grid.

    Attributes
    ----------
    centres, volumes, mask : ndarray
        As above.
    shape : tuple of int
        That of a field.
    n_active : int
        The number of active cells.

    Raises
    ------
    InputError
        If the shapes disagree, an active centre is not finite, or an active volume is not positive.

    Examples
    --------
    >>> edges = np.geomspace(1, 1000, 201)  # rings around a well
    >>> mesh = hk.Mesh((edges[1:] + edges[:-1]) / 2, np.diff(edges))
    >>> hk.solve(mesh, hk.Exponential(100.0), modes=10).sample(3, seed=1, tail=True).shape
    (3, 200)
    """

    default_tol = 1e-6  # it is looser than a grid's, because each further digit costs more here

    def __init__(
        self,
        centres: ArrayLike,
        volumes: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        *,
        crs: str | None = None,
    ) -> None:
        points = numbers("centres", centres)
        self.centres = np.array(points[:, None] if points.ndim == 1 else points, order="C")
        if self.centres.ndim < 2 or not self.centres.size or self.centres.shape[-1] > 3:
            raise InputError(
                f"centres has shape {points.shape}, but its last axis must hold one to three coordinates, as "
                "in (n, 2). np.stack([x, y], axis=-1) makes such an array."
            )
        shape = self.centres.shape[:-1]
        self.volumes = np.broadcast_to(1.0, shape)  # until the given ones have been placed on the cells
        super().__init__(shape, np.ones(shape, bool) if mask is None else mask, crs)
        for coordinate in self.active_centres.T:
            remedy = "Give every active cell a finite centre."
            refuse_cells(self, ~np.isfinite(coordinate), coordinate, "A coordinate of centres", remedy)
        volumes = on_cells("volumes", 1.0 if volumes is None else volumes, self)
        active = on_active_cells(self, "volumes", volumes)
        remedy = "Give every active cell a positive volume, or take the cell out of the mask."
        refuse_cells(self, active <= 0, active, "volumes", remedy)
        self.volumes = np.array(volumes, float, order="C") if volumes.shape == shape else self.unpack(active)
        self.centres.flags.writeable = self.volumes.flags.writeable = False

    @property
    def ndim(self) -> int:
        """The number of coordinates of a centre."""
        return self.centres.shape[-1]

    @property
    def cell_volume(self) -> float:
        """The mean length, area or volume of the active cells."""
        return float(self.volumes[self.mask].mean())

    @property
    def active_centres(self) -> np.ndarray:
        """The centres (n_active, d) of the active cells, between which a kernel's distances count."""
        return self.centres[self.mask]

    @cached_property
    def weights(self) -> np.ndarray | None:  # type: ignore[override]
        weights = self.volumes[self.mask] / self.cell_volume
        return weights if np.ptp(weights) > _EQUAL else None

    def plain_cells(self) -> Centres:
        return Centres(self.centres.reshape(-1, self.ndim), self.volumes.ravel(), self.shape)

    def active_points(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.active_centres[cells]

    def some_lags(self) -> np.ndarray:
        centres = self.active_centres
        return centres[np.geomspace(1, self.n_active, 40).astype(int) - 1] - centres[0]

    def zone_domains(self, numbered: np.ndarray) -> Iterator["Mesh"]:
        zones = numbered[self.mask]
        centres = self.active_centres
        volumes = self.volumes[self.mask]
        for cells in np.split(np.argsort(zones, kind="stable"), np.cumsum(np.bincount(zones)[1:-1])):
            yield Mesh(centres[cells], volumes[cells])

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(np.packbits(self.mask).tobytes())
        for values in (self.active_centres, self.volumes[self.mask]):
            # A reader's last digits may differ from one machine to the next, and must not change an id.
            fractions, exponents = np.frexp(values + 0.0)
            digest.update(np.ldexp(np.rint(fractions * 2.0**40), exponents - 40).astype("<f8").tobytes())
        return digest.hexdigest()

    def label(self) -> str:
        return f"mesh-{self._digest[:8]}"

    def place(self) -> dict[str, Any]:
        return {"mesh": self.identity(), "crs": self.crs}

    def identity(self) -> list[Any]:
        return ["mesh", self.centres.shape, self._digest]

    def stored(self) -> dict[str, Any]:
        crs = {"crs": self.crs} if self.crs else {}
        return {
            "mask": self.mask,
            "centres": self.centres,
            "volumes": self.volumes,
            **crs,
            **self.stored_geometry(),
        }

    def format_version(self) -> int:
        return 3

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self.identity() == other.identity()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        volumes = self.volumes[self.mask]
        measure = ("lengths", "areas", "volumes")[self.ndim - 1]
        sizes = f"{measure} of {volumes.min():.3g}" + f" to {volumes.max():.3g}" * (self.weights is not None)
        cells = " x ".join(map(str, self.shape))
        unit = self.unit_note() and f", in{self.unit_note()}"
        x, y, _ = self.directions()[:, 0]
        angle = round(math.degrees(math.atan2(y, x)), 6)
        turned = f", turned {angle:g}°" if angle else ""
        return f"Mesh({cells} cells in {self.ndim}-D, {sizes}{unit}{turned}, {self.n_active} active)"


def restored_domain(stored: Mapping[str, Any]) -> Any:
    """The Grid or the Mesh that gave these values from its method `stored`."""
    if "centres" not in stored:
        return restored_grid(stored)
    mesh = Mesh(stored["centres"], stored["volumes"], stored["mask"], crs=stored.get("crs"))
    return mesh.with_geometry(restored_geometry(stored))
