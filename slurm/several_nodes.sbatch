#!/bin/bash
# One job on several nodes:  sbatch slurm/several_nodes.sbatch JOB DIR
# JOB, DIR and the environment must be on a file system that the nodes share.
# --mem is for each node, and the first holds the root: `hpcgia check JOB` gives what that needs.
#SBATCH --job-name=hpcgia
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --mem=32G
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@180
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
