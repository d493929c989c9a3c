"""Solve rate-independent systems, `0 ∈ ∂R(z') + D_z I(t, z)`, through their jumps.

Importing this package loads no MPI. Finite element problems are in `rislab.fem`.
"""

from rislab.api import iterate, load, solve, solve_nested
from rislab.arrays.problem import ArrayProblem
from rislab.errors import (
    InputError,
    Interrupted,
    OutputError,
    RislabError,
    SetupError,
    SolveError,
)
from rislab.output.solution import Solution
from rislab.system.curve import Step
from rislab.system.dissipation import L1, Norm, Projection
from rislab.system.loads import LoadHistory
from rislab.version import __version__

__all__ = [
    "L1",
    "ArrayProblem",
    "InputError",
    "Interrupted",
    "LoadHistory",
    "Norm",
    "OutputError",
    "Projection",
    "RislabError",
    "SetupError",
    "Solution",
    "SolveError",
    "Step",
    "__version__",
    "iterate",
    "load",
    "solve",
    "solve_nested",
]
