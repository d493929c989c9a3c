"""The back end in R^n. It needs no MPI."""
