#!/bin/bash
# A long job that checkpoints before each time limit and goes back in the queue. It gives up after
# MAX_REQUEUES (10) restarts in a row that make no progress:
#   sbatch slurm/requeue.sbatch JOB DIR
# Leave JOB as it is until the run ends, and do not pass --fresh: every requeue repeats the command.
#SBATCH --job-name=hpcgia
#SBATCH --ntasks=16
#SBATCH --mem=6G
#SBATCH --time=2:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

# Activate the environment that has hpcgia before submitting, or here.

# What a job that submitted this one left in the environment would mislead srun and the ranks.
unset "${!SLURM_STEP@}" "${!SLURM_CPU_BIND@}"
unset PMI_RANK PMI_SIZE PMI_FD PMI_JOBID PMIX_RANK "${!OMPI_COMM_WORLD_@}"
[[ $SLURM_MEM_PER_NODE && $SLURM_MEM_PER_CPU ]] && unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU

# pmi2 suits MPICH, the mpich wheel and Intel MPI. Open MPI needs pmix, and Cray MPICH cray_shasta.
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}

warned=
srun --cpu-bind=none --kill-on-bad-exit hpcgia run "${1:?give JOB and DIR}" --out "${2:?give DIR}" "${@:3}" &
launcher=$!

# srun passes USR1 on to the ranks, which checkpoint and exit 75. It would answer TERM by killing them.
trap 'warned=1; kill -USR1 $launcher 2>/dev/null' USR1 TERM
while kill -0 $launcher 2>/dev/null; do wait $launcher; done
wait $launcher
status=$?

# A warning may also kill ranks that are only just starting.
if ((status == 75)) || [[ $warned && $status -ge 128 ]]; then
    hpcgia requeue "$2" --max-requeues "${MAX_REQUEUES:-10}"
fi
exit $status
