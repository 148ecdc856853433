#!/bin/bash
# One job on one node:  sbatch slurm/one_node.sbatch JOB DIR
# Submit it again to continue after the time limit. `hpcgia check JOB` gives the memory to ask for.
#SBATCH --job-name=hpcgia
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem=6G
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Activate the environment that has hpcgia before submitting, or here.

# What a job that submitted this one left in the environment would mislead srun and the ranks.
unset "${!SLURM_STEP@}" "${!SLURM_CPU_BIND@}"
unset PMI_RANK PMI_SIZE PMI_FD PMI_JOBID PMIX_RANK "${!OMPI_COMM_WORLD_@}"
[[ $SLURM_MEM_PER_NODE && $SLURM_MEM_PER_CPU ]] && unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU

# pmi2 suits MPICH, the mpich wheel and Intel MPI. Open MPI needs pmix, and Cray MPICH cray_shasta.
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}

# Unbound, the root can use the cores of the ranks that wait for it.
srun --cpu-bind=none --kill-on-bad-exit hpcgia run "${1:?give JOB and DIR}" --out "${2:?give DIR}" "${@:3}" &
launcher=$!

# srun passes USR1 on to the ranks, which checkpoint and exit 75. It would answer TERM by killing them.
trap 'kill -USR1 $launcher 2>/dev/null' USR1 TERM
while kill -0 $launcher 2>/dev/null; do wait $launcher; done
wait $launcher
