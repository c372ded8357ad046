"""Which of its two ids a case has in a store.

A case's box id leaves out the true cells and the coordinate system, and its full id covers them. Plain cells
go by the box id, and so does every case that a release before 0.4.0 has stored. So the file under a box id
may hold the same solve in another place, and the case must then take its full id.
"""

import json
from contextlib import suppress

from hpc_kle.batch.store.layout import Layout, retrying
from hpc_kle.batch.store.records import read_json, reading_case, write_json
from hpc_kle.domain import Domain
from hpc_kle.formats.hdf5.container import DamagedFileError
from hpc_kle.formats.hdf5.geometry import stored_geometry
from hpc_kle.geometry.digests import place_digest
from hpc_kle.geometry.kinds import Absent

_WITHOUT_TRUE_CELLS = "0.1.0"  # the release whose files do not hold them


class Places:
    """Compares a job's cells with those of a store's cases. It notes the answers, to spare later runs."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._present = layout.case_ids()
        self._saved = (read_json(layout.places) or {}).get("places", {})
        self._noted = dict(self._saved)  # the place of each box id that has one
        self._compared: dict[tuple, bool] = {}
        self._bare: set[int] = set()  # the grids with no place for which a stored case has agreed

    def choose(self, own_id: str, box_id: str, full_id: str, grid: Domain, place: str) -> str:
        """The id of a case that has `own_id` in an empty store. `place` is its cells' `place_digest`."""
        chosen = own_id
        if full_id in self._present:
            chosen = full_id
        elif box_id in self._present:
            chosen = box_id if self._holds(box_id, grid, place) else full_id
        if chosen == box_id and (place or box_id in self._noted):
            self._noted[box_id] = place
        return chosen

    def save(self) -> None:
        """Write the notes, if there are new ones."""
        if self._noted != self._saved:
            retrying(write_json, self._layout.places, {"places": self._noted})

    def _holds(self, box_id: str, grid: Domain, place: str) -> bool:
        if self._noted.get(box_id) == place or (box_id not in self._noted and id(grid) in self._bare):
            return True
        same = not grid.geometry  # a damaged file is computed again, under the id that the case prefers
        with suppress(DamagedFileError):
            same = retrying(self._compare, box_id, grid, place)
            if same and not place:
                self._bare.add(id(grid))
        return same

    def _compare(self, box_id: str, grid: Domain, place: str) -> bool:
        with reading_case(self._layout.case(box_id), box_id) as file:
            crs = file.attrs.get("crs")
            if json.loads(file.attrs["versions"])["hpc-kle"] == _WITHOUT_TRUE_CELLS:
                # The file cannot tell, so the first job that asks is taken to have the cells that it had.
                return box_id not in self._noted and crs in (None, grid.crs)
            digest = file.attrs.get("geometry_digest")
            if (digest, crs) == (grid.geometry and grid.geometry.digest, grid.crs):
                return True
            if (key := (digest, crs, place)) not in self._compared:
                cells = stored_geometry(file)
                is_known = not isinstance(cells, Absent)
                self._compared[key] = is_known and place_digest(cells, crs, grid.rough_size()) == place
            return self._compared[key]
