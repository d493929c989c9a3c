"""A sparse Cholesky factor for few ranks. In 2D it takes under half the time of MUMPS."""
