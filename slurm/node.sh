#!/bin/bash
# A sweep on one node, with a rank for each CPU and no MPI library.   sbatch slurm/node.sh JOB STORE
# Submit it again to resume.
#SBATCH --job-name=hpc-kle
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=2G
#SBATCH --time=00:30:00
#SBATCH --signal=USR1@60
set -e

# Load your modules and activate your environment here.

# Only under srun does the run get the signal to stop.
srun --mpi=none --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  hpc-kle run "${1:?Give a job file}" --out "${2:?Give a store}" --ranks "$SLURM_CPUS_PER_TASK"
