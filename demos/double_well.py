"""The paper's double well.

    0 ∈ ∂R(z') + D_z I(t, z),   z(0) = 0,   0 ≤ t ≤ 1
    I(t, z) = ∫ ½|∇z|² + 48(1 − z²)² + 200 t³ z dx,   R(v) = ∫ |v| dx

on the unit square, with z = 0 on its boundary. The state sticks on the hill between the wells until
t = 200^(−1/3) = 0.171, jumps into the lower well, and then slips.
"""

from mpi4py import MPI

from dolfinx import fem, mesh
from flags import parse, say
from ufl import dx, grad, inner

import rislab
from rislab.fem import FormProblem

flags = parse("double_well", __doc__, paper="the paper's Algorithm 1, with its tolerance")

square = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
space = fem.functionspace(square, ("Lagrange", 1))
square.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))

z, t = fem.Function(space), fem.Constant(square, 0.0)
energy = (0.5 * inner(grad(z), grad(z)) + 48 * (1 - z**2) ** 2 + 200 * t**3 * z) * dx
bc = fem.dirichletbc(0.0, boundary, space)
problem = FormProblem(energy, state=z, time=t, dissipation=rislab.L1(1.0), bcs=[bc])

options = {"overwrite": flags.overwrite, "progress": True}
if flags.paper:
    options |= {"scheme": "lagged", "tol": 1e-2 if flags.quick else 1e-4}
elif flags.quick:
    options |= {"rtol": 1e-2}
solution = rislab.solve(problem, t_end=1.0, out=flags.out, **options)
say(solution, *solution.jumps, f"Open {flags.out / 'fields.pvd'} in ParaView")
