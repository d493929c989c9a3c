"""The residuals I1 and I2 of a step, by adaptive composite Simpson quadrature."""

from typing import NamedTuple

import numpy as np

from rislab.stepping.attempts import Residuals
from rislab.stepping.chord import Chord
from rislab.system import constants as c
from rislab.system.ranks import Vector
from rislab.system.spacing import Spacing

_I1, _I2, _POWER, _DISSIPATION, _DISTANCE = range(5)
_SPANS_PER_REDUCTION = 4


class _Panel(NamedTuple):
    left: float
    right: float
    value: Vector
    error: Vector


def integrate(chord: Chord, spacing: Spacing, tol: float | None) -> Residuals:
    """Until the verdict on `tol` is safe. Without one, until they are accurate; at ∞, not even."""
    return _Quadrature(chord, tol).run(spacing)


class _Quadrature:
    def __init__(self, chord: Chord, tol: float | None) -> None:
        self._chord, self._segment = chord, chord.segment
        self._decides, self._tol = tol is not None, tol or 1.0
        self._panels: list[_Panel] = []

    def run(self, spacing: Spacing) -> Residuals:
        start, end = self._segment.start.t, self._segment.end.t
        if end - start <= 2 * spacing.between(start, end) and self._one_panel_suffices():
            return self._result()
        # Loads mostly grow, so a step that is too long shows it first at its end.
        spans = spacing.spans(start, end)
        while spans and not self._surely_fails():
            self._split(spans[-_SPANS_PER_REDUCTION:])
            del spans[-_SPANS_PER_REDUCTION:]
        for _ in range(c.MAX_SPLITS if self._decides else c.MAX_SPLITS_UNJUDGED):
            index = None if self._surely_fails() else self._panel_to_split()
            if index is None:
                return self._result()
            self._split([self._panels.pop(index)[:2]])
        return self._result(is_safe=not self._decides)

    def _density(self, share: float) -> Vector:
        return np.array(self._chord[share][:5])

    def _simpson(self, left: float, right: float) -> Vector:
        f = self._density
        return (right - left) / 6 * (f(left) + 4 * f((left + right) / 2) + f(right))

    def _one_panel_suffices(self) -> bool:
        """Whether the integrands are straight lines, as they are in the paper's slip steps."""
        self._chord.sample([0.0, 0.5, 1.0])
        value = self._simpson(0.0, 1.0)
        error = np.abs(value - (self._density(0.0) + self._density(1.0)) / 2)
        size = self._ratio(value)
        # Three zeros are no evidence, and nor are three samples of rounding noise.
        if size > c.NEGLIGIBLE * self._decides and self._ratio(error) <= c.QUADRATURE_ERROR * size:
            self._panels = [_Panel(0.0, 1.0, value, error)]
            if self._surely_fails() or self._panel_to_split() is None:
                return True
        self._panels = []
        return False

    def _split(self, spans: list[tuple[float, float]]) -> None:
        """Add two panels for each span."""
        halves = [half for a, b in spans for half in ((a, (a + b) / 2), ((a + b) / 2, b))]
        self._chord.sample([0.0, *(share for a, b in halves for share in (a, (a + b) / 2, b))])
        for left, right in spans:
            middle = (left + right) / 2
            first, second = self._simpson(left, middle), self._simpson(middle, right)
            # No division by 15: the distance has kinks, where Simpson's rule loses its order.
            error = np.abs(first + second - self._simpson(left, right)) / 2
            self._panels += _Panel(left, middle, first, error), _Panel(middle, right, second, error)

    def _totals(self) -> tuple[Vector, Vector]:
        value, error = sum((np.array(panel[2:]) for panel in self._panels), np.zeros((2, 5)))
        return value, error

    def _ratio(self, sums: Vector) -> float:
        return float(max(sums[_I1], sums[_I2])) / self._tol

    def _surely_fails(self) -> bool:
        return self._decides and self._ratio(np.subtract(*self._totals())) >= 1

    def _panel_to_split(self) -> int | None:
        (value, error), segment, energy = self._totals(), self._segment, self._chord.solver.energy
        errors = np.array([panel.error for panel in self._panels])
        noise = c.TOLERANCE * (abs(value[_POWER]) + abs(segment.dissipated))
        negligible = c.NEGLIGIBLE if self._decides else noise
        share = c.COSTLY_QUADRATURE_ERROR if energy.has_equilibrium_fields else c.QUADRATURE_ERROR
        wanted = max(share * self._ratio(value), negligible)
        for entry in (_I1, _I2):
            undecided = self._decides and value[entry] + error[entry] >= self._tol
            if error[entry] / self._tol > (negligible if undecided else wanted):
                return int(errors[:, entry].argmax())

        if segment.duration > 0 or not self._decides or energy.remembers:
            return None
        # At frozen time the power must add up to the change in energy. If it does not, the nodes
        # have missed something, such as a narrow well in which the jump should end.
        start, end = segment.start.energy, segment.end.energy
        missed = abs(end - start - value[_POWER])
        if missed <= self._tol / 2 + noise + c.ENERGY_NOISE * (abs(start) + abs(end)):
            return None
        if error[_POWER] >= missed / 4:
            return int(errors[:, _POWER].argmax())
        return int(np.argmax([panel.right - panel.left for panel in self._panels]))

    def _result(self, is_safe: bool = True) -> Residuals:
        totals, chord = self._totals()[0], self._chord
        i1, i2, _, dissipated, distance = totals.tolist()
        ratio = max(self._ratio(totals) * self._decides, float(not is_safe))
        if not chord.solver.dissipation.varies:
            dissipated = self._segment.dissipated
        grows = max(node.distance for node in chord.nodes.values()) > chord[0.0].distance
        return Residuals(i1, max(i2, 0.0), ratio, dissipated, self._segment.norm * distance, grows)
