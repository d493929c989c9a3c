"""The usual method for the notched specimen: fixed load steps, and alternate minimisation.

The displacement comes from a Cholesky factorisation, and the damage from PETSc's `vinewtonrsls`,
each with the fastest linear solver that we found. A load step starts from the last, and ends when
no nodal damage changes by more than `DAMAGE_TOLERANCE`. rislab supplies only mesh and energy.
"""

import time
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from rislab.examples.notched_tension import ELL, GC, NU, E
from rislab.fem import reaction, read_mesh
from rislab.fracture import at2

DAMAGE_TOLERANCE = 1e-4
FINAL_PULL = 0.007


@dataclass
class Response:
    displacement: np.ndarray
    force: np.ndarray
    iterations: np.ndarray
    solve_seconds: float


def run(mesh: Path, load_step: float) -> Response:
    domain = read_mesh(mesh, MPI.COMM_SELF)
    vectors = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    scalars = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, alpha, reached, broken = fem.Function(vectors), *(fem.Function(scalars) for _ in range(3))
    broken.x.array[:] = 1.0
    pull = fem.Constant(domain.mesh, 0.0)
    bcs = [
        fem.dirichletbc(np.zeros(2), domain.dofs(vectors, "bottom"), vectors),
        fem.dirichletbc(0.0, domain.dofs(vectors.sub(0), "top"), vectors.sub(0)),
        fem.dirichletbc(pull, domain.dofs(vectors.sub(1), "top"), vectors.sub(1)),
    ]
    energy = at2(u, alpha, E=E, nu=NU, Gc=GC, ell=ELL)[0] * ufl.dx
    force = fem.form(reaction(energy, u, bcs[2]))

    direct = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_ordering_type": "metisnd",
    }
    strict = {"snes_error_if_not_converged": True}
    elastic = petsc.NonlinearProblem(
        ufl.derivative(energy, u),
        u,
        bcs=bcs,
        petsc_options_prefix="elastic_",
        petsc_options={"snes_type": "ksponly", **direct, **strict},
    )
    bounded = {"snes_type": "vinewtonrsls", "snes_linesearch_type": "basic", "snes_max_it": 200}
    # Faster here than any factorisation, since the set of free nodes keeps changing.
    iterative = {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-8, **strict}
    damage = petsc.NonlinearProblem(
        ufl.derivative(energy, alpha),
        alpha,
        petsc_options_prefix="damage_",
        petsc_options={**bounded, "snes_rtol": 1e-6, "snes_atol": 1e-12, **iterative},
    )
    damage.solver.setVariableBounds(reached.x.petsc_vec, broken.x.petsc_vec)

    started = time.perf_counter()
    pulls = np.linspace(0, FINAL_PULL, round(FINAL_PULL / load_step) + 1)
    forces, iterations = np.zeros(len(pulls)), np.zeros(len(pulls), dtype=int)
    for step in range(1, len(pulls)):
        pull.value, change = pulls[step], np.inf
        reached.x.array[:] = alpha.x.array
        while change > DAMAGE_TOLERANCE:
            before = alpha.x.array.copy()
            elastic.solve()
            damage.solve()
            change = np.abs(alpha.x.array - before).max()
            iterations[step] += 1
        forces[step] = fem.assemble_scalar(force)
    return Response(pulls, forces, iterations, time.perf_counter() - started)
