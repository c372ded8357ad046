"""Rank 0's care of the store through one run: what it lacks, what happens, and the index at the end."""

import hashlib
import secrets
import shutil
import socket
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from hpc_kle.batch.job.case import Case
from hpc_kle.batch.job.loading import Job
from hpc_kle.batch.process import StopRequest
from hpc_kle.batch.run.progress import Progress
from hpc_kle.batch.run.worker import Outcome
from hpc_kle.batch.store.index import SMALL_STORE, Inventory, refresh_index, share_records
from hpc_kle.batch.store.journal import Journal, journal_row
from hpc_kle.batch.store.layout import Layout, Share, names_in, retrying
from hpc_kle.batch.store.places import Places
from hpc_kle.batch.store.records import Attempts, Record, reading_case, write_json
from hpc_kle.formats.hdf5.container import DamagedFileError
from hpc_kle.formats.hdf5.geometry import mend_cells, shared_digests

# When an array is submitted again, its other tasks may have nothing to do. So each of the first few tasks to
# end checks whether all the job's cases are there.
_FIRST_FEW = 4


class _AbandonedError(Exception):
    """A stop was asked for while the index was being written."""


class StoreKeeper:
    """Keeps a store's books for one run.

    `ids` are the cases that this run is responsible for: the job's, or its share of them. `done` holds those
    known to be done, `failed` those that failed in this run, and `tried` an entry for each that has ended.
    """

    def __init__(self, job: Job, layout: Layout, share: Share, progress: Progress, stop: StopRequest) -> None:
        self._job = job
        self._layout = layout
        self._share = share
        self._progress = progress
        self._stop = stop

        self.places = Places(layout)
        job.choose_ids(self.places.choose)
        self._mended: set[tuple] = set()
        self.ids = job.share(*share) if share else job.cases.keys()
        self.done: set[str] = set()
        self.failed: set[str] = set()
        self.tried: list[dict[str, Any]] = []
        self.attempts = Attempts(layout, share)
        self.journal = Journal(layout, share)

        self._inventory = Inventory(layout, share, self.total)
        self.failed_before = self._inventory.failed
        self._turns = {id_: turn for turn, id_ in enumerate(self.attempts.earlier, 2)}
        self._damaged: list[str] = []
        self._in_hand: dict[str, float] = {}  # when each case was handed out
        self._began = datetime.now(UTC)
        self._first_at = 0.0

    @property
    def total(self) -> int:
        """The number of this run's cases, with those that the job has yet to make."""
        return len(self.ids) + self._job.unmade

    def lacks(self, case_id: str) -> bool:
        """Whether a case must be solved. This writes nothing; `repair` deals with damaged files."""
        state = self._inventory.state(case_id, look=not self._stop.reason)  # a stop must not wait for files
        if state == "done":
            self.done.add(case_id)
        elif state == "damaged":
            self._damaged.append(case_id)
        elif state == "missing":
            self._progress.warn(f"{Layout.link(case_id)} is missing. It will be computed again.")
        return state != "done"

    def repair(self) -> None:
        """Set damaged files aside, and add the rows of files that had to be opened to the journal."""
        while self._damaged:
            link = Layout.link(self._damaged[-1])
            kept = self._layout.set_aside(self._damaged.pop())
            self._progress.warn(f"{link} is damaged. It is now {kept}, and will be computed again.")
        while self._inventory.recovered:
            self.journal.add(journal_row(self._inventory.recovered.pop()))

    def mend_geometry(self, cases: list[Case]) -> None:
        """Write the files under geometry/ again that these cases need, if they are damaged or lost."""
        for case in cases:
            done = case.id in self.done
            kind = id(case.grid), bool(case.storage.eigenvectors), done, case.id == case.box_id
            if kind not in self._mended and not self._stop.reason:
                self._mended.add(kind)
                needed = retrying(self._shared_digests, case.id) if done and not case.grid.plain_box() else {}
                for path in retrying(mend_cells, self._layout.root, case.grid, needed):
                    self._progress.warn(f"{path} was damaged or missing, and has been written again.")

    def _shared_digests(self, case_id: str) -> dict[str, str]:
        with suppress(DamagedFileError), reading_case(self._layout.case(case_id), case_id) as file:
            return shared_digests(file)
        return {}

    def turn(self, case_id: str) -> int:
        """0 for a new case. A case that an earlier run began gets more, and the most if it was tried last."""
        return self._turns.get(case_id, int(case_id in self.failed_before))

    def history(self, case_id: str) -> str:
        """Why a case goes last."""
        if seconds := self.attempts.earlier.get(case_id):
            return f"a stop cut it short after {seconds:g} s"
        return "it failed before" if case_id in self.failed_before else "an earlier run never finished it"

    def note_start(self, case_id: str) -> None:
        """Record that a case is handed out."""
        self._in_hand[case_id] = time.monotonic()
        self._first_at = self._first_at or self._in_hand[case_id]
        self.attempts.add(case_id)

    def note_end(self, outcome: Outcome) -> None:
        """Record how a task ended."""
        del self._in_hand[outcome.task]
        if outcome.estimate:
            return
        times = {"seconds": outcome.seconds, "io": outcome.io}
        self.tried.append({"id": outcome.task, "rank": outcome.rank, **times, "error": outcome.error})
        (self.failed if outcome.error else self.done).add(outcome.task)
        if outcome.row:
            self.journal.add(outcome.row)
        with suppress(OSError):  # on a failing disk the log and the report still have the error
            if outcome.error:
                write_json(self._layout.failure(outcome.task), {"error": outcome.error})
            elif outcome.task in self.failed_before:
                self._layout.failure(outcome.task).unlink(missing_ok=True)

    def close_attempts(self) -> dict[str, float]:
        """Note the cases that must go last in the next run. Return the seconds of those that outlasted this.

        A case has outlasted a run if it was in hand for more than half of it, since it may then never end
        within that time. The other cases in hand were only unlucky.
        """
        now = time.monotonic()
        held = {id_: now - since for id_, since in self._in_hand.items() if self._stop.reason}
        outlasted = {id_: round(s, 1) or 0.1 for id_, s in held.items() if s > (now - self._first_at) / 2}
        latest = dict.fromkeys((case["id"] for case in self.tried if case["error"]), 0.0) | outlasted
        gone = self.done | latest.keys()
        self.attempts.close({k: s for k, s in self.attempts.earlier.items() if k not in gone} | latest)
        return outlasted

    def close(self, summary: dict[str, Any], outlasted: dict[str, float]) -> list[Record]:
        """Write the run's record, and the index if that is due. Return the run's rows, if they were read."""
        self.journal.close()
        begun = self.done | self.failed | (self._turns.keys() & self.ids) | outlasted.keys()
        # `slurm.rounds` searches this file as text, so the short entries come first, in this order.
        head = {"began": self._began.isoformat(), "host": socket.gethostname(), "share": self._share}
        ending = {"stopped": self._stop.reason, "untried": self.total - len(begun), "outlasted": [*outlasted]}
        name = f"{self._began:%Y%m%dT%H%M%S.%f}-{secrets.token_hex(4)}.json"
        try:
            write_json(self._layout.runs / name, {**head, **ending, **summary, "cases": self.tried})
            records = self._close_share(self._share) if self._share else self._write_index(self.journal)
        except OSError as error:
            self._progress.say(
                f"Warning: store.h5 lags behind the cases until the next run ({error.strerror})."
            )
            return []
        return [record for record in records if record.id in self.ids]

    def _write_index(self, own: Journal | None) -> list[Record]:
        """Clear leftovers, write the index and return its rows. In a large store, a stop cuts this short."""
        small = not self._share and self._inventory.size + self.total <= 2 * SMALL_STORE

        def heed() -> None:
            if self._stop.reason and not small:
                raise _AbandonedError

        with suppress(_AbandonedError):
            heed()
            self._layout.clear_leftovers()
            return refresh_index(self._layout, heed=heed, own=own)
        return []

    def _close_share(self, share: tuple[int, int]) -> list[Record]:
        """The last task of an array writes the index. The others only read the rows of their own cases."""
        if self._stop.reason:
            return []
        if not self._ends_the_array(*share):
            own = {id_: case.params for id_, case in self._job.cases.items() if id_ in self.ids}
            return share_records(self._layout, share, own)
        if records := self._write_index(None):
            shutil.rmtree(self._layout.shares, ignore_errors=True)  # so that the next array counts afresh
        return records

    def _ends_the_array(self, index: int, count: int) -> bool:
        """Leave a mark that this task has ended, and say whether it is the last one with work to do."""
        layout = self._layout
        ids = self._job.cases
        array = f"{hashlib.sha256(''.join(ids).encode()).hexdigest()[:16]}-{count}-"
        layout.shares.mkdir(exist_ok=True)
        (layout.shares / f"{array}{index}").touch()
        ended = sum(name.startswith(array) for name in names_in(layout.shares))
        solved = len(self.tried) > len(self.failed)
        return ended == count or (solved and ended <= _FIRST_FEW and layout.case_ids().issuperset(ids))
