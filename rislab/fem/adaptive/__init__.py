"""A mesh that follows the state: marking, sizing, and carrying a run from mesh to mesh."""
