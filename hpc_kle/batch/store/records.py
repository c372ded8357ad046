"""What a store knows of each case, and the small JSON files that tell it."""

import json
import re
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from hpc_kle.batch.store.analysis_results import GROUP, columns, read_results
from hpc_kle.batch.store.layout import Layout, Share, Stamp, names_in, retrying, share_suffix
from hpc_kle.formats.atomic import replacing
from hpc_kle.formats.hdf5.container import FORMAT_VERSION, DamagedFileError, check_version, reading

STATES = ("done", "failed", "pending")
_NO_VALUES = np.empty(0)
_LINE = re.compile(r"^([0-9a-f]{16})(?: (\d+\.\d))?$", re.MULTILINE)


@dataclass
class Record:
    """One row of a store's table.

    Equality leaves out the fields that follow from the case's file, which its size and time identify. So
    comparing records tells cheaply whether the index is up to date.
    """

    id: str
    state: str
    params: dict[str, Any]
    current: bool = True  # part of the latest job
    n_modes: int = 0
    captured_energy: float = field(default=np.nan, compare=False)
    seconds: float = field(default=np.nan, compare=False)
    route: str = ""
    warning: str = ""
    error: str = ""
    arrays: str = ""  # the large arrays in the case file, separated by spaces
    file_size: int = 0
    file_time: int = 0
    eigenvalues: np.ndarray = field(default_factory=lambda: _NO_VALUES, compare=False)
    results: dict[str, Any] = field(default_factory=dict, compare=False)  # the analysis's scalars


def count_states(records: list[Record]) -> dict[str, int]:
    """How many cases are done, failed and pending."""
    return {state: sum(record.state == state for record in records) for state in STATES}


def damage_note(case_id: str) -> str:
    """The `error` of a case whose file cannot be read."""
    return f"{Layout.link(case_id)} is damaged."


def scan(
    layout: Layout, known: list[Record], heed: Callable[[], None] = lambda: None, fresh: Container[str] = ()
) -> list[Record]:
    """The state of every case as the files have it: the latest job's in order, then earlier jobs' results.

    A file is opened only if its size or time differs from that in `known`. `heed` is called for each case,
    and may raise to end a scan that is no longer wanted. The caller has just written the files of the `fresh`
    ids, so their rows in `known` are trusted without a look at the files.
    """
    planned = (read_json(layout.planned) or {}).get("cases", {})
    return scan_cases(layout, planned, layout.case_ids(), known, heed=heed, fresh=fresh)


def scan_cases(
    layout: Layout,
    planned: Mapping[str, dict[str, Any]],
    present: set[str],
    known: list[Record],
    share: Share = None,
    heed: Callable[[], None] = lambda: None,
    fresh: Container[str] = (),
) -> list[Record]:
    """As `scan`, for the cases that are `planned` (their params by id) or whose files may be `present`."""
    done = {record.id: record for record in known if record.state == "done"}
    failed = layout.failed_ids()
    unfinished = cut_short(layout, share)
    records = []
    for case_id in [*planned, *sorted(present - planned.keys())]:
        heed()
        record = done.get(case_id)
        error = ""
        if case_id in fresh and case_id in present:
            pass
        elif case_id not in present or (stamp := layout.stamp(case_id)) is None:
            error = f"{layout.link(case_id)} is missing." if record else ""
            record = None
        elif record is None or (record.file_size, record.file_time) != stamp:
            record = read_case_file(layout, case_id, stamp)
            error = damage_note(case_id)
        if record:
            current = case_id in planned
            params = planned.get(case_id, record.params)
            same = (record.current, record.params) == (current, params)
            records.append(record if same else replace(record, current=current, params=params))
        elif case_id in planned:
            if case_id in unfinished:
                error = (
                    f"A stop cut it short after {unfinished[case_id]:g} s. "
                    "If that was a time limit, it may need a longer one."
                )
            failure = read_json(layout.failure(case_id)) if case_id in failed else None
            state, error = ("failed", failure["error"]) if failure else ("pending", error)
            records.append(Record(case_id, state, planned[case_id], error=error))
    return records


