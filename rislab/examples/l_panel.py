"""Winkler's L-shaped concrete panel: a cohesive crack from the inner corner, in plane stress.

The panel is 500 × 500 × 100 mm, less its lower right quarter. Its foot is fixed, and its arm is
lifted 30 mm from the end. Units are N and mm, and time is that lift.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from ufl import dx

from rislab.errors import InputError
from rislab.fem import AdaptiveProblem, FormProblem, reaction
from rislab.fem.meshes.memory import check_size
from rislab.fracture import cohesive

SIDE, THICKNESS, JACK = 500.0, 100.0, 470.0
E, NU, GC, STRENGTH = 25_850.0, 0.18, 0.089, 2.7

settings = {"t_end": 0.8}


def problem(
    cells: int | None = None, cell_size: float | None = None
) -> FormProblem | AdaptiveProblem:
    """On 100 squares a side, or with `cell_size` from 16.

    ℓ is three of the least cells, since the cohesive model hardly depends on it.
    """
    cells = cells or (100 if cell_size is None else 16)
    if cells % 2 or cells < 16:
        raise InputError(f"The panel does not fit {cells} cells. Give an even number from 16.")
    check_size(2 * cells**2, 2, MPI.COMM_WORLD)
    size = SIDE / cells
    square = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [SIDE, SIDE]], [cells, cells])
    every = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = dolfinx.mesh.compute_midpoints(square, 2, every).T
    panel = dolfinx.mesh.create_submesh(square, 2, every[(x < SIDE / 2) | (y > SIDE / 2)])[0]
    jack = size * round(JACK / size + 1e-6)  # at a node
    if cell_size is None:
        return on_mesh(panel, 3 * size, jack)
    return AdaptiveProblem(lambda mesh: on_mesh(mesh, 3 * cell_size, jack), panel, cell_size)


def on_mesh(panel: dolfinx.mesh.Mesh, ell: float, jack: float) -> FormProblem:
    vectors, scalars = (fem.functionspace(panel, ("Lagrange", 1, shape)) for shape in ((2,), ()))
    u, alpha = fem.Function(vectors, name="u"), fem.Function(scalars, name="damage")
    t = fem.Constant(panel, 0.0)

    foot = fem.locate_dofs_geometrical(vectors, lambda x: x[1] < 1e-6)
    node = fem.locate_dofs_geometrical(
        vectors, lambda x: np.hypot(x[0] - jack, x[1] - SIDE / 2) < 1e-6
    )
    lifted = fem.dirichletbc(t, 2 * node + 1, vectors.sub(1))
    # A force on one node would crush the concrete round it.
    arm = fem.locate_dofs_geometrical(scalars, lambda x: x[0] > 0.8 * SIDE)
    bcs = [lifted, fem.dirichletbc(np.zeros(2), foot, vectors), fem.dirichletbc(0.0, arm, scalars)]

    concrete = {"E": E, "nu": NU, "Gc": GC, "ell": ell, "strength": STRENGTH}
    density, dissipation = material = cohesive(
        u, alpha, **concrete, softening="cornelissen", split="spectral", plane="stress"
    )
    energy = density * dx(degree=2)
    return FormProblem(
        energy,
        state=alpha,
        time=t,
        dissipation=dissipation,
        bcs=bcs,
        equilibrium=[u],
        bounds=(0, 1),
        probes={
            "displacement": lambda time: time,
            "force": THICKNESS * reaction(energy, u, lifted),
        },
        outputs=material.outputs,
    )
