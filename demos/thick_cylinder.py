"""A thick cylinder under a rising pressure P, up to its limit load.

    I(t, p) = min over u of ∫ ψ(ε(u) − p) dx − ∫_bore P(t) u·e_r ds,   tr p = 0
    R(p') = ∫ √(2/3) σ₀ |p'| dx

This is perfect von Mises plasticity in plane strain, with radii 1 and 1.3, E = 70000, ν = 0.3 and
σ₀ = 250. The limit pressure is (2/√3) σ₀ ln 1.3 = 75.738. P1 displacements would lock, so they are
P2, on cells that follow the circles.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import FormProblem
from rislab.plasticity import plastic_strain, von_mises

flags = parse("thick_cylinder", __doc__)

# A quarter of the ring: the nodes of a square of second order, bent round.
cells = 2 if flags.quick else 6
nodes = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, cells, 4 * cells), ("P", 2))
radius, angle, _ = (nodes.tabulate_dof_coordinates() * (0.3, np.pi / 2, 0) + (1, 0, 0)).T
points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
given = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
ring = mesh.create_mesh(
    MPI.COMM_WORLD, nodes.dofmap.list.astype(np.int64)[given], element, points[given]
)

space = fem.functionspace(ring, ("Lagrange", 2, (2,)))
u, p = fem.Function(space, name="u"), plastic_strain(ring)
t, pressure = fem.Constant(ring, 0.0), fem.Constant(ring, 0.0)


def rollers(axis: int) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(ring, 1, lambda x: abs(x[axis]) < 1e-9)
    return fem.dirichletbc(
        0.0, fem.locate_dofs_topological(space.sub(axis), 1, facets), space.sub(axis)
    )


facets = mesh.locate_entities_boundary(ring, 1, lambda x: np.hypot(x[0], x[1]) < 1 + 1e-9)
bore = ufl.ds(1, subdomain_data=mesh.meshtags(ring, 1, facets, 1), degree=4)
widening = -ufl.inner(u, ufl.FacetNormal(ring)) * bore
density, dissipation = material = von_mises(u, p, E=70e3, nu=0.3, yield_stress=250.0)
problem = FormProblem(
    density * ufl.dx - pressure * widening,
    state=p,
    time=t,
    dissipation=dissipation,
    bcs=[rollers(0), rollers(1)],
    equilibrium=[u],
    loads={pressure: lambda time: time},
    probes={"displacement": 2 / np.pi * widening, "force": lambda time: time},
    outputs=material.outputs,
)
solution = rislab.solve(
    problem,
    t_end=100.0,
    stop=lambda step: step.probes["displacement"] > 0.05,  # without it, a collapse ends the run
    out=flags.out,
    overwrite=flags.overwrite,
    progress=True,
)
say(solution, f"It flows at P = {solution.t[-1]:.3f}. See {flags.out / 'force_displacement.png'}")
