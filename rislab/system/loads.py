"""Load histories."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rislab.errors import InputError
from rislab.input.load_table import read_table


class LoadHistory:
    """The piecewise linear function of t through the points `(corners, values)`."""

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
        if not np.all(np.diff(self.corners) > 0):
            raise InputError("The times of the load history do not increase. Sort them.")

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        columns: Sequence[int | str] | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Read a text table of time and value.

        Where the file leaves doubt, `columns` picks the two by heading or by index from 0, and
        `decimal` is "." or ",".
        """
        return cls(*read_table(Path(path), columns, decimal))

    def __call__(self, t: float) -> float:
        first, last = self.corners[0], self.corners[-1]
        rounding = 1e-12 * (last - first)
        if not first - rounding <= t <= last + rounding:
            raise InputError(
                f"The load history covers t = {first:g} to {last:g}, and the run needs t = {t:g}. "
                "Extend the table to cover 0 to t_end."
            )
        return float(np.interp(t, self.corners, self.values))
