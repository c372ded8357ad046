"""What runs in the server's process, and in the workers that it forks."""

import atexit
import ctypes
import gc
import mmap
import os
import pkgutil
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NoReturn

import psutil

from hpc_kle.batch.process import STOP_SIGNALS
from hpc_kle.batch.run.cleanup import close_files, flush_files, programs_are_running, remove_folder
from hpc_kle.batch.run.server import REQUEST_BYTES
from hpc_kle.batch.run.worker import Outcome, Repeats, Task
from hpc_kle.batch.text import storable
from hpc_kle.errors import ConvergenceError, InputError

_PR_SET_PDEATHSIG = 1  # This option of Linux's prctl signals a process when its parent dies.
_PR_SET_CHILD_SUBREAPER = 36  # This one lets a process adopt its orphaned descendants.
_REST_AFTER = 1.0  # seconds without a task, after which a worker frees what it kept for the next one
# The number of a stop signal that has reached the server or any of its workers, which all share this byte.
# A worker alone could miss one: `os.system` ignores Ctrl-C, and a user's code may install its own handlers.
_STOP = mmap.mmap(-1, 1)


def stop_signal() -> str:
    """The name of the stop signal that has reached this server or its workers, if one has."""
    return signal.Signals(_STOP[0]).name if _STOP[0] else ""


def _note_stop(number: int, _frame: object) -> None:
    _STOP[0] = _STOP[0] or number


def main(descriptor: str, rank_pid: str, preload: str) -> NoReturn:
    """Import the modules in `preload`, and serve the rank on the socket `descriptor`."""
    # The rank decides when we stop, so we only take note of these signals.
    for number in STOP_SIGNALS:
        signal.signal(number, _note_stop)
    signal.signal(signal.SIGCHLD, lambda *_: None)  # with a handler, it wakes the server
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    del sys.argv[1:]
    _die_with(int(rank_pid))
    gc.disable()  # collecting among the many objects that Numba makes would only slow the import
    for module in filter(None, preload.split(",")):
        import_module(module)
    gc.freeze()
    gc.enable()
    _prctl(_PR_SET_PDEATHSIG, 0)  # from here on it must outlive the rank, to clear up
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    _Forker(socket.socket(fileno=int(descriptor))).serve()
    os._exit(0)


class _Forker:
    def __init__(self, control: socket.socket) -> None:
        self.control = control
        self.leashes: dict[int, socket.socket] = {}  # by the worker's pid
        self.scratch: dict[int, Path] = {}
        self.woken, self.waker = socket.socketpair()
        self.waker.setblocking(False)
        signal.set_wakeup_fd(self.waker.fileno(), warn_on_full_buffer=False)

    def serve(self) -> None:
        """Fork and end workers, until the rank is gone."""
        while True:
            ready = wait([self.control, self.woken, *self.leashes.values()])
            if self.woken in ready:
                self.woken.recv(4096)
            for pid, leash in list(self.leashes.items()):
                if leash in ready or os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                    self._end(pid)
            if self.control in ready:
                request, descriptors, *_ = socket.recv_fds(self.control, REQUEST_BYTES, 2, socket.MSG_WAITALL)
                if not descriptors:
                    break
                self._fork(Path(os.fsdecode(request.rstrip(b"\0"))), *descriptors)
        for pid in list(self.leashes):
            self._end(pid)

    def _fork(self, scratch: Path, pipe: int, leash: int) -> None:
        server = os.getpid()
        held = socket.socket(fileno=leash)
        if pid := os.fork():
            self.leashes[pid] = held
            self.scratch[pid] = scratch
            os.close(pipe)
            return
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for channel in (self.control, self.woken, self.waker, held, *self.leashes.values()):
                channel.close()
            _die_with(server)
            _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # so that its programs are not taken for a dead worker's
            os.set_inheritable(pipe, False)
            os.set_blocking(pipe, True)
            _serve_tasks(Connection(pipe))
        except (EOFError, ConnectionError):
            pass
        except BaseException:
            traceback.print_exc()
        else:
            sys.exit()  # as any Python program ends: the user's threads finish, and exit handlers run
        os._exit(1)

    def _end(self, pid: int) -> None:
        os.kill(pid, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        with self.leashes.pop(pid) as leash, suppress(OSError):
            # The worker's children are now ours, and so are theirs once they are killed.
            while orphans := [c.pid for c in psutil.Process().children() if c.pid not in self.leashes]:
                for orphan in orphans:
                    os.kill(orphan, signal.SIGKILL)
                    os.waitpid(orphan, 0)
            leash.send(str(code).encode())
        remove_folder(self.scratch.pop(pid))


def _die_with(parent: int) -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)


def _serve_tasks(pipe: Connection) -> None:
    """A worker's life: send its pid, receive the work function, and answer each task until None comes.

    The work function may have a method `rest` and an attribute `ran_users_code`, as `Executor` does.
    """
    _give_children_default_handlers()
    atexit.register(close_files)  # it is registered first, and so runs after the user's exit handlers
    with suppress(OSError):  # if memory runs out, the kernel is to kill a worker and not a rank
        Path("/proc/self/oom_score_adj").write_text("1000")
    pipe.send(os.getpid())
    work, options = pipe.recv()
    function = pkgutil.resolve_name(work)(**options)
    pipe.send(time.monotonic())
    repeats = Repeats()
    ran_users_code = False
    while (task := pipe.recv()) is not None:
        outcome = _attempt(function, repeats.restored(task))
        outcome.signal = stop_signal() if outcome.error else ""
        if ran_users_code := getattr(function, "ran_users_code", False):
            flush_files()
            # Killing only the programs would break a pool that the user's module keeps for the next case.
            # So the worker ends with them, and the next case imports that module afresh.
            outcome.last |= programs_are_running()
        pipe.send(outcome)
        if hasattr(function, "rest") and not pipe.poll(_REST_AFTER):
            function.rest()
    if not ran_users_code:
        os._exit(0)  # there is nothing to finish, and Python's own exit takes a while


def _give_children_default_handlers() -> None:
    """Let a process that the user's code forks die of SIGTERM, as `multiprocessing.Pool` expects.

    The signals are blocked during the fork. Otherwise an early one would reach our handler, and be lost.
    """
    saved = threading.local()

    def block() -> None:
        saved.mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, saved.mask)

    def reset() -> None:
        for number in STOP_SIGNALS:
            if signal.getsignal(number) is _note_stop:
                signal.signal(
                    number, signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
                )
        unblock()

    os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=reset)


def describe_error(error: BaseException) -> str:
    """An exception's type and message, and the last line that it passed outside Python's own library."""
    frames = traceback.extract_tb(error.__traceback__)
    frame = next((each for each in reversed(frames) if not _is_pythons_own(each.filename)), frames[-1])
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"


def _is_pythons_own(filename: str) -> bool:
    path = Path(filename)
    in_library = path.is_relative_to(Path(traceback.__file__).parent) and "site-packages" not in path.parts
    return in_library or filename.startswith("<frozen ")


def _attempt(work: Callable[..., Any], task: Task) -> Outcome:
    start = time.perf_counter()
    try:
        outcome = work(task.id, **task.arguments) or Outcome()
    except (InputError, ConvergenceError) as error:
        outcome = Outcome(error=str(error))
    except (Exception, SystemExit) as error:
        outcome = Outcome(error=describe_error(error))
    outcome.error = storable(outcome.error)
    outcome.seconds = time.perf_counter() - start
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    return outcome
