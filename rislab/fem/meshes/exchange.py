"""Rows of a table that is spread over the ranks."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from rislab.system.ranks import Indices


def fetch(comm: MPI.Comm, rows: NDArray[Any], wanted: Indices) -> NDArray[Any]:
    """`rows` is this rank's share of the table, which goes on from that of the rank before."""
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    order = np.argsort(wanted)
    asked = comm.alltoall(np.split(wanted[order], np.searchsorted(wanted[order], starts[1:-1])))
    found = np.empty((len(wanted), *rows.shape[1:]), dtype=rows.dtype)
    found[order] = np.concatenate(comm.alltoall([rows[each - starts[comm.rank]] for each in asked]))
    return found


def are_distinct(comm: MPI.Comm, numbers: Indices) -> bool:
    """Over all ranks."""
    shares = [numbers[numbers % comm.size == rank] for rank in range(comm.size)]
    received = np.concatenate(comm.alltoall(shares))
    return not comm.allreduce(len(received) - len(np.unique(received)))
