"""The paper's double well: `I = ∫ ½|∇z|² + 48(1 − z²)² + 200 t³ z` and `R = ∫ |·|`.

The state starts at zero, and is zero on the boundary of the unit square or of a given mesh.
"""

from mpi4py import MPI

import dolfinx
from dolfinx import fem
from ufl import dx, grad, inner

import rislab
from rislab.fem import AdaptiveProblem, FormProblem, read_mesh
from rislab.fem.meshes.memory import check_size

settings = {"t_end": 1.0, "tol": 1e-4}


def problem(
    cells: int = 40, mesh: str | None = None, cell_size: float | None = None
) -> FormProblem | AdaptiveProblem:
    if mesh is None:
        check_size((cells + 1) ** 2, 2, MPI.COMM_WORLD)
        first = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    else:
        first = read_mesh(mesh).mesh
    return on_mesh(first) if cell_size is None else AdaptiveProblem(on_mesh, first, cell_size)


def on_mesh(mesh: dolfinx.mesh.Mesh) -> FormProblem:
    space = fem.functionspace(mesh, ("Lagrange", 1))
    z, t = fem.Function(space), fem.Constant(mesh, 0.0)
    energy = (0.5 * inner(grad(z), grad(z)) + 48 * (1 - z**2) ** 2 + 200 * t**3 * z) * dx

    facet = mesh.topology.dim - 1
    mesh.topology.create_connectivity(facet, facet + 1)
    boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, facet, boundary), space)
    return FormProblem(energy, state=z, time=t, dissipation=rislab.L1(1.0), bcs=[bc])
