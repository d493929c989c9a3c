"""Algorithm 1 on the double well, as a FEniCSx user would write it in an afternoon.

An active-set semismooth Newton method, started from the last step. Each iteration assembles the
Hessian and factorises it with MUMPS, on a fixed sparsity pattern, so the symbolic factorisation
is done once. The residuals use Simpson's rule on two panels. It runs on one rank, and shares no
code with rislab.
"""

import time
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

NEWTON_TOLERANCE = 1e-8  # as rislab's, in the dual norm
ROUNDING = 1e-10  # of an energy whose terms are near 100
SIMPSON = np.array([1, 4, 2, 4, 1]) / 12


@dataclass
class Curve:
    s: np.ndarray
    t: np.ndarray
    z: np.ndarray
    residual_sum: float
    solve_seconds: float
    newton_iterations: int

    @property
    def steps(self) -> int:
        return len(self.s) - 1


class DoubleWell:
    def __init__(self, cells: int = 40) -> None:
        square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        space = fem.functionspace(square, ("Lagrange", 1))
        self.z, self.t = z, t = fem.Function(space), fem.Constant(square, 0.0)
        density = 0.5 * ufl.inner(ufl.grad(z), ufl.grad(z)) + 48 * (1 - z**2) ** 2 + 200 * t**3 * z
        gradient = ufl.derivative(density * ufl.dx, z)
        self.energy_form = fem.form(density * ufl.dx)
        self.gradient_form = fem.form(gradient)
        self.hessian_form = fem.form(ufl.derivative(gradient, z))
        self.mass = fem.assemble_vector(fem.form(ufl.TestFunction(space) * ufl.dx)).array.copy()

        square.topology.create_connectivity(1, 2)
        boundary = mesh.exterior_facet_indices(square.topology)
        self.boundary = fem.locate_dofs_topological(space, 1, boundary)

        self.matrix = petsc.create_matrix(self.hessian_form)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.rhs, self.solution = self.matrix.createVecs()
        self.ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self.ksp.setOperators(self.matrix)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("cholesky")
        self.ksp.getPC().setFactorSolverType("mumps")
        self.ksp.getPC().setFactorSetUpSolverType()
        self.ksp.getPC().getFactorMatrix().setMumpsIcntl(24, 1)  # needed for the inertia
        self.iterations = 0

    def norm(self, v: np.ndarray) -> float:
        return np.sqrt(self.mass @ v**2)

    def distance(self, g: np.ndarray) -> float:
        return np.sqrt(np.sum(np.maximum(abs(g) - self.mass, 0) ** 2 / self.mass))

    def objective(self, t: float, z: np.ndarray, v: np.ndarray) -> float:
        self.t.value, self.z.x.array[:] = t, z + v
        return fem.assemble_scalar(self.energy_form) + self.mass @ abs(v)

    def gradient(self, t: float, z: np.ndarray) -> np.ndarray:
        self.t.value, self.z.x.array[:] = t, z
        g = np.zeros_like(z)
        fem.assemble_vector(g, self.gradient_form)
        g[self.boundary] = 0
        return g

    def factorise(self, z: np.ndarray, shift: float, free: np.ndarray) -> bool:
        """Whether the shifted Hessian is positive definite on the free nodes."""
        self.z.x.array[:] = z
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.hessian_form)
        self.matrix.assemble()
        self.rhs.array[:] = shift * self.mass
        self.matrix.setDiagonal(self.rhs, PETSc.InsertMode.ADD_VALUES)
        self.matrix.zeroRowsColumns(np.flatnonzero(~free).astype(PETSc.IntType))
        self.ksp.getPC().setUp()
        return self.ksp.getPC().getFactorMatrix().getInertia()[0] == 0

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        self.rhs.array[:] = rhs
        self.ksp.solve(self.rhs, self.solution)
        return self.solution.array.copy()

    def increment(
        self, t: float, z: np.ndarray, g0: np.ndarray, tau: float, last: np.ndarray, jumping: bool
    ) -> tuple[np.ndarray, bool]:
        """The increment, and whether the ball constrains it."""
        m = self.mass
        if self.distance(g0) <= NEWTON_TOLERANCE:
            return np.zeros_like(z), False
        v = last if last.any() else -np.sign(g0) * np.maximum(abs(g0) - m, 0) / m
        on_sphere = jumping or not last.any() or self.norm(v) >= tau
        if on_sphere:
            v = v * tau / self.norm(v)
        value, at_rest = self.objective(t, z, v), self.objective(t, z, 0 * v)
        while value > at_rest + ROUNDING:
            v, on_sphere = v / 2, False
            value = self.objective(t, z, v)

        for _ in range(200):
            g = self.gradient(t, z + v)
            free = (v != 0) | (abs(g) > m)
            sign = np.where(v != 0, np.sign(v), -np.sign(g)) * free
            force = (g + sign * m) * free
            multiplier = max(-(force @ v) / tau**2, 0) if on_sphere else 0
            force += multiplier * m * v
            error = np.sqrt(np.sum(force**2 / m))
            if error <= NEWTON_TOLERANCE:
                return v, multiplier > 0
            self.iterations += 1
            extra = 0.0
            while not self.factorise(z + v, multiplier + extra, free):
                extra = max(4 * extra, error / tau)
            step = -self.solve(force)
            if multiplier > 0:
                response = self.solve(m * v)
                change = (m * v) @ step / ((m * v) @ response)
                on_sphere = multiplier + change > 0
                step -= max(change, -multiplier) * response
            stays = on_sphere and multiplier > 0
            for halvings in range(40):
                trial = v + step / 2**halvings
                trial[trial * sign < 0] = 0
                on_sphere = stays or self.norm(trial) >= tau
                if on_sphere:
                    trial *= tau / self.norm(trial)
                lower = self.objective(t, z, trial)
                if lower <= value + ROUNDING:
                    break
            v, value = trial, lower
        raise RuntimeError("Newton's method did not converge")

    def run(self, tol: float, t_end: float = 1.0, tau: float = 0.1) -> Curve:
        started = time.perf_counter()
        self.iterations, residual_sum = 0, 0.0
        s, t, z = [0.0], [0.0], [np.zeros_like(self.mass)]
        v, jumping, g = z[0], False, self.gradient(0.0, z[0])
        while t[-1] < t_end:
            v, jumping = self.increment(t[-1], z[-1], g, tau, v, jumping)
            dt = 0.0 if jumping else max(tau - self.norm(v), 0.0)
            share = min(1.0, (t_end - t[-1]) / dt) if dt else 1.0
            dz, dt = share * v, share * dt
            nodes = [g] + [
                self.gradient(t[-1] + q * dt / 4, z[-1] + q * dz / 4) for q in (1, 2, 3, 4)
            ]
            mean_distance = SIMPSON @ [self.distance(each) for each in nodes]
            i1 = dt * mean_distance
            i2 = SIMPSON @ nodes @ dz + self.mass @ abs(dz) + self.norm(dz) * mean_distance
            if max(i1, i2) >= tol:
                tau /= 2
                continue
            s.append(s[-1] + share * tau)
            t.append(t_end if share < 1 else t[-1] + dt)
            z.append(z[-1] + dz)
            g, residual_sum = nodes[-1], residual_sum + i1 + i2
            if max(i1, i2) < tol / 2:
                tau *= 2
        seconds = time.perf_counter() - started
        return Curve(np.array(s), np.array(t), np.array(z), residual_sum, seconds, self.iterations)
