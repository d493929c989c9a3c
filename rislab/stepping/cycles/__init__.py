"""Loads that repeat: some cycles are resolved, and the run is carried over the others."""
