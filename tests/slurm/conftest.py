"""A real SLURM for the tests that ask for `cluster`. Without one they skip, or fail if that is required."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "mungekey", "ip", "unshare", "nsenter")
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


class Cluster:
    """Runs commands inside the cluster's network, in the current folder."""

    def __init__(self, folder, pid):
        self.folder = folder
        self.pid = pid

    def call(self, *command, **variables):
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM_", "SBATCH_", "SQUEUE_"))}
        return subprocess.run(
            ["nsenter", f"--net=/proc/{self.pid}/ns/net", *map(str, command)],
            env=kept | {"SLURM_CONF": str(self.folder / "slurm.conf"), "PATH": PATH} | variables,
            capture_output=True,
            text=True,
            timeout=180,
        )

    def output(self, *command, **variables):
        result = self.call(*command, **variables)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def submit(self, *arguments, **variables):
        """The id that `hpc-kle submit` prints."""
        return self.output("hpc-kle", "submit", *arguments, **variables).split()[2].rstrip(",")

    def ends(self, job):
        """The final state of a job, or of each task of an array, once it has left the queue."""
        self.drain(f"--jobs={job}")
        return self.output("squeue", "-h", "--array", "--states=all", f"--jobs={job}", "--format=%T").split()

    def drain(self, *selection):
        deadline = time.monotonic() + 240
        while queue := self.output("squeue", "-h", *selection):
            assert time.monotonic() < deadline, queue
            time.sleep(0.2)


@pytest.fixture
def wrap(tmp_path):
    """Puts shell code in front of a SLURM command, which it can call as $real. Returns the new PATH."""
    folder = tmp_path / "wrappers"
    folder.mkdir()

    def wrapped(name, code):
        (folder / name).write_text(f"#!/bin/bash\nreal={shutil.which(name, path=PATH)}\n{code}\n")
        (folder / name).chmod(0o755)
        return f"{folder}{os.pathsep}{PATH}"

    return wrapped


def obstacle():
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=PATH)]:
        return f"it needs {', '.join(missing)} (Debian's slurmctld slurmd slurm-client munge iproute2)"
    if os.geteuid():
        return "its daemons need root"
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "it needs a network namespace, which `unshare --net` is not allowed to make"
    return None


@pytest.fixture(scope="session")
def daemons():
    if reason := obstacle():
        give_up = pytest.fail if os.environ.get("HPC_KLE_REQUIRE_SLURM") == "1" else pytest.skip
        give_up(f"No test SLURM: {reason}.")
    # Not pytest's folder, which is private, and too deep for a socket. Should the tests be killed, the
    # script sees its input close, and stops the daemons.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as name:
        command = ["unshare", "--net", "bash", Path(__file__).with_name("cluster.sh"), name]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with psutil.Popen(command, env={"PATH": PATH}, text=True, start_new_session=True, **pipes) as script:
            ready = script.stdout.readline() == "ready\n"
            assert ready, "\n".join(log.read_text() for log in Path(name).glob("*.log"))
            started = script.children()
            yield Cluster(Path(name), script.pid)
        assert not [process for process in started if process.is_running()]


@pytest.fixture
def cluster(daemons):
    yield daemons
    daemons.output("scancel", "--user=root")
    daemons.drain()


@pytest.fixture(autouse=True)
def clean_slate(tmp_path, monkeypatch):
    """Each test works in an empty folder, and sees no profile of whoever runs it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.delenv("HPC_KLE_PROFILE", raising=False)
