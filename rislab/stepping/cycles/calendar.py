"""The model knows one period. This turns its times into those of the run, and back."""

import math

import numpy as np

from rislab.stepping.settings import Settings
from rislab.stepping.stops import Stops
from rislab.system.constants import ROUNDING
from rislab.system.ranks import Vector


class Calendar:
    """A cycle goes by the count of those before it. Its end belongs to it, and its start not."""

    def __init__(self, settings: Settings, corners: Vector) -> None:
        self.period, self._t_end = settings.span, settings.t_end
        self.corners = np.append(corners[(corners > 0) & (corners < self.period)], self.period)
        self.last, self._end = self.place(self._t_end)
        self._frames = [self.place(t) for t in settings.frame_times if t > 0]
        last_whole = self.last - (self._end < self.period)
        self._wanted = np.unique([*(cycle for cycle, _ in self._frames), last_whole, self.last])

    def place(self, t: float) -> tuple[int, float]:
        """The cycle, and the time within it. That is on a corner if it is but for rounding."""
        cycle = math.ceil(t / self.period * (1 - ROUNDING)) - 1
        within = t - cycle * self.period
        nearest = float(self.corners[np.abs(self.corners - within).argmin()])
        return cycle, nearest if abs(nearest - within) <= 2 * ROUNDING * t else within

    def time(self, cycle: int, within: float) -> float:
        if (cycle, within) == (self.last, self._end):
            return self._t_end
        end = (cycle + 1) * self.period
        return end if within == self.period else min(cycle * self.period + within, end)

    def stops(self, cycle: int) -> Stops:
        frames = [within for each, within in self._frames if each == cycle]
        end = self._end if cycle == self.last else self.period
        return Stops(np.union1d(self.corners, frames), end)

    def room(self, cycle: int) -> int:
        """From this one to the next that must be resolved, for a frame or as one of the last."""
        return int(self._wanted[self._wanted.searchsorted(cycle)]) - cycle
