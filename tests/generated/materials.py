"""Element tests in NumPy: classical return maps for 3 × 3 tensors, under mixed control.

A law keeps its memory as a vector: a plastic tensor, two back stresses and the equivalent strain.
"""

import math

import numpy as np
from scipy.optimize import brentq, nnls, root

from .draws import gain
from .models import Model
from .reference import NIL

EYE = np.eye(3)
MEMORY = 28


def _deviator(tensor):
    return tensor - np.trace(tensor) / 3 * EYE


def _parts(memory):
    return memory[:9].reshape(3, 3), memory[9:27].reshape(2, 3, 3), memory[27]


def _joined(plastic, backs, q):
    return np.concatenate([plastic.ravel(), backs.ravel(), [q]])


class Law:
    """Of one region. `flow` returns the new memory, and the energy dissipated on the way."""

    def __init__(self, draw, k):
        self.draw, self.k, young = draw, k, draw.young[k]
        self.shear, self.bulk = young / (2 + 2 * draw.poisson), young / (3 - 6 * draw.poisson)

    def strength(self, heat, q=0.0):
        draw, k = self.draw, self.k
        first = draw.strength[k] * (1 - draw.weakening * heat)
        return first + gain(draw.law, draw.modulus[k], draw.rate[k], q)

    def elastic(self, gradient, heat, memory):
        thermal = self.draw.expansion[self.k] * heat * EYE
        return (gradient + gradient.T) / 2 - thermal - _parts(memory)[0]

    def stress(self, *where):
        strain = self.elastic(*where)
        return 2 * self.shear * _deviator(strain) + self.bulk * np.trace(strain) * EYE

    nominal = stress

    def energy(self, *where):
        return np.vdot(self.stress(*where), self.elastic(*where)) / 2


class Metal(Law):
    """Hill's surface, of which von Mises's is a case, with Armstrong and Frederick's hardening."""

    def __init__(self, draw, k):
        super().__init__(draw, k)
        (F, G, H, L, M, N), angle = draw.hill, math.radians(draw.axes[k])
        a = np.array([math.cos(angle), math.sin(angle), 0])
        b, c = np.cross(EYE[2], a), EYE[2]
        rows = [
            w**0.5 * (np.outer(x, x) - np.outer(y, y)).ravel()
            for w, x, y in ((F, b, c), (G, c, a), (H, a, b))
        ] + [
            (w / 2) ** 0.5 * (np.outer(x, y) + np.outer(y, x)).ravel()
            for w, x, y in ((L, b, c), (M, c, a), (N, a, b))
        ]
        weights, self.modes = np.linalg.eigh(np.transpose(rows) @ rows)
        self.weights = np.maximum(weights, 0)
        self.moduli, self.fading = 2 / 3 * draw.back_moduli[k], draw.fading

    def _stored(self, backs):
        return (backs**2).sum(axis=(1, 2)) / 2 / np.maximum(self.moduli, 1e-300)

    def energy(self, *where):
        return super().energy(*where) + self._stored(_parts(where[2])[1]).sum()

    def flow(self, gradient, heat, memory):
        plastic, backs, q = _parts(memory)
        trial = self.stress(gradient, heat, memory).ravel() @ self.modes
        centres = backs.reshape(2, 9) @ self.modes

        def relative(slip):
            """To the back stresses, and over the yield stress."""
            kept = 1 / (1 + self.fading * slip)
            relief = (2 * self.shear + kept @ self.moduli) * slip * self.weights
            return (trial - kept @ centres) / (self.strength(heat, q + slip) + relief)

        def excess(slip):
            return (self.weights @ relative(slip) ** 2) ** 0.5 - 1

        if excess(0.0) <= 0:
            return memory, 0.0
        most = self.draw.yield_strain
        while excess(most) > 0:
            most *= 4
        slip = brentq(excess, 0, most, xtol=1e-14 * most)
        change = slip * (self.modes @ (self.weights * relative(slip))).reshape(3, 3)
        kept = 1 / (1 + self.fading * slip)
        backs = kept[:, None, None] * (backs + self.moduli[:, None, None] * change)
        rate = self.strength(heat, q + slip) + 2 * self.fading @ self._stored(backs)
        return _joined(plastic + change, backs, q + slip), rate * slip


