"""store.h5: the table of all cases and links to their arrays. The case files can always rebuild it."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from operator import attrgetter
from typing import Any

import h5py
import numpy as np

from hpc_kle.batch.process import collector_paused
from hpc_kle.batch.store.analysis_results import GROUP
from hpc_kle.batch.store.journal import Journal, journal_stamps, read_journals, spent_journals
from hpc_kle.batch.store.layout import Layout, Share, Stamp, retrying
from hpc_kle.batch.store.records import Record, read_case_file, read_json, scan, scan_cases, write_json
from hpc_kle.batch.text import collapse_warning
from hpc_kle.errors import warn
from hpc_kle.formats.hdf5.container import DamagedFileError, reading, writing

_TEXT = h5py.string_dtype()
_COLUMNS: dict[str, Any] = {
    "id": "S16",
    "state": "S7",
    "params": _TEXT,
    "current": "?",
    "n_modes": "<i8",
    "captured_energy": "<f8",
    "seconds": "<f8",
    "route": _TEXT,
    "warning": _TEXT,
    "error": _TEXT,
    "arrays": _TEXT,
    "file_size": "<i8",
    "file_time": "<i8",
    "results": _TEXT,
}
# In the index of a store up to this size, each case has a group with its eigenvalues and links to its arrays.
# That takes 0.2 ms a case, so in a larger one each case is one link to its file. Both are read alike.
_MOST_GROUPS = 5000
SMALL_STORE = 1000  # cases; looking at all of so few, and writing their index, takes well under a second
# Listing the store takes a few calls for each of its 256 folders. A share with fewer cases than this asks
# for each of them by name instead.
_WORTH_LISTING = 4000


@collector_paused()
def current_records(layout: Layout) -> list[Record]:
    """The state of every case now, whatever the age of the index. Nothing is written."""
    return scan(layout, [*(_indexed(layout) or []), *read_journals(layout)])


@collector_paused()
def share_records(layout: Layout, share: tuple[int, int], cases: Mapping[str, Any]) -> list[Record]:
    """The state of one share's cases (params by id). No other case's file is looked at."""
    known = [*(_indexed(layout) or []), *read_journals(layout, share)]
    return scan_cases(layout, cases, set(cases), known, share)


def plan_store(layout: Layout, cases: Mapping[str, Any], known: list[Record] | None = None) -> list[Record]:
    """Make or reopen a store for a job's cases (params by id), and return the state of every case."""
    layout.create()
    if known is None:
        known = current_records(layout)  # which refuses a newer format before anything is touched
    write_plan(layout, cases)
    return refresh_index(layout, known)


@collector_paused()
def write_plan(layout: Layout, cases: Mapping[str, Any]) -> None:
    """Note the latest job's cases (params by id), unless they are noted already."""
    planned = (read_json(layout.planned) or {}).get("cases")
    if planned != cases or list(planned) != list(cases):
        _warn_of_renamed_cases(layout, planned or {}, cases)
        retrying(write_json, layout.planned, {"cases": cases})
    layout.unlisted.unlink(missing_ok=True)


@collector_paused()
def refresh_index(
    layout: Layout,
    known: list[Record] | None = None,
    heed: Callable[[], None] = lambda: None,
    own: Journal | None = None,
) -> list[Record]:
    """Bring store.h5 up to date, and return its rows. `known` and `heed` are as for `scan`.

    `own` is the calling run's own journal, which must be closed.

    Several runs may do this at once, with no lock, so a slow writer could replace a newer index with its own
    older one. To catch that, every run writes its record in runs/ before its last refresh. A writer that
    finds a new record there after writing knows that its index may be stale, and scans again.
    """
    spent = spent_journals(layout)
    fresh = {record.id for record in own.records} if own else set()
    while True:
        ended = layout.run_records()
        indexed = _indexed(layout)
        heed()
        records = scan(layout, known or [*(indexed or []), *read_journals(layout, own=own)], heed, fresh)
        if records == indexed:
            break
        with writing(layout.index, "store", overwrite=True) as file:
            write_table(file, records)
            _link_cases(file.create_group("cases"), records, heed)
        if layout.run_records() == ended:
            break
        known = known and records
    for journal in spent:
        with suppress(OSError):
            journal.unlink()
    return records


def _indexed_stamps(layout: Layout) -> dict[str, Stamp]:
    """The size and time of each case file that the index describes. This reads none of its text."""

    def read() -> dict[str, Stamp]:
        with reading(layout.index, "store") as file:
            rows = file["table"].fields(["id", "state", "file_size", "file_time"])[()].tolist()
        return {id_.decode(): (size, time) for id_, state, size, time in rows if state == b"done"}

    try:
        return retrying(read)
    except DamagedFileError:
        return {}


