"""A round steel bar that necks, though it has no imperfection.

    I(t, p) = min over u of ∫ ψ(F Fp⁻¹) 2πr dx,   Fp' = p' Fp,   tr p = 0
    R(p') = ∫ √(2/3) σ(q) |p'| 2πr dx,   σ(q) = 450 + 265 (1 − exp(−16.93 q)) + 129.24 q

This is von Mises plasticity at finite strain, in N and mm, on half of the bar's length. Its ends
are free to contract, so a uniform stretch is always a solution. The force peaks at 79.5 kN. Soon
after, that solution becomes a saddle, and rislab leaves it. Time is the whole bar's elongation.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import FormProblem, reaction
from rislab.plasticity import plastic_strain, voce, von_mises

flags = parse("necking", __doc__)
RADIUS, LENGTH = 6.413, 53.334
cells = (2, 8) if flags.quick else (4, 24)

half = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [RADIUS, LENGTH / 2]], cells)
space = fem.functionspace(half, ("Lagrange", 2, (2,)))
u, p = fem.Function(space, name="u"), plastic_strain(half)
t, pull = fem.Constant(half, 0.0), fem.Constant(half, 0.0)


def held(axis: int, place: float, value: float | fem.Constant = 0.0) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(half, 1, lambda x: np.isclose(x[axis], place))
    part = space.sub(axis)
    return fem.dirichletbc(value, fem.locate_dofs_topological(part, 1, facets), part)


density, dissipation = material = von_mises(
    u,
    p,
    E=206_900.0,
    nu=0.29,
    yield_stress=450.0,
    isotropic=lambda q: voce(265.0, 16.93)(q) + 129.24 * q,
    finite=True,
    plane="axisymmetric",
)
grip = held(1, LENGTH / 2, pull)
problem = FormProblem(
    density * ufl.dx,
    state=p,
    time=t,
    dissipation=dissipation,
    bcs=[grip, held(0, 0.0), held(1, 0.0)],
    equilibrium=[u],
    loads={pull: lambda time: time / 2},
    probes={"displacement": lambda time: time, "force": reaction(density * ufl.dx, u, grip)},
    outputs=material.outputs,
)
solution = rislab.solve(
    problem,
    t_end=10.0 if flags.quick else 13.0,
    rtol=1e-2,
    out=flags.out,
    overwrite=flags.overwrite,
    progress=True,
)
force = solution.probes["force"]
say(solution, f"Peak: {force.max() / 1000:.2f} kN at {solution.t[force.argmax()]:.2f} mm")
say(*(f"A neck sets in at {each.t:.2f} mm." for each in solution.bifurcations[:1]))
say(f"See {flags.out / 'force_displacement.png'}")
