"""The energy that is solved is the one that was written.

The oracle is plain DOLFINx on one integral at a time, and differences of that for derivatives.
"""

import functools
import operator
import random

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fem_support import WORLD, greatest, integral, positions, state_and_time, unit_mesh
from ufl import ds, dx, grad, inner

import rislab
from rislab.fem import FormProblem, reaction

pytestmark = pytest.mark.parallel
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


class Generator:
    """Random integrals in a state, a vector field, the time, a load and some coefficients."""

    def __init__(self, cell, seed):
        self.chance = random.Random(f"{cell} {seed}")
        self.mesh = domain = unit_mesh(cell, 4 if cell == "interval" else 2)
        self.dimension = dimension = domain.topology.dim
        points = domain.geometry.x
        points[:, :dimension] += 0.1 * np.sin(3 * points.sum(axis=1, keepdims=True))  # not affine
        self.z, self.t = state_and_time(domain)
        self.u = fem.Function(fem.functionspace(domain, ("P", 1, (2,))))
        self.load = fem.Constant(domain, 0.0)
        self.smooth = fem.Function(fem.functionspace(domain, ("P", 3)))
        self.smooth.interpolate(lambda x: 1 + np.sin(x[0] + 2 * x[1]))
        self.sampled = fem.Function(
            fem.functionspace(domain, basix.ufl.quadrature_element(cell, degree=1))
        )
        self.sampled.x.array[:] = 1.5
        self.measure = functools.cache(self._measure)

    def _measure(self, kind):
        top = self.dimension
        dimension = {"dx": top, "ds": top - 1, "dS": top - 1, "dr": top - 2, "dP": 0}[kind]
        topology = self.mesh.topology
        topology.create_connectivity(dimension, top)
        topology.create_connectivity(top, dimension)
        index_map = topology.index_map(dimension)
        entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        x = mesh.compute_midpoints(self.mesh, dimension, entities)[:, 0]
        tags = mesh.meshtags(self.mesh, dimension, entities, np.int32(1) + (x > 0.43) + (x > 0.8))
        return ufl.Measure(kind, self.mesh, subdomain_data=tags)

    def term(self, kind):
        z, u, t = self.z, self.u, self.t
        x = ufl.SpatialCoordinate(self.mesh)[0]
        terms = [z, z**2, z**4, ufl.exp(z), x * z * u[0], ufl.cos(u[1]) * z, t * z**2, 2 * x]
        terms += [self.load * z, ufl.sin(t) * x * u[0], self.smooth * z**3, ufl.exp(x) * t * z]
        terms += [ufl.conditional(x < 0.37, z**2, u[0]), z / (1 + ufl.exp(-9000 * (t - 0.9)))]
        if kind != "dP":
            terms += [inner(grad(z), grad(z)), (1 - z) ** 2 * inner(grad(u), grad(u))]
        term = self.chance.choice(terms)
        return ufl.avg(term) + ufl.jump(z.dx(0)) ** 2 if kind == "dS" else term

    def integrals(self, kind):
        """Two on one kind of entity, which is where they can disturb each other."""
        chance = self.chance
        shared = self.term(kind)
        for _ in range(2):
            rules = [{}, {}, {"degree": 1}, {"degree": 3}, {"scheme": "default"}]
            if kind in ("dx", "ds") and self.dimension > 1:
                rules.append({"scheme": "vertex", "degree": 1})
            rule = {} if kind == "dP" else chance.choice(rules)
            integrand = shared + sum(self.term(kind) for _ in range(chance.randrange(3)))
            if kind == "dx" and chance.random() < 0.25:
                integrand, rule = integrand + self.sampled * self.z, {}
            part = chance.choice(["everywhere", "everywhere", 1, (1, 3)])
            yield integrand * self.measure(kind)(part, **rule)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