class Soil(Law):
    def flow(self, gradient, heat, memory):
        plastic, backs, q = _parts(memory)
        trial = self.stress(gradient, heat, memory)
        friction = math.radians(self.draw.friction[self.k])
        apex = self.strength(heat) / math.tan(friction) * EYE
        stress = apex + self.returned(trial - apex, math.sin(friction))
        drop = trial - stress
        change = _deviator(drop) / (2 * self.shear) + np.trace(drop) / (9 * self.bulk) * EYE
        q += (2 / 3) ** 0.5 * np.linalg.norm(change)
        return _joined(plastic + change, backs, q), np.vdot(stress, change)


class MohrCoulomb(Soil):
    def returned(self, trial, sin):
        """By the multipliers of its six planes. Stresses count from the apex."""
        values, axes = np.linalg.eigh(trial)
        pairs = [(i, j) for i in range(3) for j in range(3) if i != j]
        normals = np.array([(1 + sin) * EYE[i] - (1 - sin) * EYE[j] for i, j in pairs]).T
        half = (2 * self.shear) ** 0.5 * (EYE - 1 / 3) + (3 * self.bulk) ** 0.5 / 3
        slips = nnls(half @ normals, np.linalg.solve(half, values))[0]
        return axes * (values - half @ half @ normals @ slips) @ axes.T


class DruckerPrager(Soil):
    def returned(self, trial, sin):
        flatter = math.sin(math.radians(self.draw.dilatancy[self.k]))
        friction, dilatancy = (6 * each / (3 - each) for each in (sin, flatter))
        deviator, mean = _deviator(trial), np.trace(trial) / 3
        q = 1.5**0.5 * np.linalg.norm(deviator)
        slip = (q + friction * mean) / (3 * self.shear + self.bulk * friction * dilatancy)
        if slip <= 0:
            return trial
        if 3 * self.shear * slip >= q:
            return 0 * trial
        return (1 - 3 * self.shear * slip / q) * deviator + (
            mean - self.bulk * dilatancy * slip
        ) * EYE


class Finite(Law):
    """The exponential map for the elastic left Cauchy–Green tensor. It remembers Cp⁻¹ − 1."""

    def _trial(self, gradient, heat, memory):
        stretch = (EYE + gradient) / (1 + self.draw.expansion[self.k] * heat)
        left = stretch @ (EYE + _parts(memory)[0]) @ stretch.T
        return stretch, left / np.linalg.det(left) ** (1 / 3), math.log(np.linalg.det(stretch))

    def _kirchhoff(self, *where):
        _, left, swelling = self._trial(*where)
        return self.shear * _deviator(left) + self.bulk * swelling * EYE

    def stress(self, *where):
        return self._kirchhoff(*where) / np.linalg.det(EYE + where[0])

    def nominal(self, *where):
        return self._kirchhoff(*where) @ np.linalg.inv(EYE + where[0]).T

    def energy(self, *where):
        _, left, swelling = self._trial(*where)
        return (self.shear * (np.trace(left) - 3) + self.bulk * swelling**2) / 2

    def flow(self, gradient, heat, memory):
        (stretch, left, swelling), (_, backs, q) = (
            self._trial(gradient, heat, memory),
            _parts(memory),
        )
        squares, axes = np.linalg.eigh(left)
        trial = np.log(squares) / 2

        def stresses(logs):
            return self.shear * (np.exp(2 * logs) - np.exp(2 * logs).mean())

        if 1.5**0.5 * np.linalg.norm(stresses(trial)) <= self.strength(heat, q):
            return memory, 0.0
        logs, slip = trial, 0.0
        for _ in range(200):  # it contracts, since elastic strains and the hardening are small
            bend = stresses(logs) / (2 * self.shear) - logs
            aim = trial + bend
            length = np.linalg.norm(aim)
            radius = (2 / 3) ** 0.5 * self.strength(heat, q + slip) / (2 * self.shear)
            last, slip = slip, (2 / 3) ** 0.5 * (length - radius)
            logs = radius * aim / length - bend
            if abs(slip - last) < 1e-13 * length:
                break
        back = np.linalg.solve(stretch, axes * np.exp(logs + swelling / 3))
        return _joined(back @ back.T - EYE, backs, q + slip), self.strength(heat, q + slip) * slip