def write_table(file: h5py.File, records: list[Record]) -> None:
    """Write /table, and /spectra: the eigenvalues of its rows, end to end."""
    file.create_dataset("table", data=_table(records))
    spectra = np.concatenate([np.empty(0), *(record.eigenvalues for record in records)])
    file.create_dataset("spectra", data=spectra, fletcher32=spectra.size > 0)


def read_table(file: h5py.File) -> list[Record]:
    """The rows that `write_table` wrote."""
    table = file["table"][()]
    spectra = file["spectra"][()]
    cells = {name: table[name].tolist() for name in _COLUMNS if name in table.dtype.names}
    for name in ("id", "state", "route", "warning", "error", "arrays"):
        cells[name] = [text.decode() for text in cells[name]]
    if "results" not in cells:
        # The first release wrote this table. Where a case has results, its file must be read again.
        cells["results"] = [b"{}"] * len(table)
        pairs = zip(cells["file_time"], cells["arrays"], strict=True)
        cells["file_time"] = [0 if GROUP in arrays else time for time, arrays in pairs]
    for name in ("params", "results"):
        cells[name] = json.loads(b"[%b]" % b",".join(cells[name]))
    ends = np.cumsum(cells["n_modes"], dtype=int).tolist()
    cells["eigenvalues"] = [
        spectra[end - count : end] for end, count in zip(ends, cells["n_modes"], strict=True)
    ]
    return [Record(*row) for row in zip(*(cells[field.name] for field in fields(Record)), strict=True)]


def _warn_of_renamed_cases(layout: Layout, before: Mapping[str, Any], cases: Mapping[str, Any]) -> None:
    """Warn if an edit of the job, such as to another scenario's file, leads to a result that is stored."""
    for case_id, params in cases.items():
        renamed = "analysis" in params and before.get(case_id, params) != params
        if renamed and (text := collapse_warning(before[case_id], params)) and layout.stamp(case_id):
            warn(f"An earlier job has solved case {case_id}. {text}")
            return


def _indexed(layout: Layout) -> list[Record] | None:
    def read() -> list[Record]:
        with reading(layout.index, "store") as file:
            return read_table(file)

    try:
        return retrying(read)
    except DamagedFileError:
        return None


def _table(records: list[Record]) -> np.ndarray:
    cells = attrgetter(*_COLUMNS)
    encode = json.JSONEncoder(check_circular=False).encode
    # Making each row in one step visits each record once, which is faster than going column by column.
    rows = [
        (id_, state, encode(params), *others, encode(results) if results else "{}")
        for id_, state, params, *others, results in map(cells, records)
    ]
    return np.array(rows, list(_COLUMNS.items()))


def _link_cases(cases: h5py.Group, records: list[Record], heed: Callable[[], None]) -> None:
    done = [record for record in records if record.state == "done"]
    links = cases.id.links  # h5py's low-level calls take a quarter of the time.
    for record in done:
        heed()
        target = Layout.link(record.id).encode()
        if len(done) > _MOST_GROUPS:
            links.create_external(record.id.encode(), target, b"/")
            continue
        group = h5py.h5g.create(cases.id, record.id.encode())
        space = h5py.h5s.create_simple(record.eigenvalues.shape)
        dataset = h5py.h5d.create(group, b"eigenvalues", h5py.h5t.IEEE_F64LE, space)
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, record.eigenvalues)
        for name in ["mask", *record.arrays.split()]:
            group.links.create_external(name.encode(), target, f"/{name}".encode())


class Inventory:
    """Tells a run which cases are done, and looks only at the files of the cases that it asks about.

    `count` is about how many those will be. `recovered` collects the rows of case files that neither the
    index nor a journal described.
    """

    def __init__(self, layout: Layout, share: Share, count: int) -> None:
        self._layout = layout
        self._known = _indexed_stamps(layout) | journal_stamps(layout, share)
        self._present = layout.case_ids() if share is None or count > _WORTH_LISTING else None
        self.failed = layout.failed_ids()
        self.size = max(len(self._known), len(self._present or ()))
        self.recovered: list[Record] = []
        if self._present and self.size <= SMALL_STORE:
            for case_id in self._present:  # so that a newer format is refused before anything is written
                self.state(case_id)

    def state(self, case_id: str, *, look: bool = True) -> str:
        """One of "done", "damaged", "missing" (a file that was once there) and "new".

        If `look` is false, the case's file is not touched. The answer then comes from the listing of the
        folders, or where there is none from the index and the journals.
        """
        if not look:
            return "done" if case_id in (self._known if self._present is None else self._present) else "new"
        listed = self._present is None or case_id in self._present
        if not listed or (stamp := self._layout.stamp(case_id)) is None:
            return "missing" if case_id in self._known else "new"
        if self._known.get(case_id) != stamp:
            if (record := read_case_file(self._layout, case_id, stamp)) is None:
                return "damaged"
            self._known[case_id] = stamp
            self.recovered.append(record)
        return "done"
