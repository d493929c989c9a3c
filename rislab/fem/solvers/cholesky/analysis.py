"""The order of elimination and the fronts of one rank, from the sparsity alone.

A rank has its interior unknowns, and after them the whole interface: the unknowns of any rank that
are coupled to a higher one. No two interiors touch, so each rank eliminates its own.
"""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from rislab.fem.owning import owned
from rislab.fem.solvers.kernel import Kernel
from rislab.fem.solvers.options import ORDERING
from rislab.system.ranks import Indices


class Analysis(NamedTuple):
    places: Indices  # of the owned unknowns, in the order of elimination
    tables: dict[str, NDArray[Any]]  # as `Fronts` has them, in fronts.h
    stack_size: int


def analyse(matrix: Any, kernel: Kernel) -> Analysis:
    """The `matrix` is PETSc's, with a symmetric pattern and the whole diagonal."""
    starts, columns, _ = matrix.getValuesCSR()
    first, last = matrix.getOwnershipRange()
    rows = np.repeat(np.arange(last - first, dtype=np.int32), np.diff(starts))
    own_interface = np.unique(rows[columns >= last])
    interface = np.concatenate(matrix.comm.tompi4py().allgather(own_interface + first))
    interior = np.setdiff1d(np.arange(last - first), own_interface, assume_unique=True)
    count, size = len(interior), len(interior) + len(interface)

    place = np.full(matrix.getSize()[0], -1, dtype=np.int32)
    place[interior[_dissected(matrix, interior)] + first] = np.arange(count)
    place[interface] = np.arange(count, size)
    # By symmetry, an owned row is a column of the lower triangle.
    sources = np.flatnonzero(place[columns] >= place[rows + first]).astype(np.int32)
    lower = sparse.coo_array(
        (sources, (place[columns[sources]], place[rows[sources] + first])), (size, size)
    )
    renumbered, parent, counts = _tree(lower, count, kernel)
    lower.coords = tuple(renumbered[each] for each in lower.coords)
    return Analysis(renumbered[place[first:last]], *_fronts(lower, parent, counts, kernel))


def _dissected(matrix: Any, interior: Indices) -> Indices:
    if not len(interior):
        return interior
    with ExitStack() as stack:
        block = owned(stack, matrix.getDiagonalBlock())
        if len(interior) < block.getSize()[0]:
            chosen = PETSc.IS().createGeneral(interior.astype(PETSc.IntType), PETSc.COMM_SELF)
            block = owned(stack, block.createSubMatrix(owned(stack, chosen), chosen))
        order, _ = (owned(stack, each) for each in block.getOrdering(ORDERING))
        return np.array(order.indices)


def _tree(lower: Any, count: int, kernel: Kernel) -> tuple[Indices, Indices, Indices]:
    """New numbers in postorder. In those, each interior column's parent and entries in L."""
    size, by_rows = lower.shape[0], lower.tocsr()
    parent, counts, spare = np.empty((3, size), dtype=np.int32)
    kernel.call("find_tree", size, by_rows.indptr, by_rows.indices, parent, counts, spare)
    numbers, within = np.arange(size, dtype=np.int32), np.where(parent < count, parent, -1)
    kernel.call("find_postorder", count, within, numbers, spare)
    order = np.argsort(numbers[:count])
    return numbers, np.where(parent < 0, -1, numbers[parent])[order], counts[order]


def _fronts(
    lower: Any, parent: Indices, counts: Indices, kernel: Kernel
) -> tuple[dict[str, NDArray[Any]], int]:
    """And the most entries that wait for their parents at one time."""
    size, first = lower.shape[0], np.empty(len(parent) + 2, dtype=np.int32)
    count = kernel.call("find_fronts", len(parent), parent, counts, first) + 1
    first = first[: count + 1]
    first[-1], widths = size, np.diff(first[:-1], append=size)
    front_of, ends = np.repeat(np.arange(count, dtype=np.int32), widths), first[1:-1] - 1
    below = np.append(counts[ends] - 1, 0).astype(np.int64)
    above = np.full(count, -1, dtype=np.int32)
    above[:-1] = np.where(below[:-1] > 0, front_of[parent[ends]], -1)
    heights, has_parent = widths + below, above >= 0

    row_start, by_rows, by_columns = _starts(heights), lower.tocsr(), lower.tocsc()
    rows, pattern = np.empty(row_start[-1], dtype=np.int32), (by_rows.indptr, by_rows.indices)
    kernel.call("find_rows", size, *pattern, front_of, above, row_start.copy(), rows)
    owners = np.repeat(np.arange(count), heights)
    keys = owners * size + rows

    def places(fronts: NDArray[Any], wanted: NDArray[Any]) -> Indices:
        return np.searchsorted(keys, fronts.astype(np.int64) * size + wanted) - row_start[fronts]

    columns = np.repeat(np.arange(size), np.diff(by_columns.indptr))
    fronts = front_of[columns]
    targets = places(fronts, by_columns.indices) + (columns - first[fronts]) * heights[fronts]
    tables = {
        "first": first,
        "children": np.bincount(above[has_parent], minlength=count).astype(np.int32),
        "row_start": row_start,
        "panel_start": _starts((heights + below + 1) * widths // 2),
        "entry_start": by_columns.indptr[first].astype(np.int64),
        "rows": rows,
        "in_parent": places(above[owners], rows).astype(np.int32),
        "sources": by_columns.data,
        "targets": targets.astype(np.int32),
    }
    left = below * (below + 1) // 2
    taken = np.bincount(above[has_parent], left[has_parent], count)
    return tables, int(np.cumsum(left - taken).max())


def _starts(sizes: NDArray[Any]) -> Indices:
    return np.append(0, np.cumsum(sizes, dtype=np.int64))
