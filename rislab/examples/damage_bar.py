"""An AT1 bar of length 1, pulled to `u(1) = t`, with no damage at its ends.

With `E = 100`, `Gc = 1` and `ℓ = 0.1` it is elastic until `t = √(3Gc / 8Eℓ) = 0.19365`, and then
breaks in one jump.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from ufl import dx

from rislab.fem import FormProblem, reaction
from rislab.fem.meshes.distributing import partitioner
from rislab.fem.meshes.memory import check_size
from rislab.fracture import at1

settings = {"t_end": 0.3, "tol": 1e-6}


def problem(cells: int = 200) -> FormProblem:
    check_size(2 * (cells + 1), 1, MPI.COMM_WORLD)
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells, partitioner=partitioner())
    displacements, damages = (fem.functionspace(mesh, ("Lagrange", 1)) for _ in range(2))
    u, alpha = fem.Function(displacements, name="u"), fem.Function(damages, name="damage")
    t = fem.Constant(mesh, 0.0)

    def held(space: fem.FunctionSpace, end: float, value: float | fem.Constant) -> fem.DirichletBC:
        dofs = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], end, 0, 1e-12))
        return fem.dirichletbc(value, dofs, space)

    pulled = held(displacements, 1, t)
    density, dissipation = material = at1(u, alpha, E=100.0, nu=0.0, Gc=1.0, ell=0.1)
    energy = density * dx
    return FormProblem(
        energy,
        state=alpha,
        time=t,
        dissipation=dissipation,
        bcs=[held(displacements, 0, 0.0), pulled, held(damages, 0, 0.0), held(damages, 1, 0.0)],
        equilibrium=[u],
        bounds=(0, 1),
        probes={"displacement": lambda time: time, "force": reaction(energy, u, pulled)},
        outputs=material.outputs,
    )
