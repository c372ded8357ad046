"""What a user's code can leave behind in a worker: scratch folders, running programs and unwritten output."""

import ctypes
import gc
import io
import multiprocessing
import os
import secrets
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

with suppress(ImportError):  # Windows lacks it, and must be able to import hk.run, which then refuses to run
    import fcntl

_JUST_MADE = 60.0  # seconds for which an empty scratch folder may belong to a worker that has yet to lock it
# Python starts these processes to serve `multiprocessing`. They do no work, and end with their parent.
_PYTHONS_HELPERS = ("resource_tracker import main", "forkserver import main")
_BUFFERED = (io.BufferedWriter, io.BufferedRandom)


def scratch_path() -> Path:
    """A name for a worker's scratch folder, in this node's folder for temporary files. Nothing is made."""
    try:
        parent = Path(tempfile.gettempdir())
    except OSError:  # no folder can be written, which matters only to a job with an analysis
        parent = Path()
    return parent.absolute() / f"{_scratch_prefix()}{secrets.token_hex(6)}"


class Scratch:
    """A worker's scratch folder. The rank and the server both remove `root` once the worker has ended.

    If all three are killed at once, the next run on the node removes it. That run can tell that the folder is
    abandoned because the worker no longer holds a lock on it.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        self._lock = -1

    @contextmanager
    def folder(self, name: str) -> Iterator[Path]:
        """An empty folder that lasts as long as the block."""
        if self._lock < 0 or not self._root.exists():
            self._remove_abandoned()
            self._root.mkdir(mode=0o700)
            self._lock = os.open(self._root, os.O_RDONLY)
            with suppress(OSError):  # on a mount without locks, no run can take it for abandoned either
                fcntl.flock(self._lock, fcntl.LOCK_EX)
        (folder := self._root / name).mkdir()
        try:
            yield folder
        finally:
            remove_folder(folder)

    def _remove_abandoned(self) -> None:
        for folder in self._root.parent.glob(f"{_scratch_prefix()}{'[0-9a-f]' * 12}"):
            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
                try:
                    status = os.fstat(descriptor)
                    was_locked = any(folder.iterdir()) or time.time() > status.st_mtime + _JUST_MADE
                    if status.st_uid == os.getuid() and was_locked:
                        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        remove_folder(folder)
                finally:
                    os.close(descriptor)


def remove_folder(folder: Path) -> None:
    """Remove a folder if it is there, even if it holds read-only folders. Links are not followed."""
    shutil.rmtree(folder, ignore_errors=True)
    if folder.is_symlink() or not os.path.lexists(folder):
        return
    with suppress(OSError):
        folder.chmod(0o700)
        for parent, names, _ in os.walk(folder):
            for path in (Path(parent, name) for name in names):
                if not path.is_symlink():
                    path.chmod(0o700)
    shutil.rmtree(folder, ignore_errors=True)


def _scratch_prefix() -> str:
    return f"hpc-kle-{socket.gethostname().partition('.')[0][:24]}-"


def has_children() -> bool:
    """Whether this process has a child, running or ended. This takes one system call."""
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def programs_are_running() -> bool:
    """Whether a program that this process started still runs. Those that have ended are reaped."""
    if not has_children():
        return False
    multiprocessing.active_children()  # this lets `multiprocessing` reap its own children
    for child in psutil.Process().children():
        with suppress(psutil.NoSuchProcess, ChildProcessError):
            if child.status() == psutil.STATUS_ZOMBIE:
                os.waitpid(child.pid, os.WNOHANG)
            elif not any(map(" ".join(child.cmdline()).__contains__, _PYTHONS_HELPERS)) or child.children():
                return True
    return False


def flush_files() -> None:
    """Write out the buffers of every open file, so that a later kill loses nothing of a finished case."""
    for file in [each for each in gc.get_objects() if type(each) in (io.TextIOWrapper, *_BUFFERED)]:
        with suppress(Exception):
            file.flush()
    ctypes.CDLL(None).fflush(None)


def close_files() -> None:
    """Close every open file, each before the file that it wraps.

    Python's own exit can take them in the wrong order, which loses the end of a compressed file.
    """
    files = [each for each in gc.get_objects() if issubclass(type(each), io.IOBase)]
    files.sort(
        key=lambda f: (isinstance(f, io.RawIOBase), isinstance(f, _BUFFERED), not hasattr(f, "buffer"))
    )
    for file in files:
        with suppress(Exception):
            if file.writable() and file.fileno() > 2:  # the standard streams stay open
                file.close()
