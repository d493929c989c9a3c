"""A 1 mm cube with a slanted edge crack, which twists to lie across the pull: AT1.

The bottom is fixed and the top is pulled. Units are kN and mm, and time is that pull in µm.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from ufl import dx

from rislab.fem import AdaptiveProblem, FormProblem, reaction
from rislab.fem.meshes.memory import check_size
from rislab.fracture import at1, initial_crack

E, NU, GC = 210.0, 0.3, 0.0027
PULL_PER_TIME = 1e-3
CRACK = [(0, 0.3, 0), (0.4, 0.3, 0), (0.4, 0.7, 1), (0, 0.7, 1)]

settings = {"t_end": 14.0, "rtol": 1e-2}


def problem(
    cells: int | None = None, cell_size: float | None = None
) -> FormProblem | AdaptiveProblem:
    """On 20 cubes a side, or with `cell_size` from 4. ℓ is 0.1 mm, or two cells if that is more."""
    cells = cells or (20 if cell_size is None else 4)
    check_size(4 * (cells + 1) ** 3, 3, MPI.COMM_WORLD)
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    if cell_size is None:
        return on_mesh(cube, max(0.1, 2 / cells))
    return AdaptiveProblem(lambda mesh: on_mesh(mesh, max(0.1, 2 * cell_size)), cube, cell_size)


def on_mesh(cube: dolfinx.mesh.Mesh, ell: float) -> FormProblem:
    vectors, scalars = (fem.functionspace(cube, ("Lagrange", 1, shape)) for shape in ((3,), ()))
    u, alpha = fem.Function(vectors, name="u"), fem.Function(scalars, name="damage")
    t, pull = fem.Constant(cube, 0.0), fem.Constant(cube, 0.0)

    bottom, top = (
        dolfinx.mesh.locate_entities_boundary(cube, 2, lambda x, y=y: np.isclose(x[1], y))
        for y in (0, 1)
    )
    bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(vectors, 2, bottom), vectors)]
    for axis, value in ((0, 0.0), (2, 0.0), (1, pull)):
        part = vectors.sub(axis)
        bcs.append(fem.dirichletbc(value, fem.locate_dofs_topological(part, 2, top), part))

    def displacement(time: float) -> float:
        return PULL_PER_TIME * time

    density, dissipation = material = at1(u, alpha, E=E, nu=NU, Gc=GC, ell=ell)
    energy = density * dx
    initial_crack(alpha, CRACK, energy, dissipation)
    return FormProblem(
        energy,
        state=alpha,
        time=t,
        dissipation=dissipation,
        bcs=bcs,
        equilibrium=[u],
        loads={pull: displacement},
        bounds=(0, 1),
        probes={"displacement": displacement, "force": reaction(energy, u, bcs[-1])},
        outputs=material.outputs,
    )
