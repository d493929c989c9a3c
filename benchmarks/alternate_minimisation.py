"""The usual method for fracture: fixed load steps, and alternate minimisation.

The displacement comes from PETSc's Newton method and the damage from its `vinewtonrsls`, each with
the fastest of PETSc's linear solvers that we found. A load step starts from the last, and ends when
no nodal damage changes by more than a tolerance. With a `relaxation` above 1, each update is
stretched by that factor, as Farrell and Maurini propose. rislab supplies only mesh, energy and
compiler flags.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from rislab.examples import notched_shear, notched_tension
from rislab.fem import Domain, reaction
from rislab.fem.assembly.forms import COMPILER_FLAGS, UNROLLING_FLAGS
from rislab.fracture import at2

MULTIGRID_FROM = 50_000  # unknowns of the displacement
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-4}
# Faster here than any factorisation, since the set of free nodes keeps changing.
INCOMPLETE = {"ksp_type": "cg", "pc_type": "icc", "pc_factor_levels": 1, "ksp_rtol": 1e-6}


@dataclass
class Specimen:
    energy: ufl.Form  # with that of the crack
    u: fem.Function
    alpha: fem.Function
    bcs: list[fem.DirichletBC]
    apply: Callable[[float], None]  # a load
    probe: ufl.Form
    is_linear: bool = True  # in u


@dataclass
class Response:
    loads: np.ndarray
    probe: np.ndarray
    iterations: np.ndarray
    solve_seconds: float


def notched(domain: Domain, load_step: float, shear: bool = False) -> Response:
    case = notched_shear if shear else notched_tension
    vectors = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u, alpha = fem.Function(vectors), fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    pull = fem.Constant(domain.mesh, 0.0)
    moved, guided = (vectors.sub(axis) for axis in ((0, 1) if shear else (1, 0)))
    bcs = [
        fem.dirichletbc(np.zeros(2), domain.dofs(vectors, "bottom"), vectors),
        fem.dirichletbc(0.0, domain.dofs(guided, "top", *["sides"] * shear), guided),
        fem.dirichletbc(pull, domain.dofs(moved, "top"), moved),
    ]
    material = {"E": case.E, "nu": case.NU, "Gc": case.GC, "ell": case.ELL}
    energy = at2(u, alpha, **material, split=shear and "spectral")[0] * ufl.dx(degree=2)
    apply, force = partial(setattr, pull, "value"), reaction(energy, u, bcs[2])
    final = case.settings["t_end"] * 1e-3
    pulls = np.linspace(0, final, round(final / load_step) + 1)
    return run(Specimen(energy, u, alpha, bcs, apply, force, not shear), pulls)


def run(
    specimen: Specimen, loads: np.ndarray, tolerance: float = 1e-4, relaxation: float = 1.6
) -> Response:
    """On one rank. The first of the `loads` is that of the initial state."""
    energy, u, alpha, bcs = specimen.energy, specimen.u, specimen.alpha, specimen.bcs
    reached, broken = alpha.copy(), alpha.copy()
    broken.x.array[:] = 1.0
    probe = fem.form(specimen.probe)

    strict = {"snes_error_if_not_converged": True}
    newton = (
        {
            "snes_type": "newtonls",
            "snes_rtol": 1e-3,
            "snes_atol": 1e-8,
            "snes_linesearch_type": "basic",
        }
        if not specimen.is_linear
        else {"snes_type": "ksponly"}
    )
    is_large = len(u.x.array) > MULTIGRID_FROM
    compiler = {"cffi_extra_compile_args": COMPILER_FLAGS + UNROLLING_FLAGS}
    elastic = petsc.NonlinearProblem(
        ufl.derivative(energy, u),
        u,
        bcs=bcs,
        petsc_options_prefix="elastic_",
        petsc_options={**newton, **(MULTIGRID if is_large else DIRECT), **strict},
        jit_options=compiler,
    )
    elastic.A.setNearNullSpace(_rigid_motions(u.function_space))
    bounded = {"snes_type": "vinewtonrsls", "snes_linesearch_type": "basic", "snes_max_it": 200}
    damage = petsc.NonlinearProblem(
        ufl.derivative(energy, alpha),
        alpha,
        petsc_options_prefix="damage_",
        petsc_options={**bounded, "snes_rtol": 1e-4, "snes_atol": 1e-12, **INCOMPLETE, **strict},
        jit_options=compiler,
    )
    damage.solver.setVariableBounds(reached.x.petsc_vec, broken.x.petsc_vec)

    started = time.perf_counter()
    readings, iterations = np.zeros(len(loads)), np.zeros(len(loads), dtype=int)
    for step in range(1, len(loads)):
        specimen.apply(loads[step])
        reached.x.array[:], change = alpha.x.array, np.inf
        while change > tolerance:
            # The first iterations take up the new load, and many steps need no more.
            stretch = relaxation - 1 if iterations[step] >= 2 else 0.0
            before, damage_before = u.x.array.copy(), alpha.x.array.copy()
            elastic.solve()
            u.x.array[:] += stretch * (u.x.array - before)
            damage.solve()
            update = alpha.x.array - damage_before
            alpha.x.array[:] = np.clip(alpha.x.array + stretch * update, reached.x.array, 1)
            change = np.abs(update).max()
            iterations[step] += 1
        readings[step] = fem.assemble_scalar(probe)
    return Response(loads, readings, iterations, time.perf_counter() - started)


def _rigid_motions(space: fem.FunctionSpace) -> PETSc.NullSpace:
    x, y, _ = space.tabulate_dof_coordinates().T
    motions = [la.vector(space.dofmap.index_map, 2) for _ in range(3)]
    for motion, parts in zip(
        motions, [(1 + 0 * x, 0 * y), (0 * x, 1 + 0 * y), (-y, x)], strict=True
    ):
        motion.array[:] = np.column_stack(parts).ravel()
    la.orthonormalize(motions)
    return PETSc.NullSpace().create(vectors=[each.petsc_vec.copy() for each in motions])
