"""Jobs on a real SLURM."""

import json
import re
import shutil
from pathlib import Path
from shlex import quote

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from tests.batch.support import ROOT, case_files, wait_until, write_job
from tests.release.test_release import each_release, queued_script

pytestmark = pytest.mark.xdist_group("slurm")

AWKWARD = """it's "a" $(touch ran) `touch ran` $HOME 50%j #é;"""
LENGTHS = {"length": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]}
# The first is the costliest, and does not end until the file "mended" exists.
ENDLESS = [{"kernel": "mine:endless", "shape": [9, 9]}]
QUICK = [{"kernel": "exponential", "length": length} for length in (0.1, 0.2, 0.3)]
REPORT_PLACE = """
import json, os
if "SLURM_STEP_ID" in os.environ:
    place = [os.environ["SLURMD_NODENAME"], sorted(os.sched_getaffinity(0))]
    Path(f"rank-{os.environ['SLURM_PROCID']}").write_text(json.dumps(place))
"""
INHERITED = {"SBATCH_EXPORT": "NONE", "SLURM_MEM_PER_CPU": "100"}
LOST_REPLY = """
"$real" "$@" >/dev/null
echo "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation" >&2
exit 1
"""
# The real srun, with the option that version 24.11 adds.
NEWER_SRUN = """
[[ $1 != --help ]] || exec echo "      --oom-kill-step[=0|1]   set the OOMKillStep behaviour"
for word; do
  shift
  if [[ $word == --oom-kill-step=0 ]]; then touch spares-the-step; else set -- "$@" "$word"; fi
done
exec "$real" "$@"
"""


def solved(store):
    """The ids that each run solved."""
    return [[case["id"] for case in run["cases"]] for run in hk.open_store(store).runs()]


def indexed(store):
    """How many cases plain h5py can read."""
    with h5py.File(Path(store, "store.h5")) as file:
        return sum(case["eigenvectors"][:].shape[1] == 4 for case in file["cases"].values())


def restarts(cluster, job_id):
    return int(cluster.output("squeue", "-h", "--states=all", f"--jobs={job_id}", "--Format=RestartCnt"))


def is_solving():
    return any(Path().glob("solving-*"))


def test_an_analysis_given_as_a_flag_is_fixed_with_the_job(cluster, tmp_path):
    job = write_job(tmp_path, {"length": [0.1, 0.2]})
    module = Path("summary.py")
    module.write_text("def top(kle, params):\n    return {'top': kle.eigenvalues[0]}\n")
    job_id = cluster.submit(job, "--out", "store", "--analysis", "summary:top", "--sbatch", "hold")
    module.write_text("spoilt")
    cluster.output("scontrol", "release", job_id)
    assert cluster.ends(job_id) == ["COMPLETED"]
    first, second = hk.open_store("store")
    assert [first.results, second.results] == [{"top": case.eigenvalues[0]} for case in (first, second)]


def test_a_requeue_runs_again_the_case_whose_simulator_it_killed(cluster, tmp_path):
    Path("settings.py").write_text("RATE = 2")
    Path("flow.py").write_text("""
import importlib, subprocess
def f(kle, params):
    script = "test -e mended || { touch solving-$$; exec sleep 600; }"
    failed = subprocess.run(["sh", "-c", script], cwd=params["folder"]).returncode
    return float("nan") if failed else importlib.import_module("settings").RATE * params["user"]["wells"]
""")
    (temporary := tmp_path / "tmp").mkdir()
    job = write_job(tmp_path, analysis="flow:f", user={"wells": 3})
    job_id = cluster.submit(job, "--out", "store", "--timeout", 200, TMPDIR=str(temporary))
    Path("settings.py").write_text("spoilt")
    wait_until(is_solving)
    assert list(temporary.glob("hpc-kle-*"))
    Path("mended").touch()
    cluster.output("scontrol", "requeue", job_id)
    assert cluster.ends(job_id) == ["COMPLETED"] and restarts(cluster, job_id) == 1
    assert [case.results for case in hk.open_store("store")] == [{"result": 6}]
    assert not list(temporary.glob("hpc-kle-*"))


