#!/bin/bash
# A sweep, as `hpc-kle submit` queued it.
#SBATCH --job-name=job
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=581M
#SBATCH --output=/STORE/slurm/1/job.log
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60
#SBATCH --requeue

# SLURM sends this script USR1 near the time limit.
warned=false
trap 'warned=true' USR1

python=/PYTHON
store=/STORE
job="$store"/slurm/1/job/job.toml
began=$(date +%s)
echo "hpc-kle: Round $((${SLURM_RESTART_COUNT:-0} + 1)), $(date)"

# srun refuses a second kind of memory request, which the submitting shell may have passed on.
[[ -z $SLURM_MEM_PER_NODE ]] || unset SLURM_MEM_PER_CPU SLURM_MEM_PER_GPU
# A case that runs out of memory must fail alone. Older versions of SLURM have no such option, nor the need.
step=(--cpu-bind=cores --export=ALL)
[[ $(srun --help) != *--oom-kill-step* ]] || step+=(--oom-kill-step=0)

# Compile for this kind of processor once, and not on every rank.
"$python" -P -m hpc_kle.batch.slurm.warming "$store"/slurm/1/warming.lock

# One rank for each task, bound to its CPUs. A rank that dies ends the others.
srun --mpi=pmi2 --ntasks=1 --cpus-per-task=1 --kill-on-bad-exit=1 "${step[@]}" \
  "$python" -P -m hpc_kle run "$job" --out "$store" --expect-ranks 1 &
run=$!
$warned || { wait "$run" && exit; }
if $warned; then
  # Ask the run to stop in good order. The requeue does not wait for one that is slow to do so.
  kill -USR1 "$run" 2>/dev/null
  for ((tenths = 0; tenths < 100; tenths++)); do
    kill -0 "$run" 2>/dev/null || break
    sleep 0.1
  done
  kill -0 "$run" 2>/dev/null || { wait "$run" && exit; }
fi

requeue() {
  # A busy controller drops requests. "Incomplete" leaves a job alone that has been cancelled.
  for pause in 0 1 2 4 8 15 30; do
    sleep "$pause"
    said=$(scontrol requeue Incomplete "$SLURM_JOB_ID" 2>&1) && return
    echo "$said"
    [[ $said != *disabled* ]] || break
  done
  echo "hpc-kle: SLURM did not queue it. The same \`hpc-kle submit\` resumes it."
}

# Queue again, unless the run ended by itself or a whole round finished no case.
ending=$("$python" -P -m hpc_kle.batch.slurm.rounds "$store" "$began" --warned "$warned") ||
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
