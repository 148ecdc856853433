#!/bin/bash
# Several job files, each run into DIR/<its name> and requeued as by requeue.sbatch:
#   sbatch --array=1-3 slurm/array.sbatch DIR a.toml b.toml c.toml
#SBATCH --job-name=hpcgia
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem=6G
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Activate the environment that has hpcgia before submitting, or here.

# What a job that submitted this one left in the environment would mislead srun and the ranks.
unset "${!SLURM_STEP@}" "${!SLURM_CPU_BIND@}"
unset PMI_RANK PMI_SIZE PMI_FD PMI_JOBID PMIX_RANK "${!OMPI_COMM_WORLD_@}"
[[ $SLURM_MEM_PER_NODE && $SLURM_MEM_PER_CPU ]] && unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU

# pmi2 suits MPICH, the mpich wheel and Intel MPI. Open MPI needs pmix, and Cray MPICH cray_shasta.
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}

folder=${1:?give DIR and the job files}
shift
if ((${SLURM_ARRAY_TASK_ID:-0} < 1 || SLURM_ARRAY_TASK_ID > $#)); then
    echo "Submit with --array=1-$#, one task for each job file." >&2
    exit 2
fi
job=${!SLURM_ARRAY_TASK_ID}
out=$folder/$(basename -- "$job" .toml)

warned=
srun --cpu-bind=none --kill-on-bad-exit hpcgia run "$job" --out "$out" &
launcher=$!

# srun passes USR1 on to the ranks, which checkpoint and exit 75. It would answer TERM by killing them.
trap 'warned=1; kill -USR1 $launcher 2>/dev/null' USR1 TERM
while kill -0 $launcher 2>/dev/null; do wait $launcher; done
wait $launcher
status=$?

# A warning may also kill ranks that are only just starting.
if ((status == 75)) || [[ $warned && $status -ge 128 ]]; then
    hpcgia requeue "$out" --max-requeues "${MAX_REQUEUES:-10}"
fi
exit $status
