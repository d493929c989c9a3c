"""The notched square on uniform cells."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from rislab.errors import InputError
from rislab.fem import Domain
from rislab.fem.meshes.distributing import distribute
from rislab.fem.meshes.memory import check_size
from rislab.input.meshes.cleaning import clean
from rislab.input.meshes.groups import Group, Named
from rislab.input.meshes.raw_mesh import Block, RawMesh

COARSE_CELLS = 16  # a side, where the mesh follows the crack


def slit_square(cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Triangles, with a slit from (0, ½) to (½, ½), and the groups bottom, top and sides."""
    if cells % 2:
        raise InputError(f"The notch does not fit {cells} cells a side. Give an even number.")
    check_size(3 * (cells + 1) ** 2, 2, comm)
    return distribute(lambda: clean(_raw(cells), Path("the notched square")), comm)


def _raw(cells: int) -> RawMesh:
    half, line = cells // 2, np.linspace(0, 1, cells + 1)
    points = np.stack(np.meshgrid(line, line, [0.0]), axis=-1).reshape(-1, 3)
    grid = np.arange(len(points)).reshape(cells + 1, cells + 1)
    below, above = grid[: half + 1], grid[half:].copy()
    points = np.vstack([points, points[above[0, :half]]])
    above[0, :half] = grid.size + np.arange(half)

    # The halves mirror each other, so that the mesh does not steer a crack off the ligament.
    triangles = [
        np.stack([part[:-1, :-1], corner, part[1:, 1:]], axis=-1).reshape(-1, 3)
        for part in (above, below[::-1])
        for corner in (part[:-1, 1:], part[1:, :-1])
    ]
    blocks, names = [Block("triangle", np.vstack(triangles), ())], {}
    sides = [part[:, end] for part in (below, above) for end in (0, -1)]
    boundaries = {"bottom": [grid[0]], "top": [grid[-1]], "sides": sides}
    for number, (name, chains) in enumerate(boundaries.items(), start=1):
        edges = np.vstack([np.column_stack([chain[:-1], chain[1:]]) for chain in chains])
        blocks.append(Block("interval", edges, (Group(number),)))
        names[name] = [Named(1, number)]
    return RawMesh(np.arange(len(points)), points, blocks, names)


def away_from_the_edges(x: np.ndarray) -> np.ndarray:
    """A weight for J: 1 in the middle of the unit square, and 0 on its edges."""
    return np.clip(5 * np.minimum(x[:2], 1 - x[:2]).min(axis=0), 0, 1)
