"""A fixed number of threads for work that frees the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
# These are the least seconds of work for which more threads pay. They affect only the speed.
_LEAST_SECONDS = 2e-4  # This is for each of the team's threads. Waking one costs about half of it.
_LEAST_FOR_BLAS = 0.06  # This is for a whole call of BLAS.


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


def library_threads(count: int) -> AbstractContextManager[Any]:
    """Pin BLAS and OpenMP to `count` threads inside a `with` block."""
    return _libraries().limit(limits=count)


class Team:
    """`threads` threads, the caller's among them. They start on first use and end with the team."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(1, threads - 1))

    def parts(self, seconds: float) -> int:
        """How many threads pay for work that takes one thread about this long."""
        return max(1, min(self.threads, int(seconds / _LEAST_SECONDS)))

    def blas(self, seconds: float) -> AbstractContextManager[Any]:
        """Lend the cores to BLAS, for a call that is long enough to gain by it.

        At all other times a solve keeps BLAS on one thread. Its idle threads spin for a while after each
        call, and would take the cores from the team.
        """
        pays = self.threads > 1 and seconds > _LEAST_FOR_BLAS
        return library_threads(self.threads) if pays else nullcontext()

    def share(self, work: Callable[[int, slice], T], count: int, parts: int) -> list[T]:
        """Call work(part, items) at once for each of `parts` equal ranges of `count` items."""
        if parts == 1:
            return [work(0, slice(0, count))]
        ranges = [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
        others = [self._pool.submit(work, part, ranges[part]) for part in range(1, parts)]
        try:
            first = work(0, ranges[0])
        finally:
            wait(others)  # they write into the caller's arrays
        return [first, *(other.result() for other in others)]
