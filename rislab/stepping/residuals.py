"""The residuals I1 and I2 of a step, by adaptive composite Simpson quadrature."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rislab.errors import NOT_FINITE, StepFailure
from rislab.increment.solver import Solvers
from rislab.stepping.segment import Segment
from rislab.stepping.straightness import Straightness
from rislab.system.model import Point
from rislab.system.spacing import Spacing
from rislab.system.team import EPS, Vector

# Entries of a sample. Each is a density in the share θ ∈ [0, 1] of the step.
_I1, _I2, _POWER, _DISTANCE, _DISSIPATION = range(5)
_RESIDUALS = slice(0, 2)

_RELATIVE_ACCURACY = 0.05  # the error estimate is that of a rule with half the nodes
# That estimate over the error, at a kink. It is claimed where each node costs an equilibrium.
_SECOND_ORDER = 3
_SHARE_OF_TOL = 0.01
# Of the imbalance of interpolated equilibrium fields. At frozen time that is of second order.
_NODE_REDUCTION, _FROZEN_NODE_REDUCTION = 1e-4, 1e-2
_MAX_SPLITS = 64
_MAX_SPLITS_WITHOUT_TOL = 6
_PANELS_PER_REDUCTION = 4
_NO_GRADIENT = np.empty(0)
_SUPPORTS = (0.0, 1.0, 0.5, 0.25, 0.75, 0.125, 0.875, 0.375)


class Tolerances(NamedTuple):
    I1: float
    I2: float


class Residuals(NamedTuple):
    """What the quadrature found. Of a rejected step, I1 and I2 may be lower bounds."""

    I1: float
    I2: float
    acceptable: bool
    ratio: float  # the greater of the two, each over its tolerance
    power: float  # ∫ ⟨D_z I, z'⟩ ds
    dissipated: float  # ∫ R(z') ds
    viscous: float  # ∫ ‖z'‖ d ds
    force_grows: bool  # whether d rises above its value at the start

    @property
    def largest(self) -> float:
        return max(self.I1, self.I2)


@dataclass(frozen=True, slots=True)
class _Panel:
    left: float
    right: float
    value: Vector
    error: Vector


def measure(
    solvers: Solvers,
    segment: Segment,
    tolerances: Tolerances | None,
    spacing: Spacing,
    straightness: Straightness | None = None,
) -> Residuals:
    """Integrate until the verdict on the `tolerances` is safe. `straightness` has a veto."""
    return _Quadrature(solvers, segment, tolerances, straightness).run(spacing)


class _Quadrature:
    def __init__(
        self,
        solvers: Solvers,
        segment: Segment,
        tolerances: Tolerances | None,
        straightness: Straightness | None,
    ) -> None:
        model, self._distance = solvers.model, solvers.distance
        self._model, self._segment, self._straightness = model, segment, straightness
        self._adapts = tolerances is not None
        self._tols = np.array(tolerances or (1.0, 1.0))
        self._stable_set = model.resistance.between(segment.start.x, segment.end.x)
        self._change = segment.end.x - segment.start.x
        self._known = {0.0: segment.start.gradient, 1.0: segment.end.gradient}
        self._unseen: dict[float, tuple[Vector, float]] = {}  # assembled states and their energies
        self._samples: dict[float, Vector] = {}
        self._panels: list[_Panel] = []

    def run(self, spacing: Spacing) -> Residuals:
        segment = self._segment
        short = segment.duration <= 2 * spacing.between(segment.start.t, segment.end.t)
        if short and self._one_panel_suffices():
            return self._result()

        spans = self._spans(spacing)
        self._sample([0.0, 1.0])
        # Loads mostly grow, so a step that is too long shows it first at its end.
        while spans:
            self._split(spans[-_PANELS_PER_REDUCTION:])
            del spans[-_PANELS_PER_REDUCTION:]
            if self._surely_rejected():
                return self._result(acceptable=False)

        for _ in range(_MAX_SPLITS if self._adapts else _MAX_SPLITS_WITHOUT_TOL):
            index = self._panel_to_split()
            if index is None:
                return self._result()
            panel = self._panels.pop(index)
            self._split([(panel.left, panel.right)])
            if self._surely_rejected():
                break
        return self._result(acceptable=not self._adapts)

    def _spans(self, spacing: Spacing) -> list[tuple[float, float]]:
        """Parts of the step, in order, for each of which five nodes are close enough."""
        duration = self._segment.duration
        count = max(1, math.ceil(duration / (4 * spacing.widest)))
        pending, spans = [(i / count, (i + 1) / count) for i in reversed(range(count))], []
        while pending:
            left, right = pending.pop()
            gap = spacing.between(self._time(left), self._time(right))
            if (right - left) * duration <= 4.001 * gap:
                spans.append((left, right))
            else:
                pending += [((left + right) / 2, right), (left, (left + right) / 2)]
        return spans

    def _time(self, share: float) -> float:
        return min(self._segment.start.t + share * self._segment.duration, self._segment.end.t)

    def _state(self, share: float) -> Vector:
        start, end = self._segment.start, self._segment.end
        return start.x if end.x is start.x else start.x + share * self._change

    def _sample(self, shares: list[float]) -> None:
        model, segment = self._model, self._segment
        shares = [share for share in dict.fromkeys(shares) if share not in self._samples]
        if not shares:
            return
        parts, states = [], []
        for share in shares:
            gradient = self._gradient(share)
            x, energy = self._unseen.pop(share, (None, math.nan))
            x = {0.0: segment.start.x, 1.0: segment.end.x}.get(share, x)
            states.append(x)
            stable_set, dissipation = self._stable_set, 0.0
            if model.remembers:
                resistance = model.resistance_at(
                    self._time(share), self._state(share) if x is None else x
                )
                stable_set = resistance.between(segment.start.x, segment.end.x)
                dissipation = replace(resistance, hardening=None).value_and_slope(segment.change)[0]
            squared = self._distance.squared_share(gradient, stable_set)
            parts += [squared, gradient @ segment.change, dissipation, energy]
        sums = np.reshape(model.team.sum(*parts), (-1, 4))
        if not model.remembers:
            sums[:, 2] = segment.dissipated
        if not np.isfinite(sums[:, :3]).all():
            raise StepFailure(NOT_FINITE)
        for share, x, (squared, power, dissipation, energy) in zip(
            shares, states, sums.tolist(), strict=True
        ):
            distance = math.sqrt(max(squared, 0.0))
            defect = max(power + dissipation + segment.norm * distance, 0.0)
            self._samples[share] = np.array(
                [segment.duration * distance, defect, power, distance, dissipation]
            )
            if self._straightness and 0 < share < 1:
                point = Point(
                    self._time(share), self._state(share) if x is None else x, energy, _NO_GRADIENT
                )
                imbalance = max(distance, defect / segment.norm if segment.norm else 0.0)
                self._straightness.see(share, point, imbalance)

    def _gradient(self, share: float) -> Vector:
        """A polynomial gradient is exactly known from a few samples, however many nodes follow."""
        degree = self._model.degree
        if degree >= len(_SUPPORTS):
            return self._assembled(share)
        # Straightness needs the energy in the middle.
        supports = _SUPPORTS[: max(int(degree), 2 if self._straightness else 0) + 1]
        for support in [share] if share in supports else supports:
            if support not in self._known:
                self._known[support] = self._assembled(support)
        if share in self._known:
            return self._known[share]
        gradient = np.zeros_like(self._change)
        for support in supports:
            weight = math.prod((share - x) / (support - x) for x in supports if x != support)
            gradient += weight * self._known[support]
        return gradient

    def _assembled(self, share: float) -> Vector:
        if share in self._known:
            return self._known[share]
        reduction = _NODE_REDUCTION if self._segment.duration else _FROZEN_NODE_REDUCTION
        x, energy, gradient = self._model.reach(self._time(share), self._state(share), reduction)
        self._unseen[share] = x, energy
        return gradient

    def _simpson(self, left: float, right: float) -> Vector:
        f = self._samples
        return (right - left) / 6 * (f[left] + 4 * f[(left + right) / 2] + f[right])

    def _one_panel_suffices(self) -> bool:
        """Whether the integrands are straight lines, as they are in the paper's slip steps."""
        self._sample([0.0, 0.5, 1.0])
        value = self._simpson(0.0, 1.0)
        error = np.abs(value - (self._samples[0.0] + self._samples[1.0]) / 2)
        size = self._ratio(value)
        # Three zeros are no evidence, and nor are three samples of rounding noise.
        telling = size > _SHARE_OF_TOL * self._adapts
        if telling and self._ratio(error) <= _RELATIVE_ACCURACY * size:
            self._panels = [_Panel(0.0, 1.0, value, error)]
            if self._surely_rejected() or self._panel_to_split() is None:
                return True
        self._panels = []
        return False

    def _split(self, spans: list[tuple[float, float]]) -> None:
        """Add two panels for each span."""
        nodes = []
        for left, right in spans:
            middle = (left + right) / 2
            nodes += [left, (left + middle) / 2, middle, (middle + right) / 2, right]
        self._sample(nodes)
        for left, right in spans:
            middle = (left + right) / 2
            first, second = self._simpson(left, middle), self._simpson(middle, right)
            # No division by 15: the distance has kinks, where Simpson's rule loses its order.
            error = np.abs(first + second - self._simpson(left, right)) / 2
            self._panels += [
                _Panel(left, middle, first, error),
                _Panel(middle, right, second, error),
            ]

    def _totals(self) -> tuple[Vector, Vector]:
        zero = np.zeros(5)
        return (
            sum((panel.value for panel in self._panels), zero),
            sum((panel.error for panel in self._panels), zero),
        )

    def _ratio(self, sample: Vector) -> float:
        return float((sample[_RESIDUALS] / self._tols).max())

    def _is_bent(self) -> bool:
        return self._straightness is not None and self._straightness.ratio > 1

    def _surely_rejected(self) -> bool:
        value, error = self._totals()
        return self._is_bent() or (self._adapts and self._ratio(value - error) >= 1)

    def _panel_to_split(self) -> int | None:
        value, error = self._totals()
        segment = self._segment
        errors = np.array([panel.error for panel in self._panels])
        noise = 1e-8 * (abs(value[_POWER]) + abs(segment.dissipated))
        negligible = _SHARE_OF_TOL if self._adapts else noise
        share = _RELATIVE_ACCURACY * (_SECOND_ORDER if self._model.has_further_fields else 1)
        wanted = max(share * self._ratio(value), negligible)
        for entry, tol in zip((_I1, _I2), self._tols, strict=True):
            undecided = self._adapts and value[entry] + error[entry] >= tol
            if error[entry] / tol > (negligible if undecided else wanted):
                return int(errors[:, entry].argmax())

        if segment.duration > 0 or not self._adapts or self._model.energy_remembers:
            return None
        # At frozen time the power must add up to the change in energy. If it does not, the nodes
        # have missed something, such as a narrow well in which the jump should end.
        start, end = segment.start.energy, segment.end.energy
        missed = abs(end - start - value[_POWER])
        if missed <= self._tols[_I2] / 2 + noise + 1e6 * EPS * (abs(start) + abs(end)):
            return None
        if error[_POWER] >= missed / 4:
            return int(errors[:, _POWER].argmax())
        return int(np.argmax([panel.right - panel.left for panel in self._panels]))

    def _result(self, acceptable: bool = True) -> Residuals:
        totals = self._totals()[0]
        i1, i2, power, distance, dissipated = totals.tolist()
        ratio = self._ratio(totals) if self._adapts else 0.0
        distances = (sample[_DISTANCE] for sample in self._samples.values())
        return Residuals(
            I1=i1,
            I2=i2,
            acceptable=acceptable and ratio < 1 and not self._is_bent(),
            ratio=ratio,
            power=power,
            dissipated=dissipated if self._model.remembers else self._segment.dissipated,
            viscous=self._segment.norm * distance,
            force_grows=bool(max(distances) > self._samples[0.0][_DISTANCE]),
        )
