"""Rank 0's own work in a large sweep: its real bookkeeping, with pretended ranks that answer at once.

python -m scaling.stress.leader JOB STORE

It leaves a store whose case files are empty. Its journal describes them, so nothing opens them.
"""

import json
import os
import resource
import shutil
import sys
import time
from collections import deque
from pathlib import Path

import numpy as np

from hpc_kle.batch.job.loading import load_job
from hpc_kle.batch.process import StopRequest
from hpc_kle.batch.run.node import Node
from hpc_kle.batch.run.progress import Progress
from hpc_kle.batch.run.runner import CHECKED_AT_ONCE
from hpc_kle.batch.run.session import Session
from hpc_kle.batch.run.worker import Outcome
from hpc_kle.batch.store.journal import journal_row
from hpc_kle.batch.store.layout import Layout
from hpc_kle.batch.store.records import Record

NODES = [Node(tuple(range(first, first + 64)), 2**38) for first in range(0, 4096, 64)]
KEPT_JOURNAL = "journal"  # a copy, in the store's root
_FILE_TIME = 10**18


def serve_all(session: Session) -> float:
    """Hand out and settle every case. Return the CPU seconds of that, less the pretended ranks'."""
    in_hand = deque(session.offers())
    began = time.process_time()
    pretence = 0.0
    while session.prepare_more() or in_hand:
        for _ in range(min(len(in_hand), 50)):
            rank, task = in_hand.popleft()
            start = time.process_time()
            case = session.job.cases[task.id]
            solve = {
                "n_modes": case.request.modes,
                "eigenvalues": np.ones(case.request.modes),
                "route": "dense",
            }
            record = Record(
                case.id, "done", case.params, file_time=_FILE_TIME, arrays="eigenvectors", **solve
            )
            outcome = Outcome(task=case.id, rank=rank, seconds=2.0, row=journal_row(record))
            pretence += time.process_time() - start
            session.settle(outcome)
            in_hand.extend(session.offers())
        in_hand.extend(session.offers())
    return time.process_time() - began - pretence


def make_empty_files(layout: Layout, ids: list[str]) -> None:
    """The files that the pretended ranks said they wrote."""
    for folder in {case_id[:2] for case_id in ids}:
        (layout.cases / folder).mkdir()
    for case_id in ids:
        descriptor = os.open(layout.case(case_id), os.O_CREAT | os.O_WRONLY, 0o644)
        os.utime(descriptor, ns=(_FILE_TIME, _FILE_TIME))
        os.close(descriptor)


def main(path: Path, store: Path) -> None:
    """Print the seconds before the first case and for each case, when the closing began, and the memory."""
    began = time.monotonic()
    layout = Layout(store)
    job = load_job(path, at_once=CHECKED_AT_ONCE)
    session = Session(job, store, None, NODES, Progress(quiet=False), StopRequest())
    session.begin()
    opening = time.monotonic() - began
    service = serve_all(session) / len(job.cases)
    make_empty_files(layout, list(job.cases))
    session.keeper.journal._flush()
    shutil.copy(next(layout.cases.glob("*.journal")), store / KEPT_JOURNAL)
    closing_began = time.time()
    report = session.end([], began, threads=1, mpi="pretended")
    assert report.done == len(job.cases)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(json.dumps({"opening": opening, "service": service, "closing_began": closing_began, "peak": peak}))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
