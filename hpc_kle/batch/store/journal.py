"""Rows for the index, noted by each run as its cases end.

Opening a case file takes a millisecond or more, too long to do for each case of a large store. The journals
are only a cache: a row counts if its file's size and time agree, and any journal may be deleted.
"""

import base64
import json
import re
import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from hpc_kle.batch.store.layout import Layout, Share, Stamp, names_in, share_suffix
from hpc_kle.batch.store.records import Record
from hpc_kle.formats.atomic import writer_is_gone, writer_name

_RUNNING = re.compile(r"running-(?P<host>[\w-]*)-(?P<pid>\d+)-[0-9a-f]{8}(\.\d+-of-\d+)?\.journal", re.ASCII)
_STAMP = re.compile(rb'\{"id": "(\w{16})", "file_size": (\d+), "file_time": (\d+),')  # how a row starts
_OPTIONAL = ("warning", "error", "arrays", "results")  # left out of a row when they are empty
_decode = json.JSONDecoder().raw_decode  # a third faster than `json.loads` on short lines
_FLUSH_SECONDS = 0.5  # rows are held this long, so that a fast run writes many at once


def journal_row(record: Record) -> str:
    """A finished case as a line of a journal."""
    row = {"id": record.id, "file_size": record.file_size, "file_time": record.file_time}
    row |= {key: value for key, value in vars(record).items() if key not in _OPTIONAL or value}
    row["eigenvalues"] = base64.b64encode(record.eigenvalues.astype("<f8").tobytes()).decode()
    return json.dumps(row) + "\n"


class Journal:
    """One run's journal. Its file's name starts with "running" until `close`, and then with "ended".

    `records` has its rows, so that the run need not read them back at its end, while all ranks wait.
    """

    def __init__(self, layout: Layout, share: Share) -> None:
        name = f"{writer_name()}-{secrets.token_hex(4)}{share_suffix(share)}.journal"
        self._path = layout.cases / f"running-{name}"
        self.ended = layout.cases / f"ended-{name}"
        self.records: list[Record] = []
        self._rows: list[str] = []
        self._flush_at = 0.0

    def add(self, row: str) -> None:
        """Note a `journal_row`."""
        self._rows.append(row)
        self.records += _parsed([row])
        if time.monotonic() > self._flush_at:
            self._flush()

    def close(self) -> None:
        """Write what is held, and let whoever next writes the index delete this journal."""
        self._flush()
        with suppress(OSError):
            self._path.rename(self.ended)

    def _flush(self) -> None:
        rows = self._rows
        self._rows = []
        self._flush_at = time.monotonic() + _FLUSH_SECONDS
        if rows:
            with suppress(OSError), self._path.open("a") as file:
                file.write("".join(rows))


def read_journals(layout: Layout, share: Share = None, own: Journal | None = None) -> Iterator[Record]:
    """The rows of all journals, or of one share's. A row that a kill cut short is left out.

    Those of the caller's `own` journal come from memory.
    """
    yield from _parsed(
        line.decode(errors="replace") for line in _lines(layout, share, own.ended if own else None)
    )
    yield from own.records if own else ()


def _parsed(lines: Iterable[str]) -> Iterator[Record]:
    for line in lines:
        try:
            row = _decode(line)[0]
            values = row["eigenvalues"]  # the first release wrote a list
            is_list = isinstance(values, list)
            row["eigenvalues"] = (
                np.array(values, float) if is_list else np.frombuffer(base64.b64decode(values))
            )
            yield Record(**row)
        except (ValueError, TypeError, KeyError):
            continue


def journal_stamps(layout: Layout, share: Share) -> dict[str, Stamp]:
    """The size and time of each case file that those rows describe."""
    matches = (_STAMP.match(line) for line in _lines(layout, share) if line.endswith(b"}\n"))
    return {match[1].decode(): (int(match[2]), int(match[3])) for match in matches if match}


def spent_journals(layout: Layout) -> list[Path]:
    """The journals that no run will add to."""

    def is_spent(path: Path) -> bool:
        match = _RUNNING.fullmatch(path.name)
        return match is None or writer_is_gone(path, match["host"], int(match["pid"]))

    return list(filter(is_spent, _journals(layout, None)))


def _journals(layout: Layout, share: Share) -> list[Path]:
    ending = f"{share_suffix(share)}.journal"
    return [layout.cases / name for name in sorted(names_in(layout.cases)) if name.endswith(ending)]


def _lines(layout: Layout, share: Share, without: Path | None = None) -> Iterator[bytes]:
    for path in (path for path in _journals(layout, share) if path != without):
        with suppress(OSError), path.open("rb") as file:
            yield from file
