"""PETSc objects are destroyed in one order on all ranks, and never by the garbage collector."""

from contextlib import ExitStack
from typing import Any


def owned(stack: ExitStack, thing: Any) -> Any:
    """It lives until `stack` closes."""
    stack.callback(thing.destroy)
    return thing
