"""What a store holds, whether it is a folder that a run wrote or the single file that `pack` made of one."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py

from hpc_kle.batch.store.index import current_records, read_table, write_table
from hpc_kle.batch.store.layout import Layout
from hpc_kle.batch.store.records import Record, count_states, damage_note, read_json, reading_case
from hpc_kle.errors import InputError
from hpc_kle.formats.hdf5.container import DamagedFileError, reading, writing
from hpc_kle.formats.hdf5.geometry import pack_geometry, shared_digests, shared_problem
from hpc_kle.grid import builtin_name

_REMEDY = "Give the folder that `hpc-kle run` wrote, or a packed file."
# In a store of more cases than this, those that agree on these keys are taken to have the same cells.
_FEW = 100
_CELL_KEYS = ("mask", "shape", "spacing", "extent", "origin", "rotation", "distances", "eigenvectors")


@dataclass(frozen=True)
class Contents:
    """The record of every case, as of the reading, and the way to their files."""

    path: Path
    records: list[Record]
    packed: bool
    expected: int = 0  # the cases of a large job that stopped, or is still running, before it had listed them

    def counts(self) -> dict[str, int]:
        """How many cases are done, failed and pending."""
        counts = count_states(self.records)
        counts["pending"] += max(0, self.expected - len(self.records))
        return counts

    def runs(self) -> list[dict[str, Any]]:
        """The timing record of each run that has ended, oldest first."""
        if not self.packed:
            return list(filter(None, map(read_json, Layout(self.path).run_records())))
        with reading(self.path, "store") as file:
            return json.loads(file["runs"][()])

    def geometry_problems(self) -> list[str]:
        """A sentence on each file under geometry/ that finished cases need, if it is damaged or missing."""
        done = [r for r in self.records if r.state == "done" and not builtin_name(r.params.get("mask"))]
        if len(done) > _FEW:
            done = list({repr([r.current, *map(r.params.get, _CELL_KEYS)]): r for r in done}.values())
        needed: set[str] = set()
        for record in [] if self.packed else done:
            with suppress(DamagedFileError), self.open_case(record.id) as case:
                needed.update(shared_digests(case).values())
        return list(filter(None, (shared_problem(self.path, digest) for digest in sorted(needed))))

    @contextmanager
    def open_case(self, case_id: str) -> Iterator[h5py.Group]:
        """The arrays and attributes of a finished case."""
        if self.packed:
            with reading(self.path, "store") as file:
                yield file["cases"][case_id]
            return
        try:
            with reading_case(Layout(self.path).case(case_id), case_id) as file:
                yield file
        except DamagedFileError as error:
            raise DamagedFileError(
                f"{error} The job's next run recomputes it once the file is gone."
            ) from error


def read_contents(path: Path) -> Contents:
    """Read a store's folder, its store.h5, or a packed file. Nothing is written, and a run may be going."""
    path = path.absolute()
    if path == Layout(path.parent).index and Layout(path.parent).exists():
        path = path.parent
    if Layout(path).exists():
        expected = (read_json(Layout(path).unlisted) or {}).get("cases", 0)
        records = current_records(Layout(path))
        if expected:  # without the job's list, no case can be said to be an earlier job's
            records = [replace(record, current=True) for record in records]
        return Contents(path, records, packed=False, expected=expected)
    if not path.is_file():
        raise InputError(f"{path} {'is not a store' if path.exists() else 'does not exist'}. {_REMEDY}")
    with reading(path, "store") as file:
        if file.attrs.get("packed"):
            return Contents(path, read_table(file), packed=True, expected=int(file.attrs.get("expected", 0)))
    raise InputError(f"{path} is only the index of a store. Copy its whole folder, or use `hpc-kle pack`.")


def pack(store: Contents, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Copy the table and every finished case into one HDF5 file. Nothing that is damaged gets in."""
    from hpc_kle.formats.hdf5.expansion import read_expansion

    if os.path.realpath(path) == os.path.realpath(Layout(store.path).index):
        raise InputError(f"{path} is the store's own index. Choose another name.")
    for record in store.records:
        if record.error == damage_note(record.id):
            raise InputError(f"{record.error} Run the job again, which computes it anew. Nothing was packed.")
    with writing(path, "store", overwrite=overwrite) as file:
        file.attrs.update(packed=True, expected=store.expected)
        file.create_dataset("runs", data=json.dumps(store.runs()))
        write_table(file, store.records)
        cases = file.create_group("cases")
        for case_id in (record.id for record in store.records if record.state == "done"):
            with store.open_case(case_id) as source:
                _verify(source)
                file.attrs["format_version"] = max(f.attrs["format_version"] for f in (file, source.file))
                pack_geometry(source, file)
                if "eigenvectors" in source or "compact" in source:
                    read_expansion(source, streamed=True)  # which tests that its parts fit each other
                source.copy(source, cases, case_id)


def _verify(case: h5py.Group) -> None:
    """Read everything, which tests its checksums. Copying does not test those of HDF5."""
    dict(case.attrs)
    for dataset in case.values():
        if isinstance(dataset, h5py.Group):
            _verify(dataset)
        elif dataset.fletcher32:
            for chunk in dataset.iter_chunks():
                dataset[chunk]
        else:
            dataset[()]
