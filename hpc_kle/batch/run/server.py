"""A fresh Python process from which a rank's workers are forked.

A rank itself is unsafe to fork: it may have started MPI, and in a script or notebook it may have threads that
hold locks. The server has neither. It never runs the user's main module, and it loads the numerical
libraries once, each with one thread.

The rank asks for a worker by passing the server two sockets. One is the worker's pipe. The other, which
we call the leash, ties the worker's life to the rank: when the rank closes it, the server kills the worker.
Once a worker has ended, the server kills the programs that it started, and sends its exit code on the leash.

A run waits for its server's imports, so this module imports little, and a command can start the server first.
"""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from hpc_kle.batch.process import STOP_SIGNALS, ranks_launched_here, server_environment
from hpc_kle.batch.run.node import cpu_limit, thread_share, usable_cpus

EXECUTOR = "hpc_kle.batch.run.executor"
REQUEST_BYTES = 4096  # a request for a worker is a path, padded to this length
_START = f"import sys; sys.path[:] = sys.argv[4:]; from {__name__}_process import main; main(*sys.argv[1:4])"


class Server:
    """The rank's handle on a server, which first imports the modules in `preload`."""

    def __init__(self, preload: Sequence[str] = (), most_threads: int = 1) -> None:
        self._preload = preload
        self._most_threads = most_threads
        self._start()

    def fork(self, scratch: os.PathLike[str]) -> tuple[socket.socket, socket.socket]:
        """The pipe and the leash of a new worker. This does not wait for the server.

        The server removes the folder `scratch` when the worker has ended.
        """
        pipe, their_pipe = socket.socketpair()
        leash, their_leash = socket.socketpair()
        with their_pipe, their_leash:
            request = (
                [os.fsencode(scratch).ljust(REQUEST_BYTES, b"\0")],
                [their_pipe.fileno(), their_leash.fileno()],
            )
            try:
                socket.send_fds(self._control, *request)
            except OSError:  # the server was killed
                self.close()
                self._start()
                with suppress(OSError):  # if this one dies too, the leash says so
                    socket.send_fds(self._control, *request)
        pipe.setblocking(True)  # whatever default timeout the user's script has set
        return pipe, leash

    def close(self) -> None:
        """End the server. Close its workers first."""
        self._control.close()
        self._process.kill()
        self._process.wait()

    def _start(self) -> None:
        self._control, theirs = socket.socketpair()
        self._control.setblocking(True)
        arguments = [str(theirs.fileno()), str(os.getpid()), ",".join(self._preload), *map(str, sys.path)]
        # The server inherits this mask, so that an early signal waits until it has handlers.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *arguments],
                env=server_environment(self._most_threads),
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()


def sweep_server(threads: int | None, workers: int | None) -> Server:
    """A server for a sweep's workers. MPI is not up yet, so by default their threads are an estimate."""
    cpus = usable_cpus()
    is_bound = len(cpus) < (os.cpu_count() or 1)  # then the launcher may have given each rank its own
    masks = [cpus] * (1 if is_bound else max(1, ranks_launched_here()))
    return Server([EXECUTOR], threads or thread_share(cpus, masks, limit=cpu_limit(1), workers=workers or 1))
