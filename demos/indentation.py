"""A rough ball is pressed into steel, and drawn back.

    I(t, p) = min over u of ∫ ψ(ε(u) − p) 2πr dx,   with u outside the ball
    R(p', u') = ∫ √(2/3) (σ₀ + H q) |p'| 2πr dx + ∫ μ P |slip'| 2πr ds

This is von Mises plasticity in a body of revolution, in N and mm. P is the contact pressure. The
ball has a radius of 5 mm, and sinks by 0.02 mm.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import Contact, FormProblem
from rislab.plasticity import plastic_strain, von_mises

flags = parse("indentation", __doc__)
SIZE, RADIUS, DEPTH, FRICTION, YIELD_STRESS = 2.0, 5.0, 0.02, 0.2, 400.0
cells = 8 if flags.quick else 28

block = mesh.create_rectangle(MPI.COMM_WORLD, [[0, -1], [1, 0]], [cells, cells])
x = block.geometry.x
x[:] = SIZE * x * (0.25 + 0.75 * x**4)  # fine cells under the ball
space = fem.functionspace(block, ("Lagrange", 2, (2,)))
u, p = fem.Function(space, name="u"), plastic_strain(block)
t, depth = fem.Constant(block, 0.0), fem.Constant(block, 0.0)


def facets(axis: int, place: float) -> np.ndarray:
    return mesh.locate_entities_boundary(block, 1, lambda x: np.isclose(x[axis], place))


def held(axis: int, place: float) -> fem.DirichletBC:
    part = space.sub(axis)
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 1, facets(axis, place)), part)


density, dissipation = material = von_mises(
    u, p, E=210_000.0, nu=0.3, yield_stress=YIELD_STRESS, isotropic=1000.0, plane="axisymmetric"
)
top = ufl.ds(1, domain=block, subdomain_data=mesh.meshtags(block, 1, facets(1, 0.0), 1))
ring = 2 * np.pi * ufl.SpatialCoordinate(block)[0]
ball = Contact(
    u,
    ring * top,
    gap=lambda x: ufl.sqrt(x[0] ** 2 + (x[1] - RADIUS + depth) ** 2) - RADIUS,
    friction=FRICTION,
)
sinking = rislab.LoadHistory([0, 1, 2], [0, DEPTH, 0])
problem = FormProblem(
    density * ufl.dx,
    state=p,
    time=t,
    dissipation=dissipation,
    bcs=[held(0, 0.0), held(1, -SIZE)],
    equilibrium=[u],
    contact=[ball],
    loads={depth: sinking},
    probes={"displacement": sinking, "force": ball.pressure * ring * top},
    outputs={**material.outputs, "pressure": ball.pressure, "shear": ball.shear},
)
solution = rislab.solve(
    problem, t_end=2.0, rtol=1e-2, out=flags.out, overwrite=flags.overwrite, progress=True
)
force = solution.probes["force"]
left = solution.probes["displacement"][force > 0][-1]
say(solution, f"Peak: {force.max():.1f} N. The ball lets go at a depth of {left:.4f} mm.")
say(f"See {flags.out / 'force_displacement.png'}")
