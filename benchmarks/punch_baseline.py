"""The punch as a plain DOLFINx script: return mapping with the consistent tangent, and MUMPS.

Uniform load steps. The first iteration of each moves the punch with the last tangent, and the
others search along their line. It shares only the mesh, the supports and the compiler flags.
"""

import time
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from rislab.fem.assembly.forms import COMPILER_FLAGS

SHEAR, BULK, RADIUS = 1 / 2.6, 1 / 1.2, np.sqrt(2 / 3)
TRACE = np.array([1.0, 1, 1, 0, 0, 0])  # in Mandel's notation
DEVIATOR = np.eye(6) - np.outer(TRACE, TRACE) / 3
ELASTIC = BULK * np.outer(TRACE, TRACE) + 2 * SHEAR * DEVIATOR
TOLERANCE = 1e-6  # of the reactions
JIT = {"cffi_extra_compile_args": COMPILER_FLAGS}


class Curve(NamedTuple):
    t: np.ndarray
    force: np.ndarray
    iterations: int
    solve_seconds: float


def return_map(strain: np.ndarray, plastic: np.ndarray) -> tuple[np.ndarray, ...]:
    """The stress, the tangent and the new plastic strain at each point."""
    stress = (strain - plastic) @ ELASTIC
    deviator = stress @ DEVIATOR
    size = np.linalg.norm(deviator, axis=1)
    flows = size > RADIUS
    excess = deviator * (1 - RADIUS / np.maximum(size, RADIUS))[:, None]
    normal, kept = deviator[flows] / size[flows, None], (RADIUS / size[flows])[:, None, None]
    tangent = np.tile(ELASTIC, (len(strain), 1, 1))
    along = normal[:, :, None] * normal[:, None, :]
    tangent[flows] -= 2 * SHEAR * ((1 - kept) * DEVIATOR + kept * along)
    return stress - excess, tangent, plastic + excess / (2 * SHEAR)


def mandel(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    e = ufl.sym(ufl.grad(u))
    shears = (np.sqrt(2) * e[i, j] for i, j in ((0, 1), (0, 2), (1, 2)))
    return ufl.as_vector([e[0, 0], e[1, 1], e[2, 2], *shears])


def run(u: fem.Function, bcs: list[fem.DirichletBC], times: np.ndarray, patience: float) -> Curve:
    """On one rank. The first of the `bcs` is the punch, whose way is the time.

    It begins no further step after `patience` seconds.
    """
    mesh, space, shift = u.function_space.mesh, u.function_space, u.copy()
    test, trial = ufl.TestFunction(space), ufl.TrialFunction(space)
    stress, tangent = (
        fem.Function(
            fem.functionspace(mesh, basix.ufl.quadrature_element("tetrahedron", shape, degree=2))
        )
        for shape in ((6,), (6, 6))
    )
    residual, jacobian, pushed = (
        fem.form(ufl.inner(each, mandel(test)) * ufl.dx, jit_options=JIT)
        for each in (stress, tangent * mandel(trial), tangent * mandel(shift))
    )
    points = stress.function_space.element.interpolation_points
    strain = fem.Expression(mandel(u), points, jit_options=JIT)
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    punch, held = bcs[0].dof_indices()[0], np.concatenate([bc.dof_indices()[0] for bc in bcs])

    started = time.process_time()
    matrix, solver = petsc.create_matrix(jacobian), PETSc.KSP().create(mesh.comm)
    rhs, change = matrix.createVecs()
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")

    def newton_step(forces: np.ndarray) -> np.ndarray:
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, jacobian, bcs)
        matrix.assemble()
        rhs.array[:], rhs.array[held] = forces, 0.0
        solver.solve(rhs, change)
        return -change.array_r

    def respond() -> tuple[np.ndarray, np.ndarray, float]:
        """The forces, the plastic strain, and the imbalance."""
        *response, updated = return_map(strain.eval(mesh, cells).reshape(-1, 6), plastic)
        stress.x.array[:], tangent.x.array[:] = (each.ravel() for each in response)
        forces = fem.assemble_vector(residual).array
        return forces, updated, float(np.linalg.norm(np.delete(forces, held)))

    plastic, reactions, iterations = np.zeros((len(cells) * len(points), 6)), [0.0], 0
    respond()
    for way in np.diff(times):
        shift.x.array[punch] = way
        u.x.array[:] += shift.x.array + newton_step(fem.assemble_vector(pushed).array)
        forces, updated, imbalance = respond()
        iterations += 1
        while (before := imbalance) > TOLERANCE * np.linalg.norm(forces):
            step, start = newton_step(forces), u.x.array.copy()
            for length in 0.5 ** np.arange(6):
                u.x.array[:] = start + length * step
                forces, updated, imbalance = respond()
                if imbalance < before:
                    break
            iterations += 1
        plastic = updated
        reactions.append(forces[punch].sum())
        if time.process_time() - started > patience:
            break
    seconds = time.process_time() - started
    for each in (solver, matrix, rhs, change):
        each.destroy()
    return Curve(times[: len(reactions)], np.array(reactions), iterations, seconds)
