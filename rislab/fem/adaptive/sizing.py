"""From the cells that are too coarse to the size that is wanted everywhere."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from rislab.fem.meshes.refinement import SIZE_ROUNDING
from rislab.system.ranks import Ranks, Vector

_AIM = 2  # times as fine as the indicator asks, so that the new cells last
_FORESIGHT = 3  # halvings of a cell that one estimate decides, since a singularity gains less
# By dimension: by how many least cells the new ones reach beyond the need, and over how many of
# their own they then double in size.
_MARGIN, _GRADING = {2: 8, 3: 2}, {2: 3, 3: 2}


class Sizing:
    """A margin lets a front move on for some steps, and the grading resolves the field round it."""

    def __init__(
        self,
        comm: MPI.Comm,
        centres: Vector,
        sizes: Vector,
        excess: Vector,
        least: float,
        dimension: int,
    ) -> None:
        """For the cells that are too coarse, each by the `excess` of a second-order error."""
        coarseness = np.maximum(sizes / np.sqrt(_AIM * excess) / least, 1)
        levels = np.floor(dimension * np.log2(coarseness))
        centres, levels = (np.concatenate(comm.allgather(each)) for each in (centres, levels))
        self._seeds = [
            (least * 2 ** (level / dimension), KDTree(centres[levels == level]))
            for level in np.unique(levels)
        ]
        self._margin, self._grading = least * _MARGIN[dimension], _GRADING[dimension]

    def __call__(self, centres: Vector, sizes: Vector) -> Vector:
        wanted = np.full(len(sizes), np.inf)
        for size, seeds in self._seeds:
            beyond = seeds.query(centres)[0] - sizes - self._margin
            wanted = np.minimum(wanted, size + np.maximum(beyond, 0.0) / self._grading)
        return wanted


def sizes_for_error(
    ranks: Ranks, sizes: Vector, shares: Vector, least: float, dimension: int, order: int
) -> Vector:
    """The fewest cells whose `shares` of the allowed error meet the aim: all have an equal one.

    A cell's share falls with its size to that `order`. The sizes go by whole bisections.
    """
    finest = np.ceil(dimension * np.log2(np.maximum(sizes / least / SIZE_ROUNDING, 1.0)))
    with np.errstate(divide="ignore"):
        needs = np.log2(shares) * dimension / (order + dimension)
    worst = ranks.max(needs.max(initial=-np.inf))
    if worst == -np.inf:
        return sizes
    for trial in np.arange(0, _FORESIGHT * dimension + 0.1, 0.25):  # bisections of the worst cell
        splits = np.clip(np.ceil(needs - worst + trial), 0, finest)
        left = np.where(splits < finest, shares * 2 ** (-splits * order / dimension), 0.0)
        if ranks.sum(left.sum())[0] <= 1 / _AIM:
            break
    return np.maximum(sizes * 2 ** (-splits / dimension), least)
