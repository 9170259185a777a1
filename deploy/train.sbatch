#!/usr/bin/env bash
# From the checkout:  sbatch deploy/train.sbatch --config ae_abosw.yaml
# Each task drives one GPU, so keep --ntasks-per-node equal to the GPUs of a node.
#SBATCH --job-name=bosw
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --gres=gpu:2
#SBATCH --cpus-per-task=6
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"

# The run's folder is runs/slurm-JOBID, so a requeued job finds it and goes on.
# With --wait, ranks that are left alone by a failed one do not hold the job until its time limit.
srun --wait=120 --cpus-per-task="$OMP_NUM_THREADS" "${BOSW_PYTHON:-.venv/bin/python}" -m bosw_lightning train "$@"
code=$?

# 138 is the warning signal: the run has saved before the time limit. Slurm requeues a pre-empted job by itself.
# A dry run saves nothing, so it would never get further. An array's id alone would restart all of its tasks.
if [ "$code" -eq 138 ] && [[ " $* " != *" --dry_run"* ]]; then
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$code"
