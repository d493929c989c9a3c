"""Seeded specimens, each on a mesh as coarse as its shape allows, and on the uniformly fine one.

The fine mesh is made here, by DOLFINx alone. Lengths are written for a specimen of unit height, and
a third of the seeds then turn them and the stresses into SI units.
"""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

import rislab
from rislab.fem import AdaptiveProblem, FormProblem, reaction
from rislab.fracture import at1, at2, cohesive, initial_crack
from rislab.plasticity import plastic_strain, von_mises

SHAPES = ("notch", "crack", "hole", "inclusion", "layer", "bending", "skin")
MODELS = ("at1", "at2", "cohesive", "fatigue", "plasticity")
KINDS = [
    (shape, model)
    for shape, model in zip(itertools.cycle(SHAPES), MODELS * len(SHAPES))
    if (shape, model) != ("crack", "plasticity")
]
RTOL, CYCLES, NU = 1e-2, 6, 0.3


def split_uniformly(mesh, size, hole=0.0):
    """With the new nodes on the boundary of a `hole` round the origin moved onto its circle."""
    while True:
        mesh.topology.create_connectivity(2, 1)
        sides = np.diff(mesh.geometry.x[mesh.geometry.dofmaps[0], :2], axis=1)
        areas = np.abs(np.linalg.det(sides)) / (size * (1 + 1e-9)) ** 2
        if not mesh.comm.allreduce(np.count_nonzero(areas > 1)):
            return mesh
        edges = mesh.topology.connectivity(2, 1).array.reshape(-1, 3)
        lengths = np.linalg.norm([sides[:, 1], sides.sum(axis=1), sides[:, 0]], axis=2).T
        is_longest = lengths > (1 - 1e-9) * lengths.max(axis=1, keepdims=True)
        chosen = (areas > 2)[:, None] | ((areas > 1)[:, None] & is_longest)
        mesh = dolfinx.mesh.refine(mesh, np.unique(edges[chosen]))[0]
        mesh.geometry.x[:] = onto_circle(hole)(mesh.geometry.x.T).T if hole else mesh.geometry.x


def onto_circle(radius):
    return lambda x: x * np.maximum(radius / np.hypot(x[0], x[1]), 1.0)


def quarter_with_hole(comm, side, radius, order):
    """Four triangles, so that the hole is an octagon."""
    diagonal = radius / np.sqrt(2)
    points = [(radius, 0), (diagonal, diagonal), (0, radius), (side, 0), (side, side), (0, side)]
    cells = [[0, 3, 1], [1, 3, 4], [1, 4, 5], [1, 5, 2]]
    if order == 2:
        middles = {}
        for cell in cells:
            for edge in [tuple(sorted((cell[i], cell[j]))) for i, j in ((1, 2), (0, 2), (0, 1))]:
                if edge not in middles:
                    middle = np.mean([points[k] for k in edge], axis=0)
                    points.append(onto_circle(radius)(middle) if edge[1] < 3 else middle)
                    middles[edge] = len(points) - 1
                cell.append(middles[edge])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", order, shape=(2,)))
    cells, points = np.array(cells), np.array(points, dtype=float)
    if comm.rank:
        cells, points = cells[:0], points[:0]
    return dolfinx.mesh.create_mesh(comm, cells, element, points)


