"""The errors rislab raises. Each message names a cause and a remedy."""

from typing import Any


class RislabError(Exception):
    """Base of all errors. If a run was under way, `solution` is the `Solution` so far."""

    solution: Any = None


class InputError(RislabError, ValueError):
    """The problem, a setting or an input file is not usable."""


class SolveError(RislabError, RuntimeError):
    """The run cannot go on."""


class OutputError(RislabError, OSError):
    """The results cannot be written."""


class SetupError(RislabError, ImportError):
    """The installation or the MPI launcher is not usable."""


class Interrupted(RislabError):
    """A signal stopped the run, after a checkpoint."""

    signal: int = 0


NOT_FINITE = (
    "the energy or its gradient is not finite. Check logarithms, roots and divisions in it, "
    "and keep the state in their range with bounds. A yield surface must keep an inside"
)


class StepFailure(Exception):
    """One attempt failed, on all ranks alike. A shorter step may succeed."""