def test_a_sweep_is_fixed_at_submission_and_runs_on_both_nodes(cluster, tmp_path):
    store = Path(AWKWARD)
    mask = Path("mask.txt")
    mask.write_text("1 1 1 0\n1 1 1 1\n1 1 1 1\n")
    nuggets = {"nugget": [0.0, 0.1, 0.2, 0.3, 0.4, 0.5]}
    job = write_job(tmp_path, nuggets, kernel="mine:plain", length=None, mask="mask.txt", shape=None)
    job = job.rename(f"{AWKWARD}.toml")
    Path("mine.py").write_text(Path("mine.py").read_text() + REPORT_PLACE)
    expected = hk.run(job, "local", threads=1, quiet=True).store
    flags = ["--out", store, "--nodes", 2, "--sbatch", "hold", "--profile", ROOT / "slurm/profile.toml"]
    job_id = cluster.submit(job, *flags, SBATCH_PARTITION="overridden")

    again = cluster.call("hpc-kle", "submit", job, *flags, SQUEUE_STATES="RUNNING")
    assert again.returncode == 2
    assert f"Job {job_id} " in again.stderr
    status = json.loads(cluster.output("hpc-kle", "status", store, "--json"))
    log = tmp_path / store / "slurm/1/job.log"
    assert status["pending"] == 6
    assert status["slurm"] == {"job": job_id, "state": "PENDING (JobHeldUser)", "log": str(log)}
    asked = cluster.output("squeue", "-h", "--format=%j|%a|%l|%D")
    assert asked == f"{AWKWARD}|groundwater|4:00:00|2\n"

    shutil.copytree(store, "copy")
    assert f"SLURM job {job_id}: not in the queue" in cluster.output("hpc-kle", "status", "copy")
    for path in (job, mask, Path("mine.py")):
        path.write_text("spoilt")
    cluster.output("scontrol", "release", job_id)
    assert cluster.ends(job_id) == ["COMPLETED"], log.read_text()

    assert indexed(store) == 6
    for case in hk.open_store(expected):
        np.testing.assert_array_equal(hk.open_store(store)[case.id].eigenvalues, case.eigenvalues)
    (run,) = hk.open_store(store).runs()
    places = [json.loads(Path(f"rank-{rank}").read_text()) for rank in range(4)]
    assert {places[case["rank"]][0] for case in run["cases"]} == {"left", "right"}
    if "task/affinity" in (cluster.folder / "slurm.conf").read_text():
        assert set(places[0][1]).isdisjoint(places[1][1])
    assert "Ranks: 4. Threads per rank: 1." in log.read_text()
    assert not Path("ran").exists()


def test_sbatch_reads_the_written_script_as_it_was_meant(cluster, tmp_path):
    comment = AWKWARD + " \\n \\"
    flags = ["--out", AWKWARD, "--sbatch", f"comment={comment}", "--sbatch", "hold"]
    Path("batch.sh").write_text(cluster.output("hpc-kle", "submit", write_job(tmp_path), "--dry-run", *flags))
    job_id = cluster.output("sbatch", "--parsable", "batch.sh").strip()
    assert cluster.output("squeue", "-h", f"--jobs={job_id}", "--format=%k") == f"{comment}\n"


def test_array_tasks_that_start_one_after_another_share_the_cases(cluster, tmp_path):
    job = write_job(tmp_path, LENGTHS)
    job_id = cluster.submit(job, "--array", 2, "--array-limit", 1, "--tasks-per-node", 2)
    assert cluster.ends(job_id) == ["COMPLETED"] * 2
    first, second = solved("results/job")
    assert (len(first), len(second), len({*first, *second}), indexed("results/job")) == (3, 3, 6, 6)
    assert (
        "Ranks: 2. Threads per rank: 1. Library: no MPI" in Path("results/job/slurm/1/task-1.log").read_text()
    )
    assert "nothing was submitted" in cluster.output("hpc-kle", "submit", job)


def test_a_warned_job_requeues_itself_at_the_second_try_and_solves_no_case_twice(cluster, tmp_path, wrap):
    path = wrap("scontrol", 'mkdir failed-once 2>/dev/null && exit 1\nexec "$real" "$@"')
    job = write_job(tmp_path, {"model": ENDLESS + QUICK}, length=None)
    job_id = cluster.submit(job, "--nodes", 2, PATH=path)
    store = Path("results/job")
    wait_until(lambda: is_solving() and len(case_files(store)) == 3)
    before = case_files(store)
    Path("mended").touch()
    cluster.output("scancel", "--batch", "--signal=USR1", job_id)
    assert cluster.ends(job_id) == ["COMPLETED"]
    assert before.items() < case_files(store).items()
    assert indexed(store) == 4
    assert [run["stopped"] for run in hk.open_store(store).runs()] == ["SIGUSR1", ""]
    assert solved(store)[1] == list(case_files(store).keys() - before.keys())
    log = (store / "slurm/1/job.log").read_text()
    assert log.index("Round 1") < log.index("queue this job again") < log.index("Round 2")
    assert Path("failed-once").exists()


