"""Cracks on a mesh: one to start from, and whether the cells resolve them."""
