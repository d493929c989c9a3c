"""SNES, its linear solvers, and the equilibrium of the equilibrium fields."""
