"""The times on which a run lands: the corners of its loads, and its end."""

import numpy as np

from rislab.system.constants import SAME_TIME, SLIVER
from rislab.system.ranks import Vector


def slack(size: float, stop: float) -> float:
    """A time this close to `stop` is on it, so that rounding leaves no sliver of a step."""
    return SLIVER * size + SAME_TIME / 10 * stop


def time_after(t: float, duration: float, stop: float) -> float:
    later = max(t + duration, float(np.nextafter(t, np.inf)))
    return stop if later >= stop - slack(duration, stop) else later


class Stops:
    def __init__(self, corners: Vector, t_end: float) -> None:
        """Corners that differ from the next by rounding count once."""
        times = np.append(corners[(corners > SAME_TIME * t_end) & (corners < t_end)], t_end)
        self._times = np.append(0.0, times[np.append(np.diff(times) > SAME_TIME * t_end, True)])

    def stage(self, t: float) -> tuple[int, float]:
        """The count of the interval between stops that goes on from `t`, and its duration."""
        k = min(int(self._times.searchsorted(t, side="right")), len(self._times) - 1)
        return k, float(self._times[k] - self._times[k - 1])

    def after(self, t: float) -> float:
        return float(self._times[self.stage(t)[0]])
