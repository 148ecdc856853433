"""The only place that knows mpi4py, signals and Slurm. It also counts the cores for threads."""
