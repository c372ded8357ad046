"""Which case each free rank gets: the costliest that fits beside the others on its node.

A case starts with a cheap bound on its cost. If that exceeds a rank's equal share of the memory, a worker
plans the case before it is placed. Rank 0 never plans one, since that can take 0.1 s and runs the user's
kernel.

Cases with the same solve form a group, such as the seeds of one kernel. A worker keeps its last expansion, so
a rank stays with its group. It joins another rank's group only when every group has been begun.
"""

import heapq
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hpc_kle.batch.job.case import Case
from hpc_kle.batch.job.costs import Cost
from hpc_kle.batch.run.node import Node
from hpc_kle.batch.run.worker import Outcome, Task
from hpc_kle.errors import InputError, format_bytes

# What a rank and its server hold that no other process shares, while they have no case. A case's cost
# includes it. It is a round figure for the "private MiB" of `python -m scaling.stress.large start`.
IDLE_BYTES = 120 * 2**20
_CLASSES_PER_DOUBLING = 8  # cases wait in classes of about equal memory, so that one that fits is found fast


class _Entry(NamedTuple):
    """A waiting case. Entries sort in the order of hand-out."""

    turn: int  # 0 for most cases; those that go last are numbered from 1
    place: int  # in its group, from 0
    saving: float  # the seconds, negated so that the costliest case sorts first
    id: str
    memory: int
    planned: bool  # whether the memory is good enough to place the case by
    group: int


@dataclass
class _Room:
    """A node's memory that is not yet promised to a case, and its ranks that have none."""

    capacity: int
    free: int
    idle: deque[int]
    busy: int = 0

    def takes(self, memory: int) -> bool:
        return memory - IDLE_BYTES <= self.free or (not self.busy and memory <= self.capacity)


@dataclass
class Schedule:
    """The cases that wait, and those in hand. `pack` gives the arguments that carry a case to a worker."""

    nodes: Sequence[Node]
    pack: Callable[[Case], dict[str, bytes]]

    def __post_init__(self) -> None:
        rooms = [_Room(n.memory, n.memory - IDLE_BYTES * len(n.ranks), deque(n.ranks)) for n in self.nodes]
        self._room_of = {rank: room for room in rooms for rank in room.idle}
        self._to_offer = {id(room): room for room in rooms}  # the nodes on which a case may be able to start
        self._rooms = rooms
        self.largest = max(node.memory for node in self.nodes)
        self._equal_share = min(node.memory // len(node.ranks) for node in self.nodes)

        self._waiting: dict[int, list[_Entry]] = defaultdict(list)  # a heap for each class
        self._groups: dict[tuple, int] = {}  # the number of each, by its solve and its turn
        self._sizes: Counter[int] = Counter()
        self._followers: dict[int, list[_Entry]] = defaultdict(
            list
        )  # for each group, a heap without its first

        self._entries: dict[str, _Entry] = {}  # those that wait; any other entry in a heap is out of date
        self._group_of: dict[int, int] = {}  # by rank, the group whose expansion its worker keeps
        self._cases: dict[str, Case] = {}
        self._keep_place: set[str] = set()
        self._to_plan: deque[_Entry] = deque()
        self._in_hand: dict[int, tuple[_Entry, int]] = {}  # by rank, with the bytes that it was promised

    def add(self, cases: Sequence[tuple[Case, Cost, int]], plan_first: Callable[[Case], bool]) -> None:
        """Queue cases, each with its bound and its turn. `plan_first` picks those to plan at once."""
        for case, bound, turn in cases:
            self._cases[case.id] = case
            group = self._groups.setdefault((case.solve_key, turn), len(self._groups))
            planned = bound.memory <= self._equal_share
            entry = _Entry(turn, self._sizes[group], -bound.seconds, case.id, bound.memory, planned, group)
            self._sizes[group] += 1
            if not turn and plan_first(case):
                self._to_plan.append(entry._replace(planned=False))
            else:
                self._push(entry)
        self._wake()

    def offers(self) -> Iterator[tuple[int, Task]]:
        """Tasks for as many of the free ranks as there are cases and memory for."""
        rooms = self._to_offer
        self._to_offer = {}
        for room in rooms.values():
            while room.idle and (entry := self._next(room)):
                rank = room.idle.popleft()
                task = self._task(entry)
                if task.memory or self._group_of.get(rank) != entry.group:
                    self._group_of[rank] = entry.group if task.memory else -1
                promised = max(0, task.memory - IDLE_BYTES)
                self._in_hand[rank] = entry, promised
                room.free = room.free - promised
                room.busy = room.busy + bool(promised)
                yield rank, task

    def settle(self, outcome: Outcome) -> None:
        """Free the rank and the memory of a task that has ended. A case that was only planned waits again."""
        entry, promised = self._in_hand.pop(outcome.rank)
        room = self._room_of[outcome.rank]
        room.free = room.free + promised
        room.busy = room.busy - bool(promised)
        room.idle.appendleft(outcome.rank)  # it goes first, since it may hold the next case's expansion
        self._to_offer[id(room)] = room
        if outcome.estimate:
            cost = Cost(*outcome.estimate)
            # A case that was planned only when its turn came keeps its place, so that it goes next.
            saving = entry.saving if entry.id in self._keep_place else -cost.seconds
            self._push(entry._replace(saving=saving, memory=cost.memory, planned=True))
            self._wake()
        else:
            self._cases.pop(entry.id, None)
        self._keep_place.discard(entry.id)

    def _wake(self) -> None:
        self._to_offer |= {id(room): room for room in self._rooms if room.idle}

    def _push(self, entry: _Entry) -> None:
        needs_room = entry.planned and entry.memory <= self.largest
        size = math.ceil(_CLASSES_PER_DOUBLING * math.log2(entry.memory)) if needs_room else 0
        heapq.heappush(self._waiting[size], entry)
        if entry.place:
            heapq.heappush(self._followers[entry.group], entry)
        self._entries[entry.id] = entry

    def _head(self, heap: list[_Entry]) -> _Entry | None:
        """The first entry of a heap that still waits."""
        while heap and self._entries.get(heap[0].id) is not heap[0]:
            heapq.heappop(heap)
        return heap[0] if heap else None

    def _next(self, room: _Room) -> _Entry | None:
        """Take the case for the first idle rank of a node."""
        if self._to_plan:
            return self._to_plan.popleft()

        def fits(entry: _Entry) -> bool:
            return not entry.planned or entry.memory > self.largest or room.takes(entry.memory)

        entry = self._head(self._followers.get(self._group_of.get(room.idle[0], -1), []))
        if entry is None or not fits(entry):
            entry = min(filter(fits, filter(None, map(self._head, self._waiting.values()))), default=None)
        if entry is not None:
            del self._entries[entry.id]
            if not entry.planned:
                self._keep_place.add(entry.id)
        return entry

    def _task(self, entry: _Entry) -> Task:
        """A case that cannot be solved goes to a worker too, which returns its `refusal` as the error."""
        if entry.planned and entry.memory > self.largest:
            need = format_bytes(entry.memory)
            room = format_bytes(self.largest)
            refusal = f"It needs about {need} of memory, but {room} is available."
            return Task(entry.id, {"refusal": f"{refusal} Use fewer modes or cells, or more memory."})
        case = self._cases[entry.id]
        try:
            parts = self.pack(case)
        except InputError as error:
            return Task(entry.id, {"refusal": str(error)})
        if not entry.planned:
            return Task(entry.id, parts | {"plan": True}, timeout=case.timeout)
        return Task(entry.id, parts, entry.memory, case.timeout)
