"""Files that appear whole or not at all."""

import errno
import os
import re
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpc_kle.errors import InputError
from hpc_kle.formats.protected import refuse_input

_TEMPORARY = re.compile(r"\.partial-(?P<host>[\w-]*)-(?P<pid>\d+)-[0-9a-f]{8}-(?P<name>.*)", re.ASCII)
_ABANDONED_AFTER = 3600.0  # seconds without a write, for a writer whose process we cannot see
_IN_USE = (5, 32)  # the errors with which Windows refuses to rename or replace a file that is open
_PAUSES = (0.05, 0.2, 0.75)  # seconds to wait for such a file, before each further try


def check_target(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that `replacing` would refuse, so that a command can do so before its work."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a device or a pipe. Give the name of a file to write.")
    above = next((parent for parent in path.parents if parent.exists()), None)
    if above and not above.is_dir():
        raise InputError(f"Cannot write {path}: {above} is a file, not a folder. Choose another name.")
    refuse_input(path)
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} already exists. Choose another name, or pass --overwrite (overwrite=True in Python)."
        )


@contextmanager
def replacing(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path with the same suffix; once the block has written it, it becomes `path`.

    Missing folders are made. If the block fails, `path` is untouched and the temporary file is removed.
    """
    target = Path(path)
    check_target(target, overwrite=overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    stamp = f"{writer_name()}-{secrets.token_hex(4)}"
    temporary = target.with_name(f".partial-{stamp}-{target.name[-40:]}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        check_target(target, overwrite=overwrite)  # it may have appeared while the block ran
        _rename(temporary, target)
    except OSError as error:
        if error.errno and str(error.filename or temporary) == str(temporary):
            raise OSError(error.errno, os.strerror(error.errno), str(target)) from error
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def _rename(temporary: Path, target: Path) -> None:
    """Give the file its name. On Windows, wait a little if it is open, as virus scanners open new files."""
    for pause in (0, *_PAUSES):
        time.sleep(pause)
        try:
            temporary.replace(target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
        else:
            return
    raise PermissionError(
        errno.EACCES, "It is open in a program, or read-only. Close it, or choose another name", str(target)
    )


def intended_name(path: Path) -> str | None:
    """The name that a temporary file of `replacing` was to take (its end, if long); None for other files."""
    match = _TEMPORARY.fullmatch(path.name)
    return match["name"] if match else None


def is_abandoned(path: Path) -> bool:
    """Whether `path` is a temporary file of `replacing` whose writer was killed."""
    match = _TEMPORARY.fullmatch(path.name)
    return match is not None and writer_is_gone(path, match["host"], int(match["pid"]))


def writer_name() -> str:
    """This process as "host-pid", for a file's name."""
    return f"{_host()}-{os.getpid()}"


def writer_is_gone(path: Path, host: str, pid: int) -> bool:
    """Whether the process of this `writer_name` has ended, or has long left `path` alone."""
    import psutil

    try:
        if host == _host() and psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
            return True
        return time.time() - path.stat().st_mtime > _ABANDONED_AFTER
    except psutil.NoSuchProcess:
        return True
    except (OSError, psutil.Error):
        return False


def _host() -> str:
    return re.sub(r"[^A-Za-z0-9-]", "_", socket.gethostname())[:48]
