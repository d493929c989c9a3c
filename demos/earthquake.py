"""An earthquake: a fault creeps, and then breaks all at once.

    I(t, z) = ∫ ½ μ |∇z|² dx − ∫_fault (1 + t) z / (1 + x²/4) ds
    R(z') = ∫_fault (τ − W min(2z, ½)) |z'| ds

z is the antiplane displacement of the rock on one side, so the fault has slipped by 2z. Its
friction falls with that slip, from τ = 1 at the slope W = 1, and μ = 1. Uenishi and Rice found that
it jumps when the slipping part is 1.158 μ/W long, whatever the shape of the load.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import FormProblem

flags = parse("earthquake", __doc__)
cells = [160, 20] if flags.quick else [400, 40]
rock = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, 0], [1, 1]], cells, mesh.CellType.quadrilateral)
rock.geometry.x[:] += 15 * rock.geometry.x**5  # fine cells in the middle, and far edges
space = fem.functionspace(rock, ("Lagrange", 1))
z, t, x = fem.Function(space), fem.Constant(rock, 0.0), ufl.SpatialCoordinate(rock)
far = fem.locate_dofs_geometrical(space, lambda x: abs(x).max(axis=0) > 15.99)

facets = mesh.locate_entities_boundary(rock, 1, lambda x: x[1] < 1e-9)
fault = ufl.ds(1, domain=rock, subdomain_data=mesh.meshtags(rock, 1, facets, 1))
problem = FormProblem(
    ufl.inner(ufl.grad(z), ufl.grad(z)) / 2 * ufl.dx - (1 + t) / (1 + x[0] ** 2 / 4) * z * fault,
    state=z,
    time=t,
    dissipation=rislab.L1((1 - ufl.min_value(2 * z, 0.5)) * fault),
    bcs=[fem.dirichletbc(0.0, far, space)],
    probes={"slipping length": ufl.conditional(z > 0, 1, 0) * fault, "slip": 2 * z * fault},
)
solution = rislab.solve(problem, 0.03, out=flags.out, overwrite=flags.overwrite, progress=True)
(quake,) = solution.jumps
length = solution.at(s=quake.s_start).probes["slipping length"]
say(solution, f"It jumps at t = {quake.t:.4f}, when a length of {length:.3f} slips (theory: 1.158)")
