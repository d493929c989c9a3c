"""A phase change in 3D: it starts in a soft inclusion, and then spreads through the cube.

    0 ∈ ∂R(z') + D_z I(t, z),   z(0) = 0,   0 ≤ z ≤ 1,   0 ≤ t ≤ 1
    I(t, z) = ∫ 0.005|∇z|² + z(1 − z) − 4 t z dx,   R(v) = ∫ κ v dx for v ≥ 0, and ∞ otherwise

with κ = 0.5 in the inclusion and 2 round it, and z = 0 on the base.
"""

import math
from pathlib import Path

from mpi4py import MPI  # noqa: F401

from dolfinx import fem
from flags import parse, say
from ufl import dx, grad, inner

import rislab
from rislab.fem import FormProblem, read_mesh

flags = parse("inclusion_3d", __doc__)

cube = read_mesh(Path(__file__).parents[1] / "meshes" / "inclusion.msh")
space = fem.functionspace(cube.mesh, ("Lagrange", 1))
z, t = fem.Function(space), fem.Constant(cube.mesh, 0.0)

problem = FormProblem(
    (0.005 * inner(grad(z), grad(z)) + z * (1 - z) - 4 * t * z) * dx,
    state=z,
    time=t,
    dissipation=rislab.L1(up=cube.by_region({"inclusion": 0.5, "matrix": 2.0}), down=math.inf),
    bcs=[fem.dirichletbc(0.0, cube.dofs(space, "base"), space)],
    bounds=(0, 1),
    probes={"in the inclusion": z * cube.dx("inclusion"), "in the matrix": z * cube.dx("matrix")},
)
tol = 1e-3 if flags.quick else 1e-5
solution = rislab.solve(
    problem, 1.0, tol, frame_times=[0.45], out=flags.out, overwrite=flags.overwrite, progress=True
)
say(solution, *solution.jumps, f"Open {flags.out / 'fields.pvd'} in ParaView")
