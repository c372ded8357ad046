"""A fixed number of threads for work that frees the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")
_LEAST_SECONDS = 3e-4  # of work for each thread: waking one costs about a fifth of this


class Team:
    """`threads` threads, the caller's among them. They start on first use and end with the team."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(1, threads - 1))

    def parts(self, seconds: float) -> int:
        """How many threads pay for work that takes one thread about this long."""
        return max(1, min(self.threads, int(seconds / _LEAST_SECONDS)))

    def share(self, work: Callable[[int, slice], T], count: int, parts: int) -> list[T]:
        """Call work(part, items) at once for each of `parts` equal ranges of `count` items."""
        ranges = [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
        if parts == 1:
            return [work(0, ranges[0])]
        others = [self._pool.submit(work, part, ranges[part]) for part in range(1, parts)]
        try:
            first = work(0, ranges[0])
        finally:
            wait(others)  # they write into the caller's arrays
        return [first, *(other.result() for other in others)]
