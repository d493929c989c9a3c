"""The rows at which a force is greatest or least so far."""

from collections.abc import Iterator, Mapping

import numpy as np

from rislab.system.ranks import Vector


def is_force(name: str) -> bool:
    return "force" in name.lower()


class Peaks[Row]:
    """It holds on to the row of each record until the caller takes it."""

    def __init__(self, probes: Mapping[str, Vector], latest: Row) -> None:
        """`probes` are those of all rows up to the `latest`."""
        self._records: dict[tuple[str, int], float] = {}
        self._held: dict[tuple[str, int], Row] = {}
        for name in filter(is_force, probes):
            for sign in (1, -1):
                self._records[name, sign] = np.fmax.reduce(
                    sign * probes[name][:-1], initial=-np.inf
                )
        self.note({name: values[-1] for name, values in probes.items()}, latest)

    def note(self, probes: Mapping[str, float], row: Row) -> None:
        self._latest = row
        for (name, sign), record in self._records.items():
            if sign * probes[name] > record:
                self._records[name, sign], self._held[name, sign] = sign * probes[name], row

    def take_passed(self) -> Iterator[Row]:
        """Those from which their force has turned back."""
        for key, row in list(self._held.items()):
            if row is not self._latest:
                yield self._held.pop(key)