def test_an_array_task_requeues_alone_and_gives_up_after_a_round_with_no_case(cluster, tmp_path):
    job = write_job(tmp_path, {"model": ENDLESS + QUICK}, length=None, solver="dense")
    job_id = cluster.submit(job, "--array", 2, "--tasks-per-node", 2)
    store = Path("results/job")
    wait_until(lambda: is_solving() and len(case_files(store)) == 3 and len(solved(store)) == 1)
    next(Path().glob("solving-*")).unlink()
    cluster.output("scancel", "--signal=USR1", f"{job_id}_0")
    wait_until(is_solving)
    cluster.output("scancel", "--batch", "--signal=USR1", f"{job_id}_0")
    assert sorted(cluster.ends(job_id)) == ["COMPLETED", "FAILED"]
    stuck, sibling = ((store / f"slurm/1/task-{task}.log").read_text() for task in (0, 1))
    assert (stuck.count("Round"), sibling.count("Round")) == (2, 1)
    assert "Giving up, since this round finished no case" in stuck


def test_a_cancelled_job_stays_cancelled_and_can_be_submitted_again(cluster, tmp_path):
    job = write_job(tmp_path, {"model": ENDLESS + QUICK}, length=None)
    # SLURM's TERM normally ends the script too. Here the script outlives it, as it may by chance.
    job_id = cluster.submit(job, "--tasks-per-node", 2, "--setup", "trap : TERM")
    wait_until(lambda: is_solving() and len(case_files("results/job")) == 3)
    cluster.output("scancel", job_id)
    assert cluster.ends(job_id) == ["CANCELLED"]
    assert "with 1 of 4 cases to solve" in cluster.output("hpc-kle", "submit", job, "--sbatch", "hold")
    assert Path("results/job/slurm/2/batch.sh").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--nodes", 2, "--mpi", "none"], "Expected 2 ranks, but this process is in a world of 1"),
        (["--setup", "module-that-is-missing"], "module-that-is-missing: command not found"),
    ],
)
def test_a_job_that_cannot_start_fails_once_and_says_why(cluster, tmp_path, flags, message):
    assert cluster.ends(cluster.submit(write_job(tmp_path), *flags)) == ["FAILED"]
    assert message in Path("results/job/slurm/1/job.log").read_text()
    assert not case_files("results/job")


def test_refusals_reach_the_user_and_leave_no_submission(cluster, tmp_path):
    result = cluster.call("hpc-kle", "submit", write_job(tmp_path), "--partition", "nowhere")
    assert result.returncode == 2
    assert "invalid partition specified: nowhere" in result.stderr

    job = write_job(tmp_path, kernel="mine:plain", length=None)
    Path("data.txt").write_text("0.3")
    Path("mine.py").write_text(
        Path("mine.py").read_text() + "Path(__file__).with_name('data.txt').read_text()"
    )
    result = cluster.call("hpc-kle", "submit", job)
    assert result.returncode == 2
    assert "by absolute paths" in result.stderr
    assert not list(Path("results/job/slurm").glob("*/"))


def test_a_broken_squeue_stops_submit_but_not_status(cluster, tmp_path):
    job = write_job(tmp_path)
    cluster.submit(job, "--sbatch", "hold")
    Path("broken.conf").write_text("Nonsense=1\n")
    result = cluster.call("hpc-kle", "submit", job, SLURM_CONF="broken.conf")
    assert result.returncode == 2
    assert "squeue cannot say whether job" in result.stderr
    assert "1 pending" in cluster.output("hpc-kle", "status", "results/job", SLURM_CONF="broken.conf")


