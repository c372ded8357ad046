"""The vectors of which the coarse route's modes are combinations."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from hpc_kle import runtime
from hpc_kle.eigen.coarse.mesh_tiles import MeshTiles
from hpc_kle.eigen.coarse.tiles import TileBasis, Tiling
from hpc_kle.modes import Basis


class Tiled(NamedTuple):
    """One zone's polynomials. They fill the `cells` of a long vector and the `places` of a short one."""

    tiles: TileBasis | MeshTiles
    cells: np.ndarray | slice
    places: slice


class Rests(NamedTuple):
    """Q: what the polynomials miss of the data's columns, laid out for `blocks.block_products`."""

    values: np.ndarray
    cells: np.ndarray
    rows: np.ndarray
    sizes: np.ndarray

    def add_to(self, fields: np.ndarray, weights: np.ndarray) -> None:
        """fields += weights Q, without compiled code, which a forward run does not load."""
        row = cell = value = 0
        for height, width in self.sizes.tolist():
            block = self.values[value : value + height * width].reshape(height, width)
            fields[:, self.cells[cell : cell + width]] += weights[:, self.rows[row : row + height]] @ block
            row += height
            cell += width
            value += block.size


def tiled_zones(bases: Sequence[TileBasis | MeshTiles], members: Sequence[np.ndarray | slice]) -> list[Tiled]:
    """The zones, with their coefficients one after another."""
    ends = np.cumsum([tiles.shape[0] * tiles.shape[1] for tiles in bases]).tolist()
    return list(map(Tiled, bases, members, map(slice, [0, *ends], ends)))


class CoarseBasis(Basis):
    """X = [F, Q', G']: the polynomials, the rests of `count` data, and those of the mean's unknown terms.

    Every column is set to 0 at the cells in `exact`, whose values the data fix.
    """

    def __init__(self, size: int, zones: list[Tiled]) -> None:
        self.zones = zones
        self.tiled = zones[-1].places.stop
        self.count = 0
        self.rests: Rests | None = None
        self.drift = np.empty((0, size))
        self.exact = np.empty(0, int)

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.drift.shape[1], self.tiled + self.count + len(self.drift)

    def add_to(self, fields: np.ndarray, weights: np.ndarray, *, repeatable: bool = False) -> None:
        weights = np.require(weights, float, ["C", "W"])
        fixed = fields[:, self.exact]
        for field, short in zip(fields, weights, strict=True):
            for tiles, cells, places in self.zones:
                field[cells] += tiles.lift(short[places])
            if self.rests and repeatable:
                runtime.blocks.block_products(field, short[self.tiled :], *self.rests, True)
            for weight, rest in zip(short[self.tiled + self.count :], self.drift, strict=True):
                field += weight * rest
        if self.rests and not repeatable:
            self.rests.add_to(fields, weights[:, self.tiled :])
        fields[:, self.exact] = fixed

    def project(self, fields: np.ndarray, *, repeatable: bool = False) -> np.ndarray:
        out = np.zeros((len(fields), self.shape[1]))
        for field, short in zip(fields, out, strict=True):
            if self.rests:
                field = np.array(field, float)
                field[self.exact] = 0
                runtime.blocks.block_products(field, short[self.tiled :], *self.rests, False)
            for tiles, cells, places in self.zones:
                short[places] = tiles.restrict(field[cells])
            short[self.tiled + self.count :] = self.drift @ field
        return out

    def stored(self) -> dict[str, Any]:
        stored: dict[str, Any] = {"kind": "coarse", "size": self.shape[0], "data": self.count}
        for number, (tiles, cells, _) in enumerate(self.zones):
            zone = {**tiles.stored(), "kept": tiles.tiling.kept, "scale": tiles.scale}
            zone |= {f"polynomials_{axis}": lines for axis, lines in enumerate(tiles.bases)}
            stored[f"zone_{number}"] = zone | {"cells": None if isinstance(cells, slice) else cells}
        if self.rests:
            stored |= {"rests": self.rests._asdict(), "drift": self.drift, "exact": self.exact}
        return stored

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        """The basis that gave these values from `stored`."""
        bases: list[TileBasis | MeshTiles] = []
        members = []
        while (zone := stored.get(f"zone_{len(bases)}")) is not None:
            kept = zone["kept"]
            lines = [zone[f"polynomials_{axis}"] for axis in range(kept.ndim)]
            shape = zone["mask"].shape if "mask" in zone else tuple(map(int, zone["shape"]))
            tiling = Tiling(shape, tuple(map(len, lines)), kept)
            if "mask" in zone:
                bases.append(TileBasis(tiling, zone["mask"], zone.get("scale"), lines))
            else:
                bases.append(
                    MeshTiles(tiling, zone["places"], bool(zone["layered"]), zone.get("scale"), lines)
                )
            members.append(zone.get("cells", slice(None)))
        basis = cls(int(stored["size"]), tiled_zones(bases, members))
        if "rests" in stored:
            basis.rests = Rests(**stored["rests"])
            basis.count = int(stored["data"])
            basis.drift = stored["drift"]
            basis.exact = stored["exact"]
        return basis
