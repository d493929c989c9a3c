"""Load histories."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rislab.errors import InputError
from rislab.input.tables.table import read_table
from rislab.input.tables.tidying import corners_of, thinned

_LONG_LOG = 10_000  # rows
type _ByTable = dict[LoadHistory, float]
_continuing: ContextVar[tuple[_ByTable, _ByTable] | None] = ContextVar("continuing", default=None)


@contextmanager
def continued(periods: _ByTable) -> Iterator[_ByTable]:
    """Meanwhile these histories repeat beyond their end. Gives the last time asked of any."""
    asked: _ByTable = {}
    token = _continuing.set((periods, asked))
    try:
        yield asked
    finally:
        _continuing.reset(token)


class LoadHistory:
    """The piecewise linear function of t through the points `(corners, values)`.

    A time that comes twice is a step in the load. At that very time it has the first value.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        try:
            self.corners, self.values = np.array([times, values], dtype=float)
            usable = self.corners.ndim == 1 and len(self.corners) >= 2
        except (TypeError, ValueError):
            usable = False
        if not usable or not np.all(np.isfinite([self.corners, self.values])):
            raise InputError(
                "The load history is not usable. Give two or more finite times, and as many values."
            )
        times = self.corners
        if (
            np.any(times[1:] < times[:-1])
            or np.any(times[2:] == times[:-2])
            or times[0] == times[-1]
        ):
            raise InputError(
                "The times of the load history do not increase. Sort them, and give a time twice "
                "only for a step in the load."
            )

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        columns: Sequence[int | str | None] | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        equal_times: str | None = None,
        shift: bool = False,
        thin: float | None = None,
    ) -> Self:
        """Read a table of time and value, from text or from an `.xlsx` workbook.

        Where the file leaves doubt, `columns` picks the two by heading or by index from 0,
        `decimal` is "." or ",", `sheet` is a name, and `equal_times` is "merge" or "step". `shift`
        counts time from the first row. `thin` drops rows as far as the load stays that near to all.
        With `columns=(None, value)`, the time of a row is its number, from 0.
        """
        if thin is not None and not (isinstance(thin, int | float) and 0 <= thin < math.inf):
            raise InputError(f"thin is {thin!r}. Give a tolerance, in the unit of the values.")
        try:
            times, values = corners_of(read_table(Path(path), columns, decimal, sheet), equal_times)
            if thin is not None:
                times, values = thinned(times, values, thin)
        except MemoryError:
            raise InputError(
                f"There is not enough memory to read {path}: a table takes up to ten times its "
                "size. Save fewer rows or columns, or ask for more memory."
            ) from None
        if len(times) > _LONG_LOG:
            warnings.warn(
                f"{path} gives {len(times):,} corners, and a run takes a step for each. Give "
                "thin=, a tolerance in the unit of the values that is above their noise.",
                stacklevel=2,
            )
        return cls(times - times[0] if shift else times, values)

    @property
    def _is_continuous(self) -> bool:
        return bool(np.all(self.corners[1:] > self.corners[:-1]))

    def __call__(self, t: float) -> float:
        first, last = self.corners[0], self.corners[-1]
        rounding = 1e-12 * (last - first)
        if continuing := _continuing.get():
            periods, asked = continuing
            asked[self] = t
            if t > last + rounding and self in periods:
                t = max(last - (last - t) % periods[self], first)
        if not first - rounding <= t <= last + rounding:
            raise InputError(
                f"The load history covers t = {first:g} to {last:g}, and the run needs t = {t:g}. "
                "Extend the table to cover 0 to t_end, or "
                + ("read it with shift=True." if t < first else "give a period that it covers.")
            )
        after = min(int(np.searchsorted(self.corners, t)), len(self.corners) - 1)
        near = slice(max(after - 1, 0), after + 1)
        return float(np.interp(t, self.corners[near], self.values[near]))

    def __repr__(self) -> str:
        return (
            f"<LoadHistory: {len(self.corners):,} corners from t = {self.corners[0]:g} to "
            f"{self.corners[-1]:g}; values from {self.values.min():g} to {self.values.max():g}>"
        )
