"""Multigrid for a displacement in 3D: levels from GAMG, and a cycle of our own on them."""
