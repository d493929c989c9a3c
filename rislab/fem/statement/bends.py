"""What a history misses, since it takes its source and its parameters as straight within a step."""

from collections.abc import Sequence

import numpy as np

from rislab.system.model import Bend
from rislab.system.ranks import Ranks, Vector
from rislab.system.stable_sets import lengths


def bend_of(readings: Sequence[tuple[Vector, Vector]], ranks: Ranks) -> Bend:
    """From the source and the parameters at a step's start, middle and end."""
    sources, parameters = (np.array(each) for each in zip(*readings, strict=True))
    change, bulge = sources[2] - sources[0], _bulge(sources)
    with np.errstate(all="ignore"):
        turns = 0.5 + np.einsum("ni,ni->n", change, bulge) / (8 * lengths(bulge) ** 2)
    turns = np.where((turns > 0) & (turns < 1), turns, 0.5)[:, None]
    there = turns * change + 4 * turns * (1 - turns) * bulge
    detours = lengths(there) + lengths(change - there) - lengths(change)
    worst = (detours.max(), turns[detours.argmax(), 0]) if len(detours) else (0.0, 0.5)
    # By Simpson's rule, a parameter's mean over the step is off by two thirds of its bulge.
    drifts = (2 / 3 * np.abs(_bulge(parameters)) * lengths(change)[:, None]).max(axis=0, initial=0)
    sizes = np.abs(sources).max(initial=0.0), np.abs(parameters).max(axis=(0, 1), initial=0.0)
    worsts, all_drifts, *all_sizes = zip(*ranks.gather((worst, drifts, *sizes)), strict=True)
    (detour, turn), (size, scales) = max(worsts), (np.max(each, axis=0) for each in all_sizes)
    if not size:
        return Bend()
    drift = (np.max(all_drifts, axis=0) / np.where(scales > 0, scales, 1.0)).max(initial=0.0)
    return Bend(float(detour / size), float(turn), float(drift / size))


def _bulge(values: Vector) -> Vector:
    return values[1] - (values[0] + values[2]) / 2
