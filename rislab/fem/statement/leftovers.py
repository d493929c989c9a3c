"""What runs have left in the user's functions, so that no problem starts from it unawares."""

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem

from rislab import errors
from rislab.system.ranks import Vector

_MARK = "_left_by_rislab"


def note(states: Sequence[fem.Function], run: object, starts: Sequence[Vector]) -> None:
    """It does not communicate, since the run may have failed on this rank alone."""
    for state, start in zip(states, starts, strict=False):
        setattr(state, _MARK, (run, state.x.array.copy(), not np.array_equal(state.x.array, start)))


def forget(state: fem.Function) -> None:
    vars(state).pop(_MARK, None)


def warn_of(states: Sequence[fem.Function], own: object = None) -> None:
    """Once, if one holds the end of a run that has moved it, and is not the caller's `own`."""
    comm = states[0].function_space.mesh.comm
    for state in states:
        run, end, has_moved = getattr(state, _MARK, (own, np.empty(0), False))
        holds = run is not own and np.array_equal(state.x.array, end)
        everywhere, moved = zip(*comm.allgather((holds, has_moved)), strict=True)
        if not (all(everywhere) and any(moved)):
            continue
        for each in states:
            forget(each)
        warnings.warn(
            "The state still holds the end of an earlier run, and this problem starts from there. "
            "To start afresh, make its functions anew or reset them, as in z.x.array[:] = 0.",
            skip_file_prefixes=(str(Path(errors.__file__).parent) + "/", contextlib.__file__[:-3]),
        )