class Specimen:
    """Its modulus is 1 and its strength about 1, before their unit."""

    def __init__(self, seed):
        self.seed, (self.shape, self.model) = seed, KINDS[seed % len(KINDS)]
        draw = np.random.default_rng([18, seed]).uniform
        self.length, self.stress = (1e-3, 3e9) if seed % 3 == 2 else (1.0, 1.0)
        self.width = {"bending": 3, "skin": 2}.get(self.shape, 1)
        self.size = 1 / 32 if self.model in ("fatigue", "plasticity") or self.width == 3 else 1 / 64
        self.ell = draw(2.5, 4) * self.size
        self.place, self.extent = draw(0.3, 0.7, size=2), draw(0.15, 0.3)
        self.angle, self.contrast = draw(-0.5, 0.5), draw(0.3, 0.6)
        self.by_force = draw() < 0.3 and self.shape not in ("skin", "bending")
        self.as_function, self.is_stiff, self.is_curved = draw(size=3) < 0.5
        self.has_flaw = draw() < 0.4 and self.model != "plasticity" and self.shape != "crack"
        self.amplitude = None  # of the cycles

    def __repr__(self):
        words = [self.shape, self.model, *["SI"] * (self.length != 1), *["force"] * self.by_force]
        return f"{self.seed} ({', '.join(words + ['flaw'] * self.has_flaw)})"

    def coarse(self, comm, order=1):
        if self.shape == "hole":
            return quarter_with_hole(comm, self.length, self.extent * self.length, order)
        corner = [self.width * self.length, self.length]
        return dolfinx.mesh.create_rectangle(comm, [[0, 0], corner], [self.width, 1])

    def uniform(self, comm=MPI.COMM_WORLD):
        hole = self.extent * self.length * (self.shape == "hole")
        return self.on(split_uniformly(self.coarse(comm), self.size * self.length, hole))

    def adaptive(self, comm=MPI.COMM_WORLD):
        is_drawn = self.shape == "hole" and not self.is_curved
        shape = onto_circle(self.extent * self.length) if is_drawn else None
        coarse = self.coarse(comm, 2 if self.is_curved else 1)
        return AdaptiveProblem(self.on, coarse, self.size * self.length, shape=shape)

    def _where(self, mesh, inside, ratio):
        """`ratio` where `inside(x)` is positive, and else 1."""
        if not self.as_function:
            return ufl.conditional(inside(ufl.SpatialCoordinate(mesh) / self.length) > 0, ratio, 1)
        function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        function.interpolate(lambda x: np.where(inside(x / self.length) > 0, ratio, 1))
        return function

    def _material(self, mesh):
        """Factors on the modulus and on the toughness."""
        (a, b), slope = self.place, self.angle / 4
        if self.shape == "inclusion":
            radius, ratio = self.extent / 2, (10 if self.is_stiff else self.contrast / 3)
            return self._where(
                mesh, lambda x: radius**2 - (x[0] - a) ** 2 - (x[1] - b) ** 2, ratio
            ), 1
        if self.shape == "layer":
            half = 1.5 * self.size
            return 1, self._where(
                mesh, lambda x: half - abs(x[1] - b - slope * x[0]), self.contrast
            )
        return 1, 1

    def _law(self, mesh, u):
        """The state, the energy density, the dissipation, and the stiffness that is left."""
        (stiffer, tougher), number = self._material(mesh), lambda value: fem.Constant(mesh, value)
        elastic = {"E": number(self.stress) * stiffer, "nu": NU}
        if self.model == "plasticity":
            p, strength = plastic_strain(mesh), number(self.stress) * tougher
            hardening = number(0.05 * self.stress)
            return p, *von_mises(u, p, **elastic, yield_stress=strength, kinematic=hardening), 1
        alpha = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="alpha")
        ell, model = self.ell * self.length, {"at2": at2, "cohesive": cohesive}.get(self.model, at1)
        toughness = {"at2": 9.0, "cohesive": 6.0}.get(self.model, 8 / 3) * self.stress * ell
        options = {"Gc": number(toughness) * tougher, "ell": number(ell), "plane": "stress"}
        if self.model == "cohesive":
            options["strength"] = number(self.stress) * tougher
        if self.amplitude:
            options["fatigue"] = number(0.3 * self.stress)
        split = self.shape == "bending"
        return alpha, *model(u, alpha, **elastic, **options, split=split), (1 - alpha) ** 2

    def _cracks(self):
        direction = np.array([np.cos(self.angle), np.sin(self.angle)])
        if self.shape == "crack":
            start = self.place - (0.1, 0) if self.is_stiff else (0, self.place[1])
            yield [start, start + self.extent * direction]
        if self.has_flaw:  # along the stress, where it does no harm
            along = (0.08, 0) if self.width > 1 else (0, 0.08)
            start = np.array([0.9 * self.width, 0.6 if self.width > 1 else 0.88])
            yield [start, start + along]

    def _facets(self, mesh, axis, place, beyond=-1.0):
        def where(x):
            return (abs(x[axis] / self.length - place) < 1e-9) & (
                x[1 - axis] / self.length > beyond
            )

        return dolfinx.mesh.locate_entities_boundary(mesh, 1, where)

    def _hold(self, u, axis, value, *side):
        space = u.function_space.sub(axis)
        facets = self._facets(space.mesh, *side)
        return fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, facets), space)

    def _load(self):
        if self.amplitude is None:
            return lambda time: time
        turns = np.arange(2 * CYCLES + 1)
        return rislab.LoadHistory(turns / 2, self.amplitude * (turns % 2))

    def on(self, mesh):
        degree = 2 if self.model == "plasticity" else 1
        u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree, (2,))), name="u")
        t, load, pull = (fem.Constant(mesh, 0.0) for _ in range(3))
        state, density, dissipation, left = self._law(mesh, u)
        history, length = self._load(), fem.Constant(mesh, self.length)
        if self.shape == "skin":
            x, y = ufl.SpatialCoordinate(mesh) / length
            depth, middle = (
                fem.Constant(mesh, self.extent / 3),
                fem.Constant(mesh, 2 * self.place[0]),
            )
            shrinkage = load * ufl.exp(-y / depth - 4 * (x - middle) ** 2)
            modulus = fem.Constant(mesh, self.stress / (1 - NU))
            density += left * modulus * shrinkage * (ufl.div(u) + shrinkage)
        energy = density * ufl.dx(degree=2)
        for corners in self._cracks():
            initial_crack(state, np.multiply(corners, self.length), energy, dissipation)
        bcs = self._supports(u, pull)
        top = dolfinx.mesh.meshtags(mesh, 1, self._facets(mesh, 1, 1), 1)
        top = ufl.ds(1, subdomain_data=top, degree=2)
        if self.by_force:
            bcs, energy = bcs[1:], energy - fem.Constant(mesh, self.stress) * load * u[1] * top
        answer = u[1] * top if self.by_force else reaction(energy, u, bcs[0])
        return FormProblem(
            energy,
            state,
            t,
            dissipation,
            bcs,
            equilibrium=[u],
            loads={load: history, pull: lambda time: self.length * history(time)},
            corners=getattr(history, "corners", ()),
            bounds=(None, None) if self.model == "plasticity" else (0, 1),
            probes={"answer": answer, "load": history},
        )

    def _supports(self, u, pull):
        """The first is the one whose force is read."""
        if self.shape == "bending":
            return [self._hold(u, 1, pull, 0, 3), *(self._hold(u, k, 0.0, 0, 0) for k in (0, 1))]
        if self.shape == "skin":
            return [self._hold(u, k, 0.0, k, place) for k, place in ((0, 2), (0, 0), (1, 1))]
        ligament = self.extent if self.shape == "notch" else -1.0
        sideways = self._hold(u, 0, 0.0, *((0, 0) if self.shape == "hole" else (0, 1)))
        return [self._hold(u, 1, pull, 1, 1), self._hold(u, 1, 0.0, 1, 0, ligament), sideways]


