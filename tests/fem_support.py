"""Helpers for the tests on meshes. All work on any number of ranks."""

from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import rislab
from rislab.fem import FormProblem, reaction
from rislab.fem.meshes.distributing import partitioner

WORLD = MPI.COMM_WORLD


def unit_mesh(cell="triangle", n=6, comm=WORLD):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n, partitioner=partitioner())
    kind = getattr(mesh.CellType, cell)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, kind)
    return mesh.create_unit_cube(comm, n, n, n, kind)


def state_and_time(domain):
    return fem.Function(fem.functionspace(domain, ("Lagrange", 1))), fem.Constant(domain, 0.0)


def positions(function):
    return function.function_space.tabulate_dof_coordinates().T


def held_at(z, x, value):
    dofs = fem.locate_dofs_geometrical(z.function_space, lambda p: np.isclose(p[0], x))
    return fem.dirichletbc(value, dofs, z.function_space)


def clamped(z):
    topology = z.function_space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    dofs = fem.locate_dofs_topological(z.function_space, topology.dim - 1, facets)
    return fem.dirichletbc(0.0, dofs, z.function_space)


def greatest(values, comm=WORLD):
    return comm.allreduce(np.max(values, initial=-np.inf), MPI.MAX)


def integral(form):
    form = fem.form(form)
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def free_communicators():
    """As far as 4000, since only MPICH has a limit."""
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 4000:
            taken.append(WORLD.Dup())
    for each in taken:
        each.Free()
    return len(taken)


def double_well(n=8, comm=WORLD, unit=1.0, **options):
    """The paper's example in any unit of energy, with its state and its energy."""
    z, t = state_and_time(unit_mesh(n=n, comm=comm))
    scale = fem.Constant(z.function_space.mesh, unit)
    slope = ufl.inner(ufl.grad(z), ufl.grad(z))
    energy = (scale * slope / 2 + scale * 48 * (1 - z**2) ** 2 + scale * 200 * t**3 * z) * ufl.dx
    options = {"bcs": [clamped(z)], "dissipation": rislab.L1(unit), **options}
    return FormProblem(energy, z, t, **options), z, t, energy


def spring_field(domain, load, **options):
    """`I = ∫ ½ z² − load(t) z`: with even data, each node is a unit spring."""
    z, t = state_and_time(domain)
    force = fem.Constant(domain, 0.0)
    options = {"dissipation": rislab.L1(1.0), **options}
    return FormProblem((z**2 / 2 - force * z) * ufl.dx, z, t, loads={force: load}, **options), z


def on_side(space, axis, place):
    """The unknowns of a space, or of a component of one, on a side of a box."""
    domain = space.mesh
    facet, size = domain.topology.dim - 1, greatest(domain.geometry.x, domain.comm)
    facets = mesh.locate_entities_boundary(
        domain, facet, lambda x: abs(x[axis] - place) < 1e-9 * size
    )
    return fem.locate_dofs_topological(space, facet, facets)


def bar(
    model, load, *, length=1.0, cells=100, pinned=False, by_force=False, comm=WORLD, **material
):
    """A damage bar, held at x = 0. `load` is the displacement of its other end, or the force."""
    alpha, t = state_and_time(mesh.create_interval(comm, cells, [0, length]))
    u, pull = (
        fem.Function(alpha.function_space.clone()),
        fem.Constant(alpha.function_space.mesh, 0.0),
    )
    density, dissipation = model(u, alpha, nu=0.0, **material)
    energy, space = density * ufl.dx, u.function_space
    bcs = [fem.dirichletbc(0.0, on_side(space, 0, 0), space)]
    probes = {
        "force": -reaction(energy, u, bcs[0]),
        "moment": alpha * ufl.SpatialCoordinate(space.mesh)[0] * ufl.dx,
    }
    if by_force:
        energy -= pull * u * ufl.ds
    else:
        bcs.append(fem.dirichletbc(pull, on_side(space, 0, length), space))
    if pinned:
        bcs.append(clamped(alpha))
    return FormProblem(
        energy,
        alpha,
        t,
        dissipation,
        bcs,
        equilibrium=[u],
        loads={pull: load},
        bounds=(0, 1),
        probes=probes,
    )


@contextmanager
def petsc_options(**values):
    options = PETSc.Options("ris_")
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            options.delValue(name)
