"""How the quantities go on from cycle to cycle, and how far a skip has strayed from that.

A skip follows the two-step rule of Adams and Bashforth, and the trapezoidal rule checks it.
"""

from typing import NamedTuple

import numpy as np

from rislab.stepping.cycles.quantities import Quantities
from rislab.system.model import OF
from rislab.system.ranks import Mask, Vector


class Trend(NamedTuple):
    start: Vector  # of the cycle under way
    rate: Vector  # the change in the last resolved cycle; just after a skip, in one before it
    slope: Vector  # of that rate, for each cycle
    drift: Vector  # the share of its move that a one-way unknown would not make up by itself

    @classmethod
    def unknown(cls, start: Vector) -> "Trend":
        return cls(start, *np.zeros((3, len(start))))

    @classmethod
    def read(cls, parts: Quantities, stored: dict[str, Vector]) -> "Trend":
        def of(prefix: str) -> dict[str, Vector]:
            return {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}

        return cls(*(parts.joined(of(role + OF)) for role in cls._fields))

    def stored(self, parts: Quantities) -> dict[str, Vector]:
        return {
            role + OF + name: values
            for role, whole in self._asdict().items()
            for name, values in parts.named(whole).items()
        }

    def after(self, end: Vector, cycles: int) -> "Trend":
        """The cycle under way, which ends so many `cycles` after that of the last rate."""
        rate = end - self.start
        return self._replace(start=end, rate=rate, slope=(rate - self.rate) / cycles)

    def change(self, count: int) -> Vector:
        """Over so many cycles."""
        return count * like(self.rate, self.rate + (count + 1) / 2 * self.slope)

    def defect(self, later: "Trend", cycles: int) -> Vector:
        """The change up to a `later` trend, beyond what the rates at both ends account for."""
        return later.start - self.start - summed(self.rate, later.rate, cycles)

    def drift_shown(self, landed: Vector, later: "Trend", count: int, hidden: int) -> Vector:
        """By a skip of `count` cycles, and the `hidden` ones from where it has `landed`."""
        made_up = np.abs(later.start - landed) - hidden * np.abs(later.rate)
        # One that has only begun to move shows what it is by making up anything at all.
        least = np.maximum(count * np.minimum(*np.abs([self.rate, later.rate])), np.abs(later.rate))
        return np.where(least > 0, np.clip(1 - made_up / least, 0.0, 1.0), self.drift)

    def withheld(self, change: Vector, is_one_way: Mask) -> Vector:
        """What goes too far one way can never come back, so it is left to follow the others."""
        return np.where(is_one_way, (1 - self.drift) * change, 0.0)


def like(known: Vector, guess: Vector) -> Vector:
    """With the `known` sign, so that no sum falls, and no further from it than zero is."""
    return np.clip(guess, np.minimum(2 * known, 0.0), np.maximum(2 * known, 0.0))


def summed(before: Vector, last: Vector, cycles: int) -> Vector:
    """Over so many `cycles`, from the rate of the cycle `before` them and that of the `last`."""
    return cycles * before + (cycles + 1) / 2 * (last - before)
