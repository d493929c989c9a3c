"""What a skip carries forward, as one vector: the unknowns, and then each history."""

from collections.abc import Mapping

import numpy as np

from rislab.system.model import OPTIONAL, Model
from rislab.system.ranks import Vector

UNKNOWNS = "x"


class Quantities:
    """They are measured in parts, each in its own unit.

    A state has two: its unknowns that can move only one way, and those that can reverse. Each
    history is one more, unless only an output shows it.
    """

    def __init__(self, model: Model) -> None:
        self._model, histories = model, model.history.initial
        lengths = [len(model.initial), *map(len, histories.values())]
        ends = zip([UNKNOWNS, *histories], np.cumsum(lengths).tolist(), lengths, strict=True)
        self._slices = {name: slice(end - length, end) for name, end, length in ends}
        self.unknowns, self.histories = self._slices[UNKNOWNS], slice(lengths[0], None)
        self.initial = self.joined({UNKNOWNS: model.initial, **histories})

        box = model.dissipation.initial.box
        self.is_one_way = np.zeros(len(self.initial), dtype=bool)
        self.is_one_way[self.unknowns] = np.isinf(box.up) != np.isinf(box.down)
        states = [
            e.ravel() for e in model.algebra.states or [np.flatnonzero(model.metric.measured)]
        ]
        self._states = [each[self.is_one_way[each] == kind] for kind in (1, 0) for each in states]
        self._histories = [self._slices[name] for name in histories if OPTIONAL not in name]
        kinds = np.repeat(range(3), [len(states), len(states), len(self._histories)])
        self.one_way_parts, self.reversing_parts, self.history_parts = np.equal.outer(
            range(3), kinds
        )

    def joined(self, named: Mapping[str, Vector]) -> Vector:
        """A history that a checkpoint lacks is NaN."""
        whole = np.full(max(each.stop for each in self._slices.values()), np.nan)
        for name, place in self._slices.items():
            whole[place] = named.get(name, np.nan)
        return whole

    def named(self, whole: Vector) -> dict[str, Vector]:
        return {name: whole[place] for name, place in self._slices.items()}

    def at(self, x: Vector) -> Vector:
        """With the histories of the last accepted point."""
        return self.joined({UNKNOWNS: x, **self._model.history.values()})

    def share_along(self, vector: Vector, direction: Vector, ranges: Vector) -> float:
        """By least squares over the parts that are not one-way, each in the unit of its range."""
        weights, both = self._model.metric.diagonal, np.array([vector, direction]) * direction
        own = [both[:, each] @ weights[each] for each in self._states]
        own += [both[:, each].sum(axis=1) for each in self._histories]
        counts = ~self.one_way_parts & (ranges > 0)
        along, whole = self._model.ranks.sum(*ranges[counts] ** -2.0 @ np.array(own)[counts])
        return float(along / whole) if whole else 0.0

    def sizes(self, *vectors: Vector) -> Vector:
        """A row for each, with an entry for each part: a state's norm, or a history's greatest."""
        weights = self._model.metric.diagonal
        own = [
            [weights[each] @ v[each] ** 2 for each in self._states]
            + [np.abs(v[each]).max(initial=0.0) for each in self._histories]
            for v in vectors
        ]
        shares = np.array(self._model.ranks.gather(own))
        return np.where(self.history_parts, shares.max(axis=0), np.sqrt(shares.sum(axis=0)))
