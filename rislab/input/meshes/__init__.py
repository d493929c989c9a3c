"""Mesh files, read into plain arrays and checked."""
