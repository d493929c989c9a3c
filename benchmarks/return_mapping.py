"""The perforated plate as a plain DOLFINx script: return mapping with the consistent tangent.

Uniform load steps, Newton's method from the last tangent's prediction, and a MUMPS Cholesky
factorisation in each iteration. It shares only the mesh, the loads and the material with rislab.
"""

import time
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from rislab.examples import perforated_plate as plate
from rislab.fem.assembly.forms import COMPILER_FLAGS

SHEAR, BULK = plate.E / (2 + 2 * plate.NU), plate.E / (3 - 6 * plate.NU)
HARDENING, RADIUS = 2 / 3 * plate.KINEMATIC, np.sqrt(2 / 3) * plate.YIELD_STRESS
# In Mandel's notation: xx, yy, zz, √2 xy.
TRACE = np.array([1.0, 1.0, 1.0, 0.0])
DEVIATOR = np.eye(4) - np.outer(TRACE, TRACE) / 3
ELASTIC = BULK * np.outer(TRACE, TRACE) + 2 * SHEAR * DEVIATOR
JIT = {"cffi_extra_compile_args": COMPILER_FLAGS}


class Curve(NamedTuple):
    t: np.ndarray
    displacement: np.ndarray
    iterations: int
    solve_seconds: float
    stress: np.ndarray  # at the end, by cell and point


def return_map(strain: np.ndarray, plastic: np.ndarray) -> tuple[np.ndarray, ...]:
    """The stress, the tangent and the new plastic strain at each point."""
    stress = (strain - plastic) @ ELASTIC
    relative = stress @ DEVIATOR - HARDENING * plastic
    size = np.linalg.norm(relative, axis=1)
    flows = size > RADIUS
    normal = relative[flows] / size[flows, None]
    flow = (size[flows] - RADIUS) / (2 * SHEAR + HARDENING)
    plastic, tangent = plastic.copy(), np.tile(ELASTIC, (len(strain), 1, 1))
    plastic[flows] += flow[:, None] * normal
    stress[flows] -= 2 * SHEAR * flow[:, None] * normal
    along = normal[:, :, None] * normal[:, None, :]
    turning = (flow / size[flows])[:, None, None] * (DEVIATOR - along)
    tangent[flows] -= 4 * SHEAR**2 * (along / (2 * SHEAR + HARDENING) + turning)
    return stress, tangent, plastic


def mandel(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    strain = ufl.sym(ufl.grad(u))
    return ufl.as_vector([strain[0, 0], strain[1, 1], 0, np.sqrt(2) * strain[0, 1]])


def run(cells: int, steps: int) -> Curve:
    """With that many steps between two corners of the loads, on one rank."""
    mesh = plate.quarter_plate(cells)
    space = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, test, trial = fem.Function(space), ufl.TestFunction(space), ufl.TrialFunction(space)
    stress, tangent = (
        fem.Function(
            fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", shape, degree=2))
        )
        for shape in ((4,), (4, 4))
    )
    on_top, on_side = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
    (top, side), bcs = plate.loaded_edges(mesh), plate.supports(space)
    terms = [
        ufl.inner(stress, mandel(test)) * ufl.dx,
        -on_top * test[1] * top,
        on_side * test[0] * side,
    ]
    residuals = fem.form(terms, jit_options=JIT)
    jacobian = fem.form(ufl.inner(tangent * mandel(trial), mandel(test)) * ufl.dx, jit_options=JIT)
    mean = fem.form(u[1] / plate.SIDE * top, jit_options=JIT)
    points = stress.function_space.element.interpolation_points
    strain = fem.Expression(mandel(u), points, jit_options=JIT)
    everywhere = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)

    started = time.perf_counter()
    matrix = petsc.create_matrix(jacobian)
    rhs, change = matrix.createVecs()
    solver = PETSc.KSP().create(mesh.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")

    def imbalance() -> float:
        rhs.zeroEntries()
        for form in residuals:
            fem.assemble_vector(rhs.array, form)
        for bc in bcs:
            bc.set(rhs.array, alpha=0.0)
        return rhs.norm()

    plastic = np.zeros((len(everywhere) * len(points), 4))
    tangent.x.array[:] = np.tile(ELASTIC.ravel(), len(plastic))
    on_top.value = plate.ON_TOP.values.max()
    tolerance = 1e-8 * imbalance()
    times, displacements, iterations = np.linspace(0, 4, 4 * steps + 1), [0.0], 0
    for last, t in pairwise(times):
        on_top.value, on_side.value = plate.ON_TOP(t), plate.ON_SIDE(t)
        if last % 1 == 0:  # at a corner the plate unloads
            tangent.x.array[:] = np.tile(ELASTIC.ravel(), len(plastic))
        while imbalance() > tolerance:
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, jacobian, bcs)
            matrix.assemble()
            solver.solve(rhs, change)
            u.x.array[:] -= change.array_r
            *response, updated = return_map(strain.eval(mesh, everywhere).reshape(-1, 4), plastic)
            stress.x.array[:], tangent.x.array[:] = (each.ravel() for each in response)
            iterations += 1
        plastic = updated
        displacements.append(fem.assemble_scalar(mean))
    seconds = time.perf_counter() - started
    for each in (solver, matrix, rhs, change):
        each.destroy()
    at_end = stress.x.array.reshape(len(everywhere), len(points), 4)
    return Curve(times, np.array(displacements), iterations, seconds, at_end)
