#!/bin/bash
# A sweep shared among the tasks of an array, without MPI.   sbatch slurm/array.sh JOB STORE
# Number the tasks from 0 with no gap. Submit it again to resume.
#SBATCH --job-name=hpc-kle
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=1G
#SBATCH --time=00:30:00
#SBATCH --signal=USR1@60
set -e

# Load your modules and activate your environment here.

# Only under srun does the run get the signal to stop.
srun --mpi=none --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  hpc-kle run "${1:?Give a job file}" --out "${2:?Give a store}" \
  --share "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
