"""Matrices with blocks of more components than DOLFINx assembles. PETSc's take any number."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from rislab.fem.assembly.packing import Packer

WIDEST_BLOCK = 9


def assemble(matrix: Any, parts: list[tuple[fem.Form, Packer]]) -> None:
    """Into DOLFINx's `matrix`, through one of PETSc's in the same local numbering."""
    width, starts, columns = matrix.block_size[0], matrix.indptr, matrix.indices
    if not len(columns):
        return
    counts = [len(starts) - 1, matrix.index_map(1).size_local + matrix.index_map(1).num_ghosts]
    pattern = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType)
    comm, sizes = PETSc.COMM_SELF, [width * each for each in counts]
    twin = PETSc.Mat().createBAIJ(sizes, width, csr=pattern, comm=comm)
    maps = [PETSc.LGMap().create(np.arange(n, dtype=PETSc.IntType), width, comm) for n in counts]
    twin.setLGMap(*maps)
    for form, packer in parts:
        petsc.assemble_matrix(twin, form, coeffs=packer.pack())
    twin.assemble()
    # PETSc gives the first rows of all blocks of a node, then their second rows, and so on.
    lengths = np.diff(starts)
    firsts, lengths = np.repeat(starts[:-1], lengths), np.repeat(lengths, lengths)
    places = (np.arange(len(columns)) + (width - 1) * firsts)[:, None]
    rows = twin.getValuesCSR()[2].reshape(-1, width)
    matrix.data[:] = rows[places + np.arange(width) * lengths[:, None]].ravel()
    for each in (twin, *maps):
        each.destroy()
