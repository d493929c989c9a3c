"""A quarter of a plate with a hole, in plane strain, under a cycle that is not proportional.

It is Stein's: 100 × 100 mm, with a hole of radius 10 mm at (100, 0), in N and mm. Von Mises
plasticity with kinematic hardening. The tractions on the top and on the side take turns.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

import rislab
from rislab.fem import FormProblem
from rislab.fem.meshes.memory import check_size
from rislab.plasticity import plastic_strain, von_mises

SIDE, RADIUS = 100.0, 10.0
E, NU, YIELD_STRESS, KINEMATIC = 206_900.0, 0.29, 450.0, 10_000.0
ON_TOP = rislab.LoadHistory([0, 1, 2, 3, 4], [0, 450, 450, -400, 0])
ON_SIDE = rislab.LoadHistory([0, 1, 2, 3, 4], [0, 0, 400, 0, -350])

settings = {"t_end": 4.0}


def quarter_plate(cells: int) -> dolfinx.mesh.Mesh:
    """Triangles of second order, which grow away from the hole. It has 16 cells² unknowns or so."""
    check_size(16 * cells**2, 2, MPI.COMM_WORLD)
    nodes, points = np.empty((0, 6), dtype=np.int64), np.empty((0, 2))
    if MPI.COMM_WORLD.rank == 0:
        square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, 2 * cells)
        space = fem.functionspace(square, ("Lagrange", 2))
        outward, around, _ = space.tabulate_dof_coordinates().T
        ray = np.column_stack([-np.cos(around * np.pi / 2), np.sin(around * np.pi / 2)])
        radius = RADIUS * (SIDE / np.abs(ray).max(axis=1) / RADIUS) ** outward
        nodes, points = space.dofmap.list.astype(np.int64), ray * radius[:, None] + (SIDE, 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, nodes, element, points)


def edges(mesh: dolfinx.mesh.Mesh, axis: int, place: float) -> np.ndarray:
    return dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: abs(x[axis] - place) < 1e-6)


def supports(space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """On the two planes of symmetry."""
    return [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 1, edges(space.mesh, i, at)), part)
        for i, (part, at) in enumerate([(space.sub(0), SIDE), (space.sub(1), 0.0)])
    ]


def loaded_edges(mesh: dolfinx.mesh.Mesh) -> tuple[ufl.Measure, ufl.Measure]:
    """The top and the side."""
    top, side = (
        dolfinx.mesh.meshtags(mesh, 1, each, 1)
        for each in (edges(mesh, 1, SIDE), edges(mesh, 0, 0.0))
    )
    return ufl.ds(1, subdomain_data=top, degree=3), ufl.ds(1, subdomain_data=side, degree=3)


def problem(cells: int = 12) -> FormProblem:
    mesh = quarter_plate(cells)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))), name="u")
    p = plastic_strain(mesh)
    t, on_top, on_side = (fem.Constant(mesh, 0.0) for _ in range(3))
    density, dissipation = material = von_mises(
        u, p, E=E, nu=NU, yield_stress=YIELD_STRESS, kinematic=KINEMATIC
    )
    top, side = loaded_edges(mesh)
    return FormProblem(
        density * ufl.dx - on_top * u[1] * top + on_side * u[0] * side,
        state=p,
        time=t,
        dissipation=dissipation,
        bcs=supports(u.function_space),
        equilibrium=[u],
        loads={on_top: ON_TOP, on_side: ON_SIDE},
        probes={"displacement": u[1] / SIDE * top, "force": ON_TOP},
        outputs=material.outputs,
    )