@dataclass
class Figures:
    stiffness: float
    peak: float  # of the answer to the load, up to the first jump
    jump: float  # its time, or the end of the run
    nodes: int
    seconds: float
    estimate: float


def figures(specimen, problem):
    t_end = {"bending": 12.0, "skin": 2.5}.get(specimen.shape, 1.5)
    if specimen.model == "plasticity":
        t_end *= 0.7 if specimen.by_force else 1.0
    t_end = CYCLES if specimen.amplitude else t_end
    run = rislab.solve(problem, t_end, rtol=RTOL, stop=lambda step: step.regime == "jump")
    early, before = run.at(t=1e-3 * min(t_end, 1)).probes, run.regime != "jump"
    before[:-1] &= before[1:]  # the step into a jump has gone part of its way
    before[0] = True
    peak = np.abs(run.probes["answer"][before]).max()
    stiffness = early["answer"] / early["load"]
    return Figures(stiffness, peak, run.t[-1], run.nodes[-1], run.solve_seconds, run.mesh_error[1])


def misfits(found, right):
    names = ("stiffness", "peak", "jump")
    return {name: getattr(found, name) / getattr(right, name) - 1 for name in names}


def compared(seed):
    """The specimen, with its figures on the adaptive mesh and on the uniform one.

    Cycles go to a share of the load that breaks it without fatigue. It breaks in one cycle or
    the next, so an amplitude at which 1% decides between the two judges nothing, and is lowered.
    """
    specimen = Specimen(seed)

    def on_uniform_mesh(amplitude):
        specimen.amplitude = amplitude
        return figures(specimen, specimen.uniform())

    right = on_uniform_mesh(None)
    if specimen.model != "fatigue":
        return specimen, figures(specimen, specimen.adaptive()), right
    for amplitude in right.jump * np.array([0.6, 0.58, 0.56]):
        right, found = on_uniform_mesh(amplitude), figures(specimen, specimen.adaptive())
        cycles = np.sign(np.ceil(right.jump) - np.ceil(found.jump))
        if not cycles or np.ceil(on_uniform_mesh(amplitude * 1.01**cycles).jump) == np.ceil(
            right.jump
        ):
            break
    return specimen, found, right
