"""What no shorter step takes out of a reading: the solver's tolerance, rounding, and stairs."""

from functools import cached_property

import numpy as np

from rislab.stepping.chord import Chord
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector


def shaken(model: Model, x: Vector, unsettled: Vector | float = 0.0) -> Vector:
    """Moved at random by as much as the solves may have left open in each field."""
    error = c.TOLERANCE * np.abs(x - model.initial) + unsettled
    for block in model.algebra.blocks:
        error[block] = model.ranks.max(float(error[block].max(initial=0.0)))
    return model.dissipation.initial.box.clip(x + error * model.algebra.noise)


class Noise:
    """Along one chord. It needs no equilibrium."""

    def __init__(self, model: Model, chord: Chord) -> None:
        self._model, self._chord = model, chord

    def of_reading(self, index: int, allowed: float) -> float:
        """`index` 0 is the energy. A stair that is well within `allowed` does not count."""
        middle = self._chord.points[0.5]
        shaken = self._read(index, middle.t, self._shaken) - self._chord[0.5].readings[index]
        return float(
            np.nan_to_num(c.ROUNDING_MARGIN * abs(shaken) + 2 * self._stair(index, allowed))
        )

    def _point(self, t: float, x: Vector) -> Point:
        return Point.of(t, self._model.energy.reach(t, x, reduction=1.0), self._model.ranks)

    def _read(self, index: int, t: float, x: Vector) -> float:
        if index == 0:
            return self._point(t, x).energy
        return list(self._model.probe(Point(t, x, np.nan, x)).values())[index - 1]

    @cached_property
    def _shaken(self) -> Vector:
        model, x, unit = self._model, self._chord.points[0.5].x, self._chord.solver.tangent.unit
        # A global unknown that stays at zero is solved with the fields, and is no more exact.
        is_field = ~model.metric.measured
        greatest = model.ranks.max(np.abs((x - model.initial) / unit)[is_field].max(initial=0.0))
        shared = c.TOLERANCE * greatest * unit * model.algebra.is_global
        return shaken(model, x, shared + c.NODE_REDUCTION * np.abs(x - self._chord.place(0.5)[1]))

    def _stair(self, index: int, allowed: float) -> float:
        """The bend that is left when the step is halved towards the greater one, over and over."""
        chord, shares = self._chord, np.array([0.0, 0.5, 1.0])
        values = np.array([self._read(index, *chord.place(share)) for share in shares])
        for _ in range(c.MAX_HALVINGS):
            quarters = (shares[:-1] + shares[1:]) / 2
            inner = np.array([self._read(index, *chord.place(share)) for share in quarters])
            bends = np.abs(values[:-1] - 2 * inner + values[1:])
            if not bends[k := bends.argmax()] > allowed / 2:
                return 0.0
            shares = np.array([shares[k], quarters[k], shares[k + 1]])
            values = np.array([values[k], inner[k], values[k + 1]])
        # A step in a load is no noise, and is to be located.
        is_load_step = self._force_change(*shares[::2]) > c.MODEL_MISFIT * self._force_change(
            0.0, 1.0
        )
        return 0.0 if is_load_step else float(bends[k])

    def _force_change(self, *shares: float) -> float:
        x = self._chord.segment.start.x
        before, after = (self._point(self._chord.place(each)[0], x).gradient for each in shares)
        return self._chord.solver.tangent.size(after - before)
