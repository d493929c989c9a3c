"""Drawn problems in NumPy, with the displacements eliminated by hand."""

import math

import numpy as np
from scipy.integrate import quad
from scipy.linalg import block_diag
from scipy.optimize import brentq

from .draws import LUDWIK_EXPONENT, gain

NEVER = 1e30  # stands for an infinite threshold, so that a rate of zero dissipates nothing


class Model:
    """States in `nodes` blocks of `block` components, with a threshold and a mass for each block.

    A subclass adds, as functions of the loads and the states: `energy`, `gradient`, `hessian`,
    `conjugate` (the energy's derivative by the loads), and `probes` (also of the path lengths).
    `probe_sizes` has the natural size of each probe by name, and `size` that of each block.

    A model that never jumps may have a `return_map` of its own instead of the derivatives by the
    states: from the loads and the old states and path lengths, to the new ones and `dissipated`.
    """

    return_map = None

    def __init__(self, mass, up, down, *, stiffness, size, block=1):
        self.mass, self.block, self.nodes = np.asarray(mass, float), block, len(mass)
        ones = np.ones(self.nodes)
        self.up, self.down = np.minimum(up * ones, NEVER), np.minimum(down * ones, NEVER)
        self.stiffness, self.size, self.metric = stiffness * ones, size * ones, ones
        self.start = np.zeros(self.nodes * block)
        self.lower, self.upper = self.start - np.inf, self.start + np.inf
        self.law, self.modulus, self.rate = None, 0 * ones, 0 * ones
        self.snaps = False  # whether the first unknown is an equilibrium field, with no viscosity

    def gained(self, q):
        return gain(self.law, self.modulus, self.rate, q)

    def hardening(self, q):
        """The slope of `gained`."""
        if self.law == "Voce":
            return self.modulus * self.rate * np.exp(-self.rate * q)
        if self.law == "Ludwik":
            return self.modulus * LUDWIK_EXPONENT * np.maximum(q, 1e-40) ** (LUDWIK_EXPONENT - 1)
        return self.modulus


class Quadratic(Model):
    """The energy is ½ x·Kx in x = (states, loads), and each probe is linear in x and the paths."""

    def __init__(self, matrix, probes, *arguments, **options):
        super().__init__(*arguments, **options)
        self.matrix, self.n = matrix, len(self.start)
        self.probe_sizes = {name: size for name, (_, size) in probes.items()}
        self.readings = np.array([row for row, _ in probes.values()])

    def energy(self, loads, z):
        x = np.concatenate([z, loads])
        return x @ self.matrix @ x / 2

    def gradient(self, loads, z):
        return self.matrix[: self.n] @ np.concatenate([z, loads])

    def hessian(self, loads, z):
        return self.matrix[: self.n, : self.n]

    def conjugate(self, loads, z):
        return self.matrix[self.n :] @ np.concatenate([z, loads])

    def probes(self, loads, z, q):
        return self.readings @ np.concatenate([z, loads, q])


def _probes(nodes, path_weights, path_size, **linear):
    """The rows for `Quadratic`, from rows over x and the weights of the mean path length."""
    probes = {name: (np.r_[row, np.zeros(nodes)], size) for name, (row, size) in linear.items()}
    width = len(next(iter(linear.values()))[0])
    return probes | {"path": (np.r_[np.zeros(width), path_weights], path_size)}


