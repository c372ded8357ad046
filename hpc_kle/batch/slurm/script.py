"""The batch script of a sweep, as a pure function of its options and paths."""

import re
from dataclasses import replace
from pathlib import Path
from shlex import quote

from hpc_kle.batch.slurm.client import Submission
from hpc_kle.batch.slurm.options import Options, one_line
from hpc_kle.errors import InputError

# By default, the warning comes a tenth of the time limit before that limit. A stop takes a few seconds, and
# more on a busy file system.
_LEAST_GRACE = 5  # The default is at least this many seconds.
_GRACE = 60  # The default is at most this many seconds.
# After the warning the script waits a third of the grace for the run to stop, but no more seconds than these.
_MOST_WAIT = 10

_WARNING = """
# SLURM sends this script USR1 near the time limit.
warned=false
trap 'warned=true' USR1"""
_PREPARATION = """\
# srun refuses a second kind of memory request, which the submitting shell may have passed on.
[[ -z $SLURM_MEM_PER_NODE ]] || unset SLURM_MEM_PER_CPU SLURM_MEM_PER_GPU
# A case that runs out of memory must fail alone. Older versions of SLURM have no such option, nor the need.
step=(--cpu-bind=cores --export=ALL)
[[ $(srun --help) != *--oom-kill-step* ]] || step+=(--oom-kill-step=0)

"""
_WARMING = """\
# Compile for this kind of processor once, and not on every rank.
"$python" -P -m hpc_kle.batch.slurm.warming "$store"/{lock}

"""
_MPI = """\
# One rank for each task, bound to its CPUs. A rank that dies ends the others.
srun{mpi} --ntasks={ranks} --cpus-per-task={cpus} --kill-on-bad-exit=1 "${{step[@]}}" \\
  "$python" -P -m hpc_kle run "$job" --out "$store" --expect-ranks {ranks} &
"""
_ARRAY = """\
# This task's fixed share of the cases, without MPI.
share=$SLURM_ARRAY_TASK_ID/{array}
srun --mpi=none --ntasks=1 --cpus-per-task={cpus} "${{step[@]}}" \\
  "$python" -P -m hpc_kle run "$job" --out "$store" --share "$share" --ranks {ranks} &
"""
_ENDING = """\
run=$!
$warned || {{ wait "$run" && exit; }}
if $warned; then
  # Ask the run to stop in good order. The requeue does not wait for one that is slow to do so.
  kill -USR1 "$run" 2>/dev/null
  for ((tenths = 0; tenths < {tenths}; tenths++)); do
    kill -0 "$run" 2>/dev/null || break
    sleep 0.1
  done
  kill -0 "$run" 2>/dev/null || {{ wait "$run" && exit; }}
fi

requeue() {{
  # A busy controller drops requests. "Incomplete" leaves a job alone that has been cancelled.
  for pause in 0 1 2 4 8 15 30; do
    sleep "$pause"
    said=$(scontrol requeue Incomplete "{id}" 2>&1) && return
    echo "$said"
    [[ $said != *disabled* ]] || break
  done
  echo "hpc-kle: SLURM did not queue it. The same \\`hpc-kle submit\\` resumes it."
}}

# Queue again, unless the run ended by itself or a whole round finished no case.
ending=$("$python" -P -m hpc_kle.batch.slurm.rounds "$store" "$began"{share} --warned "$warned") ||
  if $warned; then ending=advanced; fi
case $ending in
  advanced)
    echo "hpc-kle: Stopped with cases left. Asking SLURM to queue this job again."
    requeue ;;
  stuck)
    echo "hpc-kle: Giving up, since this round finished no case. Submit again with a longer --time." ;;
  *)
    wait "$run"
    exit ;;
esac
wait "$run"
exit 75
"""