@pytest.mark.parametrize("script", sorted(path.name for path in ROOT.glob("slurm/*.sh")))
def test_the_ready_scripts_run_whatever_they_inherit(cluster, tmp_path, script, wrap):
    activation = f"export PATH={quote(wrap('srun', NEWER_SRUN))} PYTHONPATH={quote(str(ROOT))}"
    Path(script).write_text(
        re.sub("# Load your modules.*", activation, (ROOT / "slurm" / script).read_text())
    )
    job = write_job(tmp_path, LENGTHS)
    job_id = cluster.output("sbatch", "--parsable", script, job, "my store", **INHERITED).strip()
    assert set(cluster.ends(job_id)) == {"COMPLETED"}, [log.read_text() for log in Path().glob("*.out")]
    assert indexed("my store") == sum(map(len, solved("my store"))) == 6
    assert Path("spares-the-step").exists()


def test_a_submitted_job_runs_whatever_it_inherits_and_warms_the_cache_first(cluster, tmp_path, wrap):
    activation = f"export PATH={quote(wrap('srun', NEWER_SRUN))} PYTHONPATH={quote(str(ROOT))}"
    job_id = cluster.submit(write_job(tmp_path), "--setup", activation, **INHERITED)
    assert cluster.ends(job_id) == ["COMPLETED"]
    warmed = Path("results/job/slurm/1/warming.lock")
    assert warmed.stat().st_mtime <= Path("spares-the-step").stat().st_mtime


def test_a_job_whose_id_is_lost_keeps_its_folder_and_is_found(cluster, tmp_path, wrap):
    job = write_job(tmp_path)
    path = wrap("sbatch", LOST_REPLY)
    job_id = cluster.submit(job, "--out", "found", "--sbatch", "hold", PATH=path)
    assert cluster.output("squeue", "-h", "--format=%i").split() == [job_id]

    wrap("squeue", "exit 1")
    result = cluster.call("hpc-kle", "submit", job, "--sbatch", "hold", PATH=path)
    assert result.returncode == 2
    assert "SLURM may yet queue the job" in result.stderr
    (unanswered,) = {*cluster.output("squeue", "-h", "--format=%i").split()} - {job_id}
    assert f"Job {unanswered} " in cluster.call("hpc-kle", "submit", job).stderr
    cluster.output("scontrol", "release", unanswered)
    assert cluster.ends(unanswered) == ["COMPLETED"]


@pytest.mark.parametrize("warned", [False, True])
def test_a_job_that_is_preempted_before_its_first_case_is_queued_again(cluster, tmp_path, wrap, warned):
    job = write_job(tmp_path, {"model": ENDLESS}, length=None, solver="dense")
    # Some sites send the warning of the time limit at a preemption too. Here it comes as srun ends.
    warning = '"$real" "$@" || { scancel --batch --signal=USR1 "$SLURM_JOB_ID"; sleep 60; }'
    job_id = cluster.submit(job, "--grace", 1, PATH=wrap("srun", warning if warned else 'exec "$real" "$@"'))
    wait_until(is_solving)
    cluster.output("sbatch", "--partition=urgent", "--nodes=2", "--exclusive", "--wrap=true")
    wait_until(
        lambda: restarts(cluster, job_id) or "Giving up" in Path("results/job/slurm/1/job.log").read_text()
    )
    assert restarts(cluster, job_id) == 1


def test_the_requeue_does_not_wait_for_a_run_that_is_slow_to_stop(cluster, tmp_path):
    job = write_job(tmp_path, {"model": ENDLESS + QUICK}, length=None, solver="dense")
    job_id = cluster.submit(job, "--array", 1, "--tasks-per-node", 2, "--grace", 1)
    wait_until(lambda: is_solving() and len(case_files("results/job")) == 3)
    cluster.output("scancel", "--signal=STOP", f"{job_id}_0.0")
    cluster.output("scancel", "--batch", "--signal=USR1", f"{job_id}_0")
    wait_until(lambda: restarts(cluster, job_id))


@pytest.mark.parametrize("name", ["mpi", "array"])
@each_release
def test_a_script_that_a_release_queued_runs_to_its_end(cluster, tmp_path, name, release):
    job_id = cluster.output("sbatch", "--parsable", queued_script(name, tmp_path / "store", release)).strip()
    assert set(cluster.ends(job_id)) == {"COMPLETED"}
    counts = hk.open_store("store").counts
    assert counts["done"] > 1 and counts["failed"] == counts["pending"] == 0
