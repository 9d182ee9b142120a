#!/bin/sh
#SBATCH --cpus-per-task=2
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Each time that the job starts, the same call goes on from its checkpoint.
python calibrate.py
