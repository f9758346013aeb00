"""Block-structured optimisation on MPI."""
