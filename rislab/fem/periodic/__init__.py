"""Periodic cells: the faces that a lattice joins, and the unknowns that it ties."""
