"""Progress through fields, on standard error: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
LINE_GAP = 5.0  # seconds


def counted(steps: Iterable[T], total: int, size: int = 1) -> Iterator[T]:
    """Yield `steps`, each of which stands for `size` of `total` fields. Quick work shows nothing."""
    if total <= size:  # one step has no progress to show, and a forward run must not wait for the import
        yield from steps
        return
    from tqdm import tqdm

    done = 0
    start = time.monotonic()
    next_line = start + LINE_GAP
    with tqdm(total=total, unit=" fields", delay=0.5, leave=False, disable=None) as bar:
        for step in steps:
            yield step
            bar.update(min(size, total - done))
            done = min(done + size, total)
            now = time.monotonic()
            if bar.disable and now >= next_line:
                left = tqdm.format_interval((now - start) * (total / done - 1))
                print(f"{done}/{total} fields, about {left} left", file=sys.stderr)
                next_line = now + max(LINE_GAP, (now - start) / 10)
