"""Pseudo-random numbers that belong to an unknown, whichever rank owns it."""

import numpy as np
from numpy.typing import NDArray

from rislab.system.ranks import Vector


def scrambled(keys: NDArray[np.integer]) -> NDArray[np.uint64]:
    """Checkpoints store sums of these, so they must not change."""
    bits = keys.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xD1342543DE82EF95):
        bits = bits * np.uint64(multiplier)
        bits ^= bits >> np.uint64(31)
    return bits


def noise(keys: NDArray[np.integer]) -> Vector:
    """Uniform between 0 and 1."""
    return scrambled(keys) / 2.0**64