LAWS = {
    "chaboche": Metal,
    "hill": Metal,
    "finite": Finite,
    "mohr_coulomb": MohrCoulomb,
    "drucker_prager": DruckerPrager,
}
PROBED = {"xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "xy": (0, 1)}


class ElementTest(Model):
    """Two regions, each uniform. The loads are those of xx, yy and xy, and the temperature.

    Each region's state is its four strains, which are zero where a load gives them, and its memory.
    """

    def __init__(self, draw):
        strain = draw.yield_strain
        super().__init__([1.0], 1.0, 1.0, stiffness=1 / strain, size=strain, block=2 * (4 + MEMORY))
        self.laws, self.strain = [LAWS[draw.model](draw, k) for k in range(2)], strain
        self.volume = {"axisymmetric": math.pi / 3, "space": 1 / 6}.get(draw.plane, 1 / 2)
        self.ways = np.array(
            [np.outer(EYE[i], EYE[j]) for i, j in ((0, 0), (1, 1), (0, 1), (2, 2))]
        )
        if draw.plane == "axisymmetric":
            self.ways[0] += self.ways[3]
        self.free = np.array([*draw.forced, draw.plane == "stress"])
        # A stress may be nil by symmetry or by its load, so each is judged by the yield stress.
        sizes = dict.fromkeys(PROBED, 1 / NIL) | dict.fromkeys(("ex", "ey", "q"), strain / NIL)
        self.probe_sizes = {f"{name}{k}": size for k in range(2) for name, size in sizes.items()}

    def _where(self, loads, state):
        strains = np.where(self.free, state[:4], [*loads[:3], 0])
        return np.tensordot(strains, self.ways, 1), loads[3], state[4:]

    def _regions(self, z):
        return zip(self.laws, z.reshape(2, -1), strict=True)

    def _balanced(self, law, loads, old):
        state, due = old.copy(), np.append(loads[:3], 0)[self.free]

        def misfit(strains, is_elastic=False):
            state[:4][self.free] = self.strain * strains
            where = self._where(loads, state)
            memory = where[2] if is_elastic else law.flow(*where)[0]
            return np.tensordot(self.ways[self.free], law.nominal(*where[:2], memory), 2) - due

        if self.free.any():
            elastic = root(misfit, old[:4][self.free] / self.strain, True, tol=1e-13).x
            found = root(lambda change: misfit(elastic + change - 1), 0 * elastic + 1, tol=1e-12)
            if not abs(misfit(elastic + found.x - 1)).max() < 1e-8:
                return None
        memory, dissipated = law.flow(*self._where(loads, state))
        return np.concatenate([state[:4], memory]), dissipated

    def return_map(self, loads, z, q):
        found = [self._balanced(law, loads, state) for law, state in self._regions(z)]
        if None in found:
            return None
        dissipated = self.volume * sum(each for _, each in found)
        return np.concatenate([state for state, _ in found]), q + dissipated, q[0] + dissipated

    def energy(self, loads, z):
        forces = np.append(loads[:3], 0) * self.free
        return self.volume * sum(
            law.energy(*self._where(loads, state)) - forces @ state[:4]
            for law, state in self._regions(z)
        )

    def conjugate(self, loads, z):
        nudges = 1e-4 * np.array([*np.where(self.free[:3], 1, self.strain), 1])
        ahead, behind = (
            np.array([self.energy(loads + way * each, z) for each in np.diag(nudges)])
            for way in (1, -1)
        )
        return (ahead - behind) / (2 * nudges)

    def probes(self, loads, z, q):
        rows = []
        for law, state in self._regions(z):
            where = self._where(loads, state)
            stress = law.stress(*where)
            rows += [*(stress[index] for index in PROBED.values()), *where[0].diagonal()[:2]]
            rows.append(state[-1])
        return np.array(rows)