@pytest.mark.parametrize(
    "cell", [pytest.param(cell, marks=[pytest.mark.slow] * ("hedron" in cell)) for cell in CELLS]
)
def test_generated_sums_match_plain_assembly(cell, seed):
    made = Generator(cell, seed)
    z, u, t = made.z, made.u, made.t
    kinds = ["ds", "dS", "dP", *(["dr"] if made.dimension > 1 else [])]
    # Over the cell types, each kind comes up at least twice.
    first = CELLS.index(cell) + seed
    chosen = ["dx", *(kinds[(first + k) % len(kinds)] for k in range(2))]
    parts = [(z**2 + inner(u, u)) * dx(degree=2)]
    parts += [each for kind in chosen for each in made.integrals(kind)]
    energy = functools.reduce(operator.add, parts)
    plain = [fem.form(part) for part in parts]
    problem = FormProblem(
        energy,
        z,
        t,
        rislab.L1(1.0),
        equilibrium=[u],
        loads={made.load: lambda time: 2 + time},
        probes={"all": energy},
    )
    with problem._open() as model, np.errstate(all="ignore"):
        owned = positions(z)[:, : model.unknowns.groups[0].nodes].sum(axis=0)
        x, a, b = (np.sin(np.outer(owned + k, [1, 2, 3])).ravel() / 2 for k in (0, 1, 2))

        def oracle(y):
            model.unknowns.write(y)
            return WORLD.allreduce(sum(map(fem.assemble_scalar, plain)))

        def slope(function, direction, h=0.01):
            weights = {-2: 1, -1: -8, 1: 8, 2: -1}
            return lambda y: sum(
                w * function(y + k * h * direction) / (12 * h) for k, w in weights.items()
            )

        for time in (0.3, 0.95):
            share, gradient = model.energy.landscape(time, x).evaluate(x)
            assert WORLD.allreduce(share) == pytest.approx(oracle(x), rel=1e-12)
            assert WORLD.allreduce(gradient @ a) == pytest.approx(slope(oracle, a)(x), rel=1e-7)
            engine = model.algebra.engine
            engine.assemble_hessian(x)
            expected = slope(slope(oracle, a), b)(x)
            assert WORLD.allreduce(engine.curve(a) @ b) == pytest.approx(expected, rel=1e-7)
            probes = model.probe(rislab.system.energy.Point(time, x, 0.0, gradient))
            assert probes["all"] == pytest.approx(oracle(x), rel=1e-12)


def initial_energy(energy, z, t):
    return next(rislab.iterate(FormProblem(energy, z, t, rislab.L1(1e6)), 1.0, 1e-3)).energy


def test_a_boundary_spring():
    z, t = state_and_time(unit_mesh(n=3))
    rest = fem.Constant(z.function_space.mesh, 3.0)
    energy = inner(grad(z), grad(z)) / 2 * dx + (z**2 / 2 - rest * z) * ds
    rislab.solve(FormProblem(energy, z, t, rislab.L1(0.0)), 1.0, 1e-3)
    assert greatest(abs(z.x.array - 3)) < 1e-6


def test_equal_terms_under_different_tags():
    z, t = state_and_time(unit_mesh(n=3))
    z.interpolate(lambda x: x[0])
    domain = z.function_space.mesh

    def side(axis):
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[axis] > 0.999)
        return ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))

    right, top = side(0), side(1)
    energy = z**2 * right + z**2 * top + z**2 * right(1) + z**2 * top(1)
    assert initial_energy(energy, z, t) == pytest.approx(2 * 5 / 3 + 1 + 1 / 3, rel=1e-12)


def test_a_quadrature_element_sets_the_rule_of_its_whole_integral():
    """Its term drops out of the Hessian, and the rule must not."""
    z, t = state_and_time(unit_mesh("interval", 1))
    element = basix.ufl.quadrature_element("interval", degree=1)
    q = fem.Function(fem.functionspace(z.function_space.mesh, element))
    q.x.array[:] = 1.0
    with FormProblem((q * z + z**2) * dx, z, t, rislab.L1(1.0))._open() as model:
        assert greatest(abs(model.algebra.engine.assemble_hessian(model.initial) - 0.5)) < 1e-14