class Array(Quadratic):
    def __init__(self, draw):
        n, k = draw.forces.shape
        stretch = np.hstack([np.eye(n), -draw.anchors])
        matrix = stretch.T @ draw.springs @ stretch
        matrix += np.block([[draw.stiffness, -draw.forces], [-draw.forces.T, np.zeros((k, k))]])
        stiffness = abs(matrix.diagonal()[:n]) + draw.quartic + draw.corrugation
        super().__init__(
            matrix,
            {},
            np.ones(n // draw.block),
            draw.up,
            draw.down,
            stiffness=stiffness.reshape(-1, draw.block).max(axis=1),
            size=1.0,
            block=draw.block,
        )
        self.start, self.lower, self.upper = draw.start, draw.lower, draw.upper
        if draw.metric.ndim == 1:  # a full one is drawn only where nothing jumps
            self.metric = draw.metric[:: draw.block]
        self.quartic, self.corrugation = draw.quartic, draw.corrugation
        self.is_quadratic = not (draw.quartic.any() or draw.corrugation.any())
        self.probe_sizes = {f"{name}{i}": 1.0 for name in ("z", "force") for i in range(n)}

    def energy(self, loads, z):
        lattice = self.corrugation @ (1 - np.cos(math.tau * z)) / math.tau**2
        return super().energy(loads, z) + self.quartic @ z**4 / 4 + lattice

    def gradient(self, loads, z):
        if self.is_quadratic:
            return super().gradient(loads, z)
        lattice = self.corrugation * np.sin(math.tau * z) / math.tau
        return super().gradient(loads, z) + self.quartic * z**3 + lattice

    def hessian(self, loads, z):
        if self.is_quadratic:
            return super().hessian(loads, z)
        on_site = 3 * self.quartic * z**2 + self.corrugation * np.cos(math.tau * z)
        return super().hessian(loads, z) + np.diag(on_site)

    def probes(self, loads, z, q):
        return np.concatenate([z, -self.gradient(loads, z)])


def bar(draw):
    """A region is one element: its cells carry the same stress, and so act as one."""
    regions, states = len(draw.lengths), 2 if draw.second else 1
    n, compliance = regions * states, (draw.lengths / draw.young).sum()
    mass, unit = np.tile(draw.lengths, states), np.eye(n + 1)
    load, elongation = unit[n], np.r_[mass, 0]
    if draw.control == "force":
        stress, tip = load, elongation + compliance * load
        matrix = -compliance * np.outer(load, load)
        matrix -= np.outer(load, elongation) + np.outer(elongation, load)
    else:
        stress, tip = (load - elongation) / compliance, load
        matrix = compliance * np.outer(stress, stress)
    second = draw.second or {"strength": [], "kinematic": []}
    matrix += np.diag(np.r_[mass * np.r_[draw.kinematic, second["kinematic"]], 0])

    strain, first = draw.yield_strain, np.arange(n) < regions
    linear = {"stress": (stress, 1.0), "tip": (tip, strain)}
    linear |= {f"p{i}": (unit[i], strain) for i in range(regions)}
    if draw.second:
        linear["second"] = (np.r_[mass * ~first, 0], strain)
    model = Quadratic(
        matrix,
        _probes(n, mass * first, strain, **linear),
        mass,
        np.r_[draw.strength, second["strength"]],
        np.r_[draw.strength * draw.compression, second["strength"]],
        stiffness=np.tile(draw.young, states) + np.r_[draw.kinematic, second["kinematic"]],
        size=strain,
    )
    model.law, model.rate = draw.law, np.tile(draw.rate, states)
    model.modulus = np.tile(draw.modulus, states) * first
    if draw.bounds[0] is not None:
        model.lower[first], model.upper[first] = draw.bounds
    return model


def point(draw):
    n, strain, young = len(draw.loads), draw.yield_strain, draw.young[0]
    p, total = np.eye(2 * n)[:n], np.eye(2 * n)[n:]
    elastic = total - p
    linear = {f"stress{i}": (young * elastic[i], 1.0) for i in range(n)}
    linear |= {f"p{i}": (p[i], strain) for i in range(n)}
    model = Quadratic(
        young * elastic.T @ elastic + draw.kinematic[0] * p.T @ p,
        _probes(1, [1.0], strain, **linear),
        [1.0],
        draw.strength,
        draw.strength,
        stiffness=young + draw.kinematic,
        size=strain,
        block=n,
    )
    model.law, model.modulus, model.rate = draw.law, draw.modulus, draw.rate
    return model


# Tensors in plane strain are (xx, yy, zz, √2 xy). The columns span those without trace, scaled so
# that the length of the coordinates is the equivalent plastic strain.
_DEVIATORS = math.sqrt(1.5) * np.column_stack(
    [np.array([2, -1, -1, 0]) / 6**0.5, np.array([0, 1, -1, 0]) / 2**0.5, [0, 0, 0, 1]]
)


def _triangles(draw):
    """The points and the cells of a rectangle of unit height, with diagonals that rise."""
    across = draw.columns + 1
    x, y = np.meshgrid(np.linspace(0, draw.width, across), np.linspace(0, 1, draw.rows + 1))
    corners = [j * across + i for j in range(draw.rows) for i in range(draw.columns)]
    cells = [(a, a + step, a + across + 1) for a in corners for step in (1, across)]
    return np.column_stack([x.ravel(), y.ravel()]), np.array(cells)


def plate(draw):
    """Linear triangles. The unknowns are the plastic strains, the loads, and free displacements."""
    points, cells = _triangles(draw)
    n, k = 3 * len(cells), len(draw.loads)
    left, right = points[:, 0] == 0, np.isclose(points[:, 0], draw.width)
    free = {"strain": left & right, "displacement": ~left & ~right, "force": ~left}[draw.control]
    unit = np.eye(n + k + 2 * free.sum())
    loads, u = unit[n : n + k], np.zeros((len(points), 2, len(unit)))
    u[free] = unit[n + k :].reshape(-1, 2, len(unit))
    if draw.control == "displacement":
        u[right] = loads
    if draw.control == "strain":
        u[:, 0] = np.outer(points[:, 0], loads[0]) + np.outer(points[:, 1], loads[2])
        u[:, 1] = np.outer(points[:, 1], loads[1])
    tip = np.trapezoid(u[right], points[right, 1], axis=0)
    region = (points[cells, 0].mean(axis=1) > draw.width / 2).astype(int)
    matrix = -(loads.T @ tip + tip.T @ loads) if draw.control == "force" else 0 * unit
    return _plastic_plate(draw, u, region, matrix, tip[1])


def cell(draw):
    """A periodic plate with an inclusion. A mean stress makes the mean strain three unknowns."""
    points, cells = _triangles(draw)
    n, classes = 3 * len(cells), draw.columns * draw.rows
    unit = np.eye(n + 3 + 2 * (classes - 1) + 3 * (draw.control == "mean stress"))
    loads, own = unit[n : n + 3], unit[n + 3 : n + 1 + 2 * classes]
    mean = unit[-3:] if draw.control == "mean stress" else loads
    row, column = np.divmod(np.arange(len(points)), draw.columns + 1)
    periodic = np.concatenate([0 * own[:2], own]).reshape(classes, 2, -1)
    u = periodic[row % draw.rows * draw.columns + column % draw.columns]
    u[:, 0] += np.outer(points[:, 0], mean[0]) + np.outer(points[:, 1], mean[2])
    u[:, 1] += np.outer(points[:, 1], mean[1])
    region = (points[cells].mean(axis=1) > [draw.width / draw.columns, 1 / 2]).all(axis=1)
    work = draw.width * (loads.T @ mean + mean.T @ loads) * (draw.control == "mean stress")
    return _plastic_plate(draw, u, region.astype(int), -work, mean[2])


def _hooke(nu):
    """In plane strain, on xx, yy, zz and √2 xy."""
    return (np.eye(4) + nu / (1 - 2 * nu) * block_diag(np.ones((3, 3)), 0)) / (1 + nu)


def _strain(corners, u):
    du = np.einsum("ja,aix->ijx", np.linalg.inv(np.column_stack([np.ones(3), corners]))[1:], u)
    return np.array([du[0, 0], du[1, 1], 0 * du[0, 0], (du[0, 1] + du[1, 0]) / 2**0.5])


def _plastic_plate(draw, u, region, matrix, tip):
    """`u` has each node's displacement in the unknowns, and `matrix` the energy of the loads."""
    (points, cells), unit = _triangles(draw), np.eye(len(matrix))
    area, nu, kept = draw.width / len(cells), draw.poisson, 3 * len(cells) + len(draw.loads)
    mean_stress, mean_plastic = np.zeros((2, 4, len(unit)))
    for c, corners in enumerate(cells):
        p = unit[3 * c : 3 * c + 3]
        elastic = _strain(points[corners], u[corners]) - _DEVIATORS @ p
        stress = draw.young[region[c]] * _hooke(nu) @ elastic
        matrix += area * (elastic.T @ stress + draw.kinematic[region[c]] * p.T @ p)
        mean_stress += stress / len(cells)
        mean_plastic += _DEVIATORS @ p / len(cells)

    balanced = np.vstack(
        [np.eye(kept), -np.linalg.solve(matrix[kept:, kept:], matrix[kept:, :kept])]
    )
    strain = draw.yield_strain
    linear = {
        "stress_xx": (mean_stress[0], 1.0),
        "stress_zz": (mean_stress[2], 1.0),
        "stress_xy": (mean_stress[3] / 2**0.5, 1.0),
        "p_xx": (mean_plastic[0], strain),
        "p_xy": (mean_plastic[3] / 2**0.5, strain),
        "tip": (tip, strain),
    }
    linear = {name: (row @ balanced, size) for name, (row, size) in linear.items()}
    model = Quadratic(
        balanced.T @ matrix @ balanced,
        _probes(len(cells), np.full(len(cells), 1 / len(cells)), strain, **linear),
        np.full(len(cells), area),
        draw.strength[region],
        draw.strength[region],
        stiffness=(1.5 * draw.young / (1 + nu) + draw.kinematic)[region],
        size=strain,
        block=3,
    )
    model.law, model.modulus, model.rate = draw.law, draw.modulus[region], draw.rate[region]
    return model


class OnAFloor(Quadratic):
    """An elastic plate. Its states are the slip and the lift of each node of its bottom.

    The loads are the sideways move, and the drop of the top or the pressure on it. In place of
    path lengths it keeps the normal forces, and in the first place what it has dissipated.
    """

    def __init__(self, draw):
        (points, cells), count = _triangles(draw), draw.columns + 1
        n, is_top = 2 * count, points[:, 1] == 1
        is_free = np.tile(points[:, 1:] > 0, 2) & ~np.c_[is_top, is_top & (draw.control != "force")]
        unit = np.eye(n + 2 + is_free.sum())
        u = np.zeros((len(points), 2, len(unit)))
        u[:count], u[is_free], u[is_top, 0] = unit[:n].reshape(count, 2, -1), unit[n + 2 :], unit[n]
        if draw.control == "force":
            work = np.outer(unit[n + 1], np.trapezoid(u[is_top, 1], points[is_top, 0], axis=0))
            matrix = work + work.T
        else:
            u[is_top, 1], matrix = -unit[n + 1], 0 * unit
        for corners in cells:
            strain, young = (
                _strain(points[corners], u[corners]),
                draw.young[self._in(draw, points[corners])],
            )
            matrix += draw.width / len(cells) * young * strain.T @ _hooke(draw.poisson) @ strain
        kept, rest = slice(n + 2), slice(n + 2, None)
        matrix = matrix[kept, kept] - matrix[kept, rest] @ np.linalg.solve(
            matrix[rest, rest], matrix[rest, kept]
        )
        x = points[:count, 0]
        sides = [draw.friction[self._in(draw, points[k : k + 2])] for k in range(count - 1)]
        self._friction = (np.r_[sides[0], sides] + np.r_[sides, sides[-1]]) / 2
        self._gaps, self._stiffness = draw.wedge * x, np.diag(matrix)[:n]
        rows = {
            "normal": (matrix[1:n:2].sum(axis=0), 1.0),
            "moment": (np.r_[x[0] + x[1] / 3, x[1:-1], x[-1] - x[1] / 3] @ matrix[1:n:2], 1.0),
            "friction": (matrix[:n:2].sum(axis=0), 1.0),
            "pull": (matrix[n], 1.0),
            "lift": (unit[n - 1, kept], draw.strain),
        }
        probes = {name: (np.r_[row, np.zeros(n)], size) for name, (row, size) in rows.items()}
        super().__init__(
            matrix, probes, np.ones(n), 1, 1, stiffness=self._stiffness, size=draw.strain
        )

    @staticmethod
    def _in(draw, corners):
        return int(corners[:, 0].mean() > draw.width / 2)

    def return_map(self, loads, old, forces):
        """By Newton's method on Alart and Curnier's equations, between Gauss–Seidel sweeps."""
        z, n = old.copy(), len(old)
        for sweep in range(2000):
            for k in [*range(1, n, 2), *range(0, n, 2)]:
                z[k] -= self._defect(loads, old, z)[0][k] / self._stiffness[k]
            trial = z.copy()
            for _ in range(4 * (sweep % 5 == 0)):
                defect, slope = self._defect(loads, old, trial)
                if abs(defect).max() < 1e-11:
                    ends = self.gradient(loads, trial) * (np.arange(n) % 2)
                    means = self._friction * (ends + forces)[1::2] / 2
                    ends[0] = forces[0] + means @ abs(trial - old)[::2]
                    return trial, ends, ends[0]
                trial = trial - np.linalg.lstsq(slope, defect)[0]
        return None

    def _defect(self, loads, old, z):
        forces, hessian, k = self.gradient(loads, z), self.hessian(loads, z), self._stiffness
        trial = forces - k * (z - np.c_[old[::2], -self._gaps].ravel())
        borne, slope = trial.copy(), hessian - np.diag(k)
        slope[1::2] *= trial[1::2, None] > 0
        borne[1::2] = np.maximum(trial[1::2], 0)
        most = self._friction * borne[1::2]
        slides = 2 * np.flatnonzero(abs(trial[::2]) >= most)
        borne[::2] = np.clip(trial[::2], -most, most)
        slope[slides] = (np.sign(trial[slides]) * self._friction[slides // 2])[:, None] * slope[
            slides + 1
        ]
        return forces - borne, hessian - slope


class Damage(Model):
    """Springs in series: the energy is U²/2C, with the compliance C summed over the cells."""

    def __init__(self, draw):
        super().__init__(draw.lengths, draw.toughness, np.inf, stiffness=draw.toughness, size=1.0)
        self.lower[:], self.upper[:] = 0, draw.most
        self.sound, self.residual = draw.lengths / draw.young, draw.residual
        self.stored = draw.hardening * draw.lengths
        self.probe_sizes = {"stress": 1.0} | {f"alpha{i}": 1.0 for i in range(self.nodes)}

    def _series(self, loads, z):
        """The stress, the compliance, and its first and second derivatives by each damage."""
        left = (1 - z) ** 2 + self.residual
        parts = self.sound / left
        bend = parts * (8 * (1 - z) ** 2 / left - 2) / left
        return loads[0] / parts.sum(), parts.sum(), 2 * parts * (1 - z) / left, bend

    def energy(self, loads, z):
        return (self._series(loads, z)[0] * loads[0] + self.stored @ z**2) / 2

    def gradient(self, loads, z):
        stress, _, slope, _ = self._series(loads, z)
        return self.stored * z - stress**2 / 2 * slope

    def hessian(self, loads, z):
        stress, compliance, slope, bend = self._series(loads, z)
        own = np.diag(self.stored - stress**2 / 2 * bend)
        return own + stress**2 / compliance * np.outer(slope, slope)

    def conjugate(self, loads, z):
        return np.array([self._series(loads, z)[0]])

    def probes(self, loads, z, q):
        return np.concatenate([self.conjugate(loads, z), z])


class Ductile(Model):
    """The states are p and α. Damage weakens the stress and the yield stress alike, so p is that of
    the sound material, and α follows from its energy and its plastic work."""

    def __init__(self, draw):
        strain = draw.yield_strain
        super().__init__([1, 1], 1.0, 1.0, stiffness=1.0, size=np.array([strain, 1]))
        self.strain, self.toughness, self.kinematic = strain, draw.toughness, draw.kinematic
        self.law, self.modulus, self.rate = draw.law, draw.modulus, draw.rate
        self.probe_sizes = {"stress": 1.0, "p": strain, "alpha": 1.0, "path": strain}

    @staticmethod
    def _left(alpha):
        return (1 - alpha) ** 2 + 1e-6

    def _sound(self, loads, p):
        return ((loads[0] - p) ** 2 / self.strain + self.kinematic * p**2) / 2

    def return_map(self, loads, z, q):
        stiffness = 1 / self.strain + self.kinematic
        trial = loads[0] / self.strain - stiffness * z[0]

        def excess(slip):
            return abs(trial) - stiffness * slip - 1 - self.gained(q[0] + slip)

        slip = brentq(excess, 0, abs(trial) / stiffness, xtol=1e-16) if excess(0) > 0 else 0.0
        p, path = z[0] + math.copysign(slip, trial), q[0] + slip
        work = path + quad(self.gained, 0, path)[0]
        drive = 2 * (self._sound(loads, p) + work)
        alpha = max(z[1], 1 - self.toughness / max(drive, self.toughness))
        dissipated = self._left(alpha) * work + self.toughness * alpha
        return np.array([p, alpha]), np.array([path, alpha]), dissipated

    def energy(self, loads, z):
        return self._left(z[1]) * self._sound(loads, z[0])

    def conjugate(self, loads, z):
        return self._left(z[1]) * (loads - z[0]) / self.strain

    def probes(self, loads, z, q):
        return np.array([*self.conjugate(loads, z), *z, q[0]])


class Truss(Model):
    """The unknowns are the deflection w, which has no threshold, and the plastic strain p."""

    def __init__(self, draw):
        self.slope, self.kinematic = draw.slope, draw.kinematic
        threshold, size = np.array([0, draw.strength]), draw.slope ** np.array([1, 2])
        stiffness = np.array([draw.slope**2, 1 + draw.kinematic])
        super().__init__([1, 1], threshold, threshold, stiffness=stiffness, size=size)
        self.snaps = True
        self.probe_sizes = {"tip": size[0], "stress": size[1], "p": size[1], "path": size[1]}

    def stress(self, w, p):
        return w**2 / 2 - self.slope * w - p

    def responding(self, w, p):
        """The plastic strain after the deflection has gone straight to `w`."""
        drive = self.stress(w, p) - self.kinematic * p
        return p + math.copysign(max(abs(drive) - self.up[1], 0), drive) / (1 + self.kinematic)

    def energy(self, loads, z):
        return (self.stress(*z) ** 2 + self.kinematic * z[1] ** 2) / 2 - loads[0] * z[0]

    def gradient(self, loads, z):
        stress = self.stress(*z)
        return np.array([stress * (z[0] - self.slope) - loads[0], self.kinematic * z[1] - stress])

    def hessian(self, loads, z):
        tilt = z[0] - self.slope
        return np.array([[tilt**2 + self.stress(*z), -tilt], [-tilt, 1 + self.kinematic]])

    def conjugate(self, loads, z):
        return -z[:1]

    def probes(self, loads, z, q):
        return np.array([z[0], self.stress(*z), z[1], q[1]])
