"""Readers for the files that users bring: load tables and meshes."""
