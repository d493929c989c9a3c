#!/usr/bin/env bash
# Untested on a cluster. Submit from the checkout, and again until summary.json says "finished":
#   sbatch docker/job.slurm my_problem.py --out results/my_problem
#SBATCH --job-name=rislab
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --requeue
# Five minutes before the limit, ask the batch shell for a checkpoint.
#SBATCH --signal=B:USR1@300

# exec makes mpirun that shell's process, and mpirun passes the signal on to the ranks.
# --resume also starts a run whose folder is new.
exec ./run mpirun -n "$SLURM_NTASKS" rislab run "$@" --resume
