"""Bulk data of Nastran. pyNastran is no choice, since it does not run with NumPy 2."""
