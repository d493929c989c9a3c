"""A grooved steel bar that grows longer with each cycle of a force that has a mean.

    I(t, p) = min over u of ∫ (ψ(ε(u) − p) + ⅓ Σ Cᵢ |aᵢ|²) 2πr dx − P(t) ∫_end u_y 2πr ds
    R(p') = ∫ √(2/3) σ₀ |p'| 2πr dx,   aᵢ' = p' − √(2/3) γᵢ |p'| aᵢ

This is Chaboche's model with two back stresses, in N and mm. A back stress fades faster the greater
it is, so the pull of each cycle leaves more strain than its push takes back.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import FormProblem
from rislab.plasticity import plastic_strain, von_mises

flags = parse("ratcheting", __doc__)
RADIUS, LENGTH, DEPTH = 5.0, 10.0, 1.0
PULL, PUSH = 290.0, -190.0
cells, cycles = ((2, 4), 3) if flags.quick else ((6, 12), 8)

half = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [RADIUS, LENGTH]], cells)
r, z, _ = half.geometry.x.T
r *= 1 - DEPTH / RADIUS * np.exp(-((z / 3) ** 2))

space = fem.functionspace(half, ("Lagrange", 2, (2,)))
u, p = fem.Function(space, name="u"), plastic_strain(half)
t, traction = fem.Constant(half, 0.0), fem.Constant(half, 0.0)


def side(axis: int, place: float) -> np.ndarray:
    return mesh.locate_entities_boundary(half, 1, lambda x: np.isclose(x[axis], place))


bcs = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(k), 1, side(k, 0)), space.sub(k))
    for k in (0, 1)
]
end = ufl.ds(1, subdomain_data=mesh.meshtags(half, 1, side(1, LENGTH), 1))
lift = 2 * np.pi * ufl.SpatialCoordinate(half)[0] * u[1] * end
load = rislab.LoadHistory(np.arange(2 * cycles + 1) / 2, [0, *[PULL, PUSH] * cycles])

density, dissipation = material = von_mises(
    u,
    p,
    E=185e3,
    nu=0.3,
    yield_stress=255.0,
    backstresses=[(17e3, 157.0), (1.8e3, 3.5)],
    plane="axisymmetric",
)
problem = FormProblem(
    density * ufl.dx - traction * lift,
    state=p,
    time=t,
    dissipation=dissipation,
    bcs=bcs,
    equilibrium=[u],
    loads={traction: load},
    probes={"displacement": 1 / (np.pi * RADIUS**2) * lift, "force": load},
    outputs=material.outputs,
)
solution = rislab.solve(
    problem, cycles, rtol=1e-2, out=flags.out, overwrite=flags.overwrite, progress=True
)
peaks = [solution.at(t=k + 0.5).probes["displacement"] for k in range(cycles)]
say(solution, f"Each cycle adds, in µm: {np.array2string(1000 * np.diff(peaks), precision=1)}")
say(f"See {flags.out / 'force_displacement.png'}")
