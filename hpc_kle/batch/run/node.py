"""A rank's share of the CPUs and memory of its node, and the watch on a case's memory."""

import math
import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from hpc_kle.errors import format_bytes

_INTERVAL = 0.09  # seconds between looks; just under the longest sleep of a rank whose worker is busy
_CLOSE_INTERVAL = 0.005  # seconds between looks at a case that is growing towards the limit
_RESERVE = 2**26  # bytes that are to stay free


@dataclass(frozen=True)
class Node:
    """The ranks that share one memory, and the bytes of it that are free."""

    ranks: tuple[int, ...]
    memory: int


def node_memory() -> int:
    """The bytes that this node's ranks could still get. `ulimit -v` is left out, as it is per process."""
    import psutil  # imported late, so that a rank can start its server first

    from hpc_kle.runtime import resources

    own = psutil.Process().memory_info().rss
    limits = [limit - own for limit in resources.slurm_limit()]
    return max(0, min([psutil.virtual_memory().available, *resources.cgroup_room(), *limits]))


def usable_cpus() -> frozenset[int]:
    """The CPUs that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def cpu_limit(processes: int) -> float:
    """The CPUs that a node's `processes` may use together, by the limits of SLURM and of a container."""
    per_task, allocated = (os.environ.get(f"SLURM_CPUS_{name}", "") for name in ("PER_TASK", "ON_NODE"))
    if per_task.isdigit():
        return min(_cpu_quota(), int(per_task) * processes)
    return min(_cpu_quota(), int(allocated) if allocated.isdigit() else math.inf)


def thread_share(
    mine: frozenset[int], on_node: Sequence[frozenset[int]], *, limit: float, workers: int = 1
) -> int:
    """Threads for each of a process's workers, given its CPUs and those of every process on the node."""
    share = sum(Fraction(1, sum(cpu in cpus for cpus in on_node)) for cpu in mine)
    return max(1, int(min(float(share), limit / len(on_node)) / workers))


def _cpu_quota() -> float:
    """A container's CPU limit, which the affinity mask does not show."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join(Path("/sys/fs/cgroup", f).read_text() for f in files).split())
        except (OSError, ValueError):
            continue
        if quota > 0:
            return quota / period
    return math.inf


class MemoryWatch:
    """Ends a case that is about to exhaust its node's memory, which was `capacity` bytes when the run began.

    The kernel would end the case too. But where SLURM has OOMKillStep, that ends every rank with it.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._next_look = 0.0
        self._last_look = 0, 0.0, 0  # the worker's pid, the time and the bytes

    def verdict(self, pid: int, expected: int) -> str:
        """Why the worker must end now, or nothing. A worker within its `expected` bytes is never ended."""
        if not expected or time.monotonic() < self._next_look:
            return ""
        was_full = False
        while True:
            used, rate = self._look(pid, expected)
            if used <= expected:
                return ""
            room = min(self._capacity - used, node_memory())
            if room > _RESERVE + 2 * _INTERVAL * rate:  # it lasts until the next look, even if that is late
                return ""
            if room <= _RESERVE and was_full:  # one look can be misled by processes that come and go
                return (
                    f"The case was ended at {format_bytes(used)} of memory, as its node was about to run "
                    f"out. It was expected to need {format_bytes(expected)}. Use more memory, or fewer ranks "
                    "on each node."
                )
            was_full = room <= _RESERVE
            time.sleep(_CLOSE_INTERVAL)

    def _look(self, pid: int, expected: int) -> tuple[int, float]:
        """The bytes of a worker and its programs, and by how many they grow in a second."""
        start = time.monotonic()
        family = list(_family(pid))
        used = sum(_resident(member) for member, _ in family)
        if used > expected and family[1:]:  # that sum counts a shared page once for each process
            used = sum(_proportional(member, parent) for member, parent in family)
        now = time.monotonic()
        last_pid, then, before = self._last_look
        self._next_look = now + max(_INTERVAL, 4 * (now - start))  # a look at many gigabytes takes a while
        self._last_look = pid, now, used
        return used, max(0, used - before) / (now - then) if pid == last_pid else 0.0


def _family(pid: int, parent: int = 0) -> Iterator[tuple[int, int]]:
    """A process and its descendants, each with its parent. psutil would read every process of the node."""
    yield pid, parent
    with suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in listing.read_text().split():
                yield from _family(int(child), pid)


def _proportional(pid: int, parent: int) -> int:
    """As `_resident`, but a page that n processes share counts 1/n for each. This is much slower."""
    with suppress(OSError):
        # Until it has started its program, a child of `subprocess` runs in its parent's own memory (vfork).
        if parent and Path(f"/proc/{pid}/statm").read_text() == Path(f"/proc/{parent}/statm").read_text():
            return 0
    for name in ("smaps_rollup", "smaps"):  # kernels before 4.14 have only the second
        with suppress(OSError):
            text = Path(f"/proc/{pid}/{name}").read_text(errors="replace")
            label = "Pss_Anon" if "Pss_Anon:" in text else "Pss"
            return 1024 * sum(map(int, re.findall(rf"^{label}: *(\d+)", text, re.MULTILINE)))
    return _resident(pid)


def _resident(pid: int) -> int:
    """The bytes of a process that are not backed by files, and so cannot be given back."""
    try:
        resident, from_files = Path(f"/proc/{pid}/statm").read_text().split()[1:3]
    except (OSError, ValueError):
        return 0
    return (int(resident) - int(from_files)) * os.sysconf("SC_PAGE_SIZE")