def sbatch_options(options: Options, submission: Submission, job_name: str) -> list[str]:
    """What the job asks of SLURM, as arguments of sbatch."""
    store = one_line("The store's path", str(submission.store))
    if "\\" in store:
        raise InputError(f"The store's path is {store!r}, but SLURM drops a backslash. Choose another --out.")
    escaped = replace(submission, store=Path(store.replace("%", "%%")))  # in a log's path, % starts a pattern
    tasks, cpus = _tasks_and_cpus(options)
    limit = f"%{options.array_limit}" if options.array_limit else ""
    values = {
        "job-name": Path(one_line("The job file's name", job_name)).stem,
        "array": options.array and f"0-{options.array - 1}{limit}",
        "nodes": options.nodes,
        "ntasks-per-node": tasks,
        "cpus-per-task": cpus,
        "time": None if options.time is None else _clock(options.time),
        "mem": None if isinstance(options.memory, bool) else f"{options.memory}M",
        "partition": options.partition,
        "account": options.account,
        "qos": options.qos,
        "output": escaped.log("%a" if options.array else None),
        "open-mode": "append",
        "signal": f"B:USR1@{_grace(options)}",  # B sends it to the script, and not to the ranks
        "requeue": not options.sbatch.get("no-requeue"),
        **options.sbatch,
    }
    given = {key: value for key, value in values.items() if value is not None and value is not False}
    return [f"--{key}" if value is True else f"--{key}={value}" for key, value in given.items()]


def batch_script(options: Options, submission: Submission, job_name: str, python: str) -> str:
    """The script to run the submission's copy of the job file `job_name`, with the interpreter `python`."""
    lines = ["#!/bin/bash", "# A sweep, as `hpc-kle submit` queued it."]
    lines += [_directive(option) for option in sbatch_options(options, submission, job_name)]
    lines += [_WARNING]
    if options.setup:
        lines += ["", "set -e  # a set-up line that fails ends the job", *options.setup, "set +e"]
    lines += ["", f"python={quote(python)}", f"store={quote(str(submission.store))}"]
    lines += [f'job="$store"/{quote(str(submission.frozen.relative_to(submission.store) / job_name))}']
    lines += ["began=$(date +%s)", 'echo "hpc-kle: Round $((${SLURM_RESTART_COUNT:-0} + 1)), $(date)"']
    lock = quote(str(submission.warming_lock.relative_to(submission.store)))
    warming = _WARMING.format(lock=lock) if options.warm else ""
    return "\n".join(lines) + "\n\n" + _PREPARATION + warming + _run_and_requeue(options)


def _run_and_requeue(options: Options) -> str:
    """The script's srun command, and the lines that queue the job again if it was cut short."""
    ranks = options.nodes * options.tasks_per_node
    cpus = _tasks_and_cpus(options)[1]
    tenths = min(10 * _MOST_WAIT, 10 * _grace(options) // 3)
    if options.array:
        body = _ARRAY.format(array=options.array, cpus=cpus, ranks=ranks)
        # For one task of an array, SLURM_JOB_ID stands for all its siblings too.
        ending = _ENDING.format(
            share=' "$share"', tenths=tenths, id="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
        )
    else:
        body = _MPI.format(mpi=f" --mpi={quote(options.mpi)}" if options.mpi else "", ranks=ranks, cpus=cpus)
        ending = _ENDING.format(share="", tenths=tenths, id="$SLURM_JOB_ID")
    return body + ending


def _grace(options: Options) -> int:
    return options.grace or min(_GRACE, max(_LEAST_GRACE, (options.time or 10 * _GRACE) // 10))


def _tasks_and_cpus(options: Options) -> tuple[int, int]:
    """A task of an array is one process to SLURM, and starts its ranks itself."""
    tasks = options.tasks_per_node
    cpus = options.cpus_per_task
    return (1, tasks * cpus) if options.array else (tasks, cpus)


def _clock(seconds: int) -> str:
    days, rest = divmod(seconds, 86400)
    return f"{f'{days}-' if days else ''}{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02}"


def _directive(option: str) -> str:
    """sbatch reads these lines itself: it knows quotes and backslashes, and expands nothing."""
    name, _, value = option.partition("=")
    if re.search(r"[^\w@%+=:,./-]", value):
        option = name + '="' + re.sub(r'(["\\])', r"\\\1", value) + '"'
    return f"#SBATCH {option}"
