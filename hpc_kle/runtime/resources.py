"""How much memory this process can really have."""

import os
from collections.abc import Iterator
from pathlib import Path

from hpc_kle.errors import InputError, format_bytes

# Up to this many bytes are granted unchecked, since asking the system would slow a small task.
ALWAYS_FITS = 2**25
PROCESS_BYTES = 210 * 2**20  # The interpreter and its libraries take about this much in a fresh process.

# For each version of control groups: the files with a group's limit and its usage, and the name of the
# statistic that counts its file cache.
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_{}active_file")
_CGROUP_V2 = ("memory.max", "memory.current", "{}active_file")


def cgroup_room(listing: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    """The bytes left under each memory limit of this process's control groups and their ancestors."""
    try:
        lines = listing.read_text().splitlines()
    except OSError:  # only Linux has control groups
        return []
    room = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        base, (limit, usage, cache) = (root / "memory", _CGROUP_V1) if controllers else (root, _CGROUP_V2)
        path = Path(group.lstrip("/"))
        for folder in (base / level for level in (path, *path.parents)):
            try:
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stats = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
            except (OSError, ValueError):  # not mounted here, or the limit is "max"
                continue
            # The kernel gives up file cache before it kills anything.
            room.append(left + sum(int(stats.get(cache.format(state), 0)) for state in ("", "in")))
    return room


def slurm_limit() -> Iterator[int]:
    """The job's memory on this node. Sites without cgroups enforce it by polling."""
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(name, "")).isdigit() else 0
        for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    )
    if mebibytes := per_node or per_cpu * cpus:
        yield mebibytes * 2**20


def _address_space_limit() -> Iterator[int]:
    """The bytes that `ulimit -v` allows, if it is set. Windows has no such limit."""
    try:
        import resource
    except ImportError:
        return
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit != resource.RLIM_INFINITY:
        yield limit


def available_memory() -> int:
    """The bytes that this process could still get, if no other process grew."""
    import psutil

    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available, *cgroup_room()]
    room += [limit - used.rss for limit in slurm_limit()]
    room += [limit - used.vms for limit in _address_space_limit()]
    return max(0, min(room))


def require_memory(need: float, task: str, remedy: str) -> None:
    """Refuse a task that needs more bytes than are available."""
    if need > ALWAYS_FITS and need > (room := available_memory()):
        raise InputError(
            f"{task} needs {format_bytes(need)} of memory, and {format_bytes(room)} is available. "
            f"{remedy}, or get more memory."
        )