def read_case_file(layout: Layout, case_id: str, stamp: Stamp) -> Record | None:
    """A case's row, or None if its file is damaged. A failing file system raises OSError."""
    for _ in range(2):  # a failing disk may also return wrong bytes once, with no error
        with suppress(DamagedFileError):
            return retrying(_read_case_file, layout.case(case_id), case_id, stamp)
    return None


def array_names(file: h5py.File) -> str:
    """The large arrays that a case's file holds, as `Record.arrays` lists them."""
    return " ".join(name for name in ("eigenvectors", "compact", "samples", GROUP) if name in file)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write one of the store's JSON files."""
    with replacing(path, overwrite=True) as temporary:
        temporary.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}) + "\n")


def read_json(path: Path) -> dict[str, Any] | None:
    """The content of such a file, or None if it is missing or damaged. No result depends on these files."""
    try:
        content = json.loads(retrying(path.read_bytes))
        version = int(content.pop("format_version"))
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        return None
    check_version(path, version)
    return content


@contextmanager
def reading_case(path: Path, case_id: str) -> Iterator[h5py.File]:
    """Open a case's file. One that holds another case counts as damaged."""
    with reading(path, "expansion") as file:
        if file.attrs["id"] != case_id:
            raise DamagedFileError(f"{path} holds another case.")
        yield file


def _read_case_file(path: Path, case_id: str, stamp: Stamp) -> Record:
    with reading_case(path, case_id) as file:
        attrs = file.attrs
        eigenvalues = file["eigenvalues"][()]
        info = json.loads(attrs["info"])
        return Record(
            case_id,
            "done",
            json.loads(attrs["params"]),
            n_modes=len(eigenvalues),
            captured_energy=min(1.0, float(eigenvalues.sum() / attrs["trace"])) if attrs["trace"] else 1.0,
            seconds=info["seconds"],
            route=info["route"],
            warning=json.loads(attrs["run"])["warning"],
            arrays=array_names(file),
            file_size=stamp[0],
            file_time=stamp[1],
            eigenvalues=eigenvalues,
            results=columns(read_results(file, arrays=False)),
        )


class Attempts:
    """The cases that were begun and never finished, which later runs put last. Each share has its own file.

    A run adds each id to a text file as it hands the case out. If the run is killed, the file thus names the
    cases that it held. A run that ends in good order keeps only the ids that should go last.

    `earlier` has the ids that earlier runs left, in the order in which they were last tried. Each comes with
    the seconds after which a stop cut it short, or 0.
    """

    def __init__(self, layout: Layout, share: Share) -> None:
        self._path = layout.cases / f"attempts{share_suffix(share)}.txt"
        self._file: BinaryIO | None = None
        self.earlier = _read(self._path)

    def open(self) -> None:
        """Get ready to add ids. This raises where the store cannot be written."""
        self._file = self._file or self._path.open("ab", buffering=0)

    def add(self, case_id: str) -> None:
        """Note that a case is begun."""
        if self._file:
            with suppress(OSError):
                self._file.write(f"{case_id}\n".encode())

    def close(self, kept: Mapping[str, float] | None = None) -> None:
        """Add no more. With `kept`, leave only those ids in the file."""
        with suppress(OSError):  # the file decides only the order of later runs
            if self._file:
                self._file.close()
            if kept:
                with replacing(self._path, overwrite=True) as temporary:
                    temporary.write_text("".join(f"{id_} {seconds:.1f}\n" for id_, seconds in kept.items()))
            elif kept is not None:
                self._path.unlink()


def cut_short(layout: Layout, share: Share = None) -> dict[str, float]:
    """The seconds after which a stop cut each long case short, in one share or in all."""
    ending = f"{share_suffix(share)}.txt"
    names = [name for name in names_in(layout.cases) if name.startswith("attempts") and name.endswith(ending)]
    return {id_: time for name in names for id_, time in _read(layout.cases / name).items() if time}


def _read(path: Path) -> dict[str, float]:
    found: dict[str, float] = {}
    with suppress(OSError):
        for case_id, seconds in _LINE.findall(path.read_text(errors="replace")):
            before = found.pop(case_id, 0.0)
            found[case_id] = float(seconds or before)
    return found
