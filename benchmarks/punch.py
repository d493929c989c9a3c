"""A square punch on a perfectly plastic block, with P2: multigrid against the direct solver."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx

import rislab
from rislab.fem import FormProblem, reaction
from rislab.plasticity import plastic_strain, von_mises


def problem(cells: int) -> FormProblem:
    """A quarter of it, with unit modulus and strength. Time is the punch's way."""
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    space, t = fem.functionspace(cube, ("Lagrange", 2, (3,))), fem.Constant(cube, 0.0)
    u, p = fem.Function(space), plastic_strain(cube)
    density, dissipation = von_mises(u, p, E=1.0, nu=0.3, yield_stress=1.0)
    top = mesh.locate_entities_boundary(cube, 2, lambda x: (x[2] > 0.99) & (x[:2].max(0) < 0.51))
    bcs = [fem.dirichletbc(t, fem.locate_dofs_topological(space.sub(2), 2, top), space.sub(2))]
    for axis in range(3):
        side = mesh.locate_entities_boundary(cube, 2, lambda x, k=axis: np.isclose(x[k], 0))
        part = space.sub(axis)
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 2, side), part))
    probes = {"force": reaction(density * dx, u, bcs[0])}
    return FormProblem(density * dx, p, t, dissipation, bcs, equilibrium=[u], probes=probes)


def compare(out: Path, quick: bool) -> None:
    cells, options, seconds = 2 if quick else 12, PETSc.Options("ris_"), []
    for solver in ("multigrid", "MUMPS"):
        run = rislab.solve(problem(cells), 2.0, rtol=0.1)
        solves = run.counters["newton_iterations"] + run.counters["auxiliary_iterations"]
        print(
            f"{3 * (2 * cells + 1) ** 3:,} unknowns, {solver}: {run.solve_seconds:.0f} s, "
            f"{run.steps} steps, force {run.probes['force'][-1]:.6f}, "
            f"{run.counters['linear_iterations'] / solves:.1f} Krylov iterations a solve"
        )
        seconds.append(run.solve_seconds)
        options["pc_type"] = "cholesky"
    options.delValue("pc_type")
    print(f"Multigrid is {seconds[1] / seconds[0]:.1f} times as fast.")
