"""From the rows of a log to the corners of a load."""

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.input.tables.table import Log

type Vector = NDArray[np.float64]

_CHOOSY_ROUNDS = 30


def corners_of(log: Log, equal_times: str | None) -> tuple[Vector, Vector]:
    """A row that repeats the last counts once."""
    if equal_times not in (None, "merge", "step"):
        raise InputError(f'equal_times is {equal_times!r}. Give "merge" or "step".')
    times, values = log.times, log.values
    falls, stays = times[1:] < times[:-1], times[1:] == times[:-1]
    differs = stays & (values[1:] != values[:-1])
    for k in np.flatnonzero(falls if equal_times else falls | differs)[:1].tolist():
        remedy = (
            "Let the times increase, and keep one test in a table"
            if falls[k]
            else 'Give equal_times="merge" for the mean of such rows, or equal_times="step" for a '
            "step in the load"
        )
        raise log.refusal(
            k + 1, f"the time {times[k + 1]:g} does not come after {times[k]:g}. {remedy}"
        )
    firsts = np.flatnonzero(np.append(True, ~stays))
    if len(firsts) < 2:
        raise log.refusal(0, "this is the only row of data. Give two or more")
    lasts = np.append(firsts[1:], len(times)) - 1
    if equal_times == "merge":
        counts = lasts - firsts + 1
        return times[firsts], np.add.reduceat(values / np.repeat(counts, counts), firsts)
    kept = np.union1d(firsts, lasts[values[lasts] != values[firsts]])
    return times[kept], values[kept]


def thinned(times: Vector, values: Vector, tolerance: float) -> tuple[Vector, Vector]:
    """Few rows, whose lines pass within `tolerance` of all. Steps and greater reversals stay."""
    kept = np.zeros(len(times), dtype=bool)
    steps = np.flatnonzero(np.diff(times) == 0)
    kept[[0, -1]] = kept[steps] = kept[steps + 1] = kept[_reversals(values, tolerance)] = True
    # Douglas and Peucker's method, on all pieces at once. It halves where it would crawl.
    for rounds in range(len(times)):
        ends = np.flatnonzero(kept)
        piece = np.minimum(np.cumsum(kept), len(ends) - 1) - 1
        left, right = ends[piece], ends[piece + 1]
        shares = (times - times[left]) / np.where(kept, 1.0, times[right] - times[left])
        gaps = np.abs(values - values[left] - shares * (values[right] - values[left])) * ~kept
        worst = np.maximum.reduceat(gaps, ends[:-1])[piece]
        if worst.max() <= tolerance:
            break
        chosen = np.flatnonzero((gaps == worst) & (worst > tolerance))
        chosen = chosen[np.unique(piece[chosen], return_index=True)[1]]
        kept[chosen if rounds < _CHOOSY_ROUNDS else (left + right)[chosen] // 2] = True
    return times[kept], values[kept]


def _reversals(values: Vector, tolerance: float) -> list[int]:
    """The peaks and troughs from which the value goes back by more than `tolerance`."""
    found, numbers = [], memoryview(np.ascontiguousarray(values))  # floats, one at a time
    high = low = heading = 0
    for k, value in enumerate(numbers):
        high, low = k if value > numbers[high] else high, k if value < numbers[low] else low
        if heading >= 0 and numbers[high] - value > tolerance:
            found.append(high)
            heading, low = -1, k
        elif heading <= 0 and value - numbers[low] > tolerance:
            found.append(low)
            heading, high = 1, k
    return found
