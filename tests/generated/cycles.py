"""Bars under thousands of cycles, and plain references that follow each half cycle exactly.

A bar has the length 1, in regions of equal length. Each cycle starts and ends without load.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq


@dataclass(frozen=True)
class Bar:
    cycles: int
    by_force: bool
    loads: tuple  # the two turning points of the stress, or of the mean strain
    young: float
    is_smooth: bool = False  # whether the load is a function, and not a table
    stress_unit: float = 1.0
    length: float = 1.0
    period: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Steel(Bar):
    """Chaboche's model, with Voce's hardening. It ratchets, relaxes or shakes down."""

    strengths: tuple
    backstresses: tuple
    gain: float = 0.0
    rate: float = 1.0

    def _flow(self, strength, state, stress):
        """The plastic strain, its path and the back stresses, once `stress` is reached."""
        p, q, backs = state
        sign = math.copysign(1.0, stress - sum(backs))

        def moved(slip):
            pairs = zip(backs, self.backstresses, strict=True)
            return [sign * C / g + (b - sign * C / g) * math.exp(-g * slip) for b, (C, g) in pairs]

        def excess(slip):
            radius = strength + self.gain * (1 - math.exp(-self.rate * (q + slip)))
            return sign * (stress - sum(moved(slip))) - radius

        slip = brentq(excess, 0.0, 10.0, xtol=1e-16) if excess(0.0) > 0 else 0.0
        return p + sign * slip, q + slip, moved(slip)

    def _turn(self, states, load):
        def at(stress):
            return [self._flow(*pair, stress) for pair in zip(self.strengths, states, strict=True)]

        def strain(stress):
            return stress / self.young + sum(p for p, _, _ in at(stress)) / len(states)

        top = min(self.strengths) + 0.95 * sum(C / g for C, g in self.backstresses)
        stress = load if self.by_force else brentq(lambda s: strain(s) - load, -top, top)
        return at(stress), stress, strain(stress)

    def exact(self):
        """For each cycle, the probes at its first turning point. And all that is dissipated."""
        states, rows = [(0.0, 0.0, [0.0] * len(self.backstresses))] * len(self.strengths), []
        for _ in range(self.cycles):
            states, *row = self._turn(states, self.loads[0])
            states, *_ = self._turn(states, self.loads[1])
            states, *_ = self._turn(states, 0.0)
            rows.append(row)
        paths = np.array([q for _, q, _ in states])
        gained = self.gain * (paths + np.expm1(-self.rate * paths) / self.rate)
        return np.array(rows).T, np.mean(self.strengths * paths + gained)


@dataclass(frozen=True, kw_only=True)
class Brittle(Bar):
    """AT1 with fatigue, so short that its damage stays uniform. Its elastic limit is 1 / young."""

    threshold: float

    @property
    def first_damage(self):
        """The cycle in which it comes."""
        strains = np.array(self.loads) * (1 if self.by_force else self.young)
        per_cycle = np.sum(strains**2) / 2 / self.young
        return self.threshold * (2 / strains[0] - 1) / per_cycle

    def exact(self):
        """Under a displacement. While damage grows, the weakened energy falls and adds nothing."""
        E, w, (top, bottom) = self.young, 1 / self.young, self.loads
        alpha, summed, dissipated, rows = 0.0, 0.0, 0.0, []

        def toughness(rise):
            return min(2 * self.threshold / (summed + rise + self.threshold), 1) ** 2 * w

        def beyond_onset(rise):
            return 2 * rise - (1 - alpha) * toughness(rise)

        for _ in range(self.cycles):
            rise = (1 - alpha) ** 2 * E * top**2 / 2
            if beyond_onset(rise) > 0:
                rise = brentq(beyond_onset, 0.0, rise, xtol=1e-16 * rise)
                grown = 1 - toughness(rise) / (E * top**2) - alpha
                alpha, dissipated = alpha + grown, dissipated + grown * toughness(rise)
            rows.append([(1 - alpha) ** 2 * E * top, top])
            summed += rise + (1 - alpha) ** 2 * E * bottom**2 / 2
        return np.array(rows).T, dissipated


def draw(seed):
    rng = np.random.default_rng([seed, 7])
    common = {"cycles": int(10 ** rng.uniform(2.7, 3.7)), "is_smooth": bool(rng.integers(2))}
    if rng.integers(2):
        common |= {"stress_unit": 2.5e8, "length": 0.02, "period": 1 / 30}
    if seed % 3 == 2:
        top = rng.uniform(0.4, 0.9)
        threshold = common["cycles"] * rng.uniform(0.05, 0.3) * top**2 / 2e3 / (2 / top - 1)
        loads = top / 1e3, -top / 1e3 * rng.choice([0.0, rng.uniform(0.2, 0.8)])
        return Brittle(**common, by_force=False, loads=loads, young=1e3, threshold=threshold)
    by_force, strengths = seed % 3 == 0, (1.0, *rng.uniform(1.0, 1.2, rng.integers(3)))
    backstresses = [(rng.uniform(60, 90), rng.uniform(100, 150)), (rng.uniform(5, 10), 5.0)]
    mean, amplitude = rng.uniform(0.02, 0.15), rng.uniform(0.95, 1.15)
    if not by_force:
        mean, amplitude = rng.uniform(1e-3, 4e-3), rng.uniform(1.3e-3, 1.8e-3)
    return Steel(
        **common,
        by_force=by_force,
        loads=(mean + amplitude, mean - amplitude),
        young=750.0,
        strengths=strengths,
        backstresses=tuple(backstresses[: rng.integers(1, 3)]),
        gain=rng.choice([0.0, rng.uniform(0.02, 0.2)]),
        rate=10 ** rng.uniform(-0.5, 1),
    )
