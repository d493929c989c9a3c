"""Meshes from files, and their limits."""