def test_a_view_of_a_load_moves_with_it():
    z, t = state_and_time(unit_mesh(n=3))
    force = fem.Function(fem.functionspace(z.function_space.mesh, ("P", 1, (2,))))
    loads = {force: lambda time, x: np.array([0 * x[0], 0 * x[0] + 3 * time])}
    energy = (z**2 / 2 - force.sub(1) * z) * dx
    rislab.solve(FormProblem(energy, z, t, rislab.L1(1.0), loads=loads), 1.0, 1e-3)
    assert greatest(abs(z.x.array - 2)) < 1e-6


def test_statements_that_cannot_be_differentiated_are_refused():
    z, t = state_and_time(unit_mesh(n=3))
    u = fem.Function(fem.functionspace(z.function_space.mesh, ("P", 1, (2,))))
    with pytest.raises(rislab.InputError, match=r"u\[0\]"):
        FormProblem((inner(u, u) + u.sub(0) * z) * dx, z, t, rislab.L1(1.0), equilibrium=[u])
    tied = fem.dirichletbc(u, fem.locate_dofs_geometrical(u.function_space, lambda x: x[0] < 0.1))
    with pytest.raises(rislab.InputError, match="one of the problem's fields"):
        FormProblem((inner(u, u) + z**2) * dx, z, t, rislab.L1(1.0), [tied], equilibrium=[u])


@pytest.mark.parametrize("listing", ["reversed and twice", "by one rank alone"])
def test_held_nodes_in_any_listing(listing):
    z, t = state_and_time(unit_mesh(n=6))
    u = fem.Function(z.function_space.clone())
    dofs = np.arange(len(u.x.array), dtype=np.int32)
    if listing == "by one rank alone":
        dofs = dofs[: len(dofs) * (WORLD.rank == 0)]
    else:
        dofs = np.tile(dofs[positions(u)[0] < 0.6][::-1], 2)
    bc = fem.dirichletbc(t, dofs, u.function_space)
    listed = set().union(*WORLD.allgather(set(map(tuple, positions(u).T[dofs].round(9)))))
    marks = fem.Function(u.function_space)
    marks.x.array[:] = [tuple(point) in listed for point in positions(u).T.round(9)]
    lumped = dx(scheme="vertex", degree=1)
    energy = (z**2 + u**2) / 2 * lumped
    probes = {"force": reaction(energy, u, bc)}
    run = rislab.solve(
        FormProblem(energy, z, t, rislab.L1(1.0), [bc], equilibrium=[u], probes=probes), 2.0, 1e-3
    )
    assert greatest(abs(u.x.array - 2 * marks.x.array)) < 1e-12
    assert run.probes["force"][-1] == pytest.approx(2 * integral(marks * lumped))


def test_a_condition_on_no_unknown_warns():
    z, t = state_and_time(unit_mesh(n=3))
    nowhere = fem.locate_dofs_geometrical(z.function_space, lambda x: x[0] > 10)
    with pytest.warns(UserWarning, match="holds no unknown"):
        FormProblem(
            z**2 * dx, z, t, rislab.L1(1.0), [fem.dirichletbc(0.0, nowhere, z.function_space)]
        )


@pytest.mark.parametrize(
    ("load", "end"),
    [
        (lambda t: 3 / (1 + ufl.exp(-2000 * (t - 0.5))), 2),
        (lambda t: 3 * ufl.conditional(t > 0.5, ufl.sqrt(2 * t - 1), 0), 2),
        (lambda t: ufl.min_value(2.5, 1 / (1 - t)), 1.5),
    ],
    ids=["overflow", "a root in the other branch", "division by zero"],
)
def test_amplitudes_follow_the_rules_of_compiled_code(load, end):
    z, t = state_and_time(unit_mesh(n=3))
    rislab.solve(FormProblem((z**2 / 2 - load(t) * z) * dx, z, t, rislab.L1(1.0)), 1.0, 1e-3)
    assert greatest(abs(z.x.array - end)) < 1e-6
