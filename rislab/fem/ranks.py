"""All ranks of a communicator."""

from typing import Any

from mpi4py import MPI

import numpy as np

from rislab.errors import RislabError, SolveError
from rislab.system.ranks import Ranks


class MpiRanks(Ranks):
    """Each reduction carries a flag, so an error on one rank reaches all at no extra cost."""

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__()
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self._pending: Exception | None = None
        self._carrier = self

    def sum(self, *shares: Any) -> list[float]:
        if self.size == 1:
            return super().sum(*shares)
        self.work.reductions += 1
        values = np.array([*shares, self._carrier._pending is not None], dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, values)
        totals: list[float] = values.tolist()
        if totals.pop():
            self._raise_everywhere()
        return totals

    def gather[T](self, item: T) -> list[T]:
        return self.comm.allgather(item)

    def defer(self, error: Exception) -> None:
        if self.size == 1:
            raise error
        self._carrier._pending = self._carrier._pending or error

    def report_to(self, run: "MpiRanks") -> None:
        """What a problem's compiled parts defer must travel with the reductions of its run."""
        self._carrier = run

    def _raise_everywhere(self) -> None:
        own, self._carrier._pending = self._carrier._pending, None
        report: tuple[type[RislabError], str] | None = None
        if isinstance(own, RislabError):
            report = type(own), str(own)
        elif own is not None:
            report = SolveError, f"Rank {self.rank} failed with {type(own).__name__}: {own}"
        kind, message = next(each for each in self.gather(report) if each is not None)
        raise kind(message) from own
