"""A hot slab whose face is chilled: a row of cracks appears, with no imperfection to seed it.

    I(t, α) = min over u of ∫ ((1 − α)² + 10⁻⁶) ψ(ε(u) − ε_th) + (3 Gc ℓ / 8) |∇α|² dx
    R(α') = (3 Gc / 8ℓ) ∫ α' dx for α' ≥ 0, and ∞ otherwise;   α ≤ 1
    ε_th = −β ΔT erfc(depth / 2√(κt)) I

This is AT1 for a thin alumina plate, in SI units. Its ends slide on rollers, so the damage first
grows alike all along the face. That state turns into a saddle, and rislab leaves it along the mode
of least curvature, whose wavelength sets the spacing of the cracks.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import FormProblem

flags = parse("quenched_slab", __doc__)
E, NU, GC, ELL = 340e9, 0.22, 42.0, 50e-6
EXPANSION, CHILL, DIFFUSIVITY = 8e-6, 380.0, 1e-5
WIDTH, DEPTH = (24 if flags.quick else 48) * ELL, 8 * ELL
CELL = ELL / (2 if flags.quick else 3)

cells = [round(WIDTH / CELL), round(DEPTH / CELL)]
corners = [[0, -DEPTH], [WIDTH, 0]]
slab = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, mesh.CellType.quadrilateral)
scalars, vectors = (fem.functionspace(slab, ("Lagrange", 1, shape)) for shape in ((), (2,)))
u, alpha, cooling = fem.Function(vectors, name="u"), fem.Function(scalars), fem.Function(scalars)
t = fem.Constant(slab, 0.0)


def temperature_drop(time: float, x: np.ndarray) -> np.ndarray:
    reach = 2 * math.sqrt(DIFFUSIVITY * time)
    return CHILL * np.vectorize(math.erfc)(-x[1] / reach) if time > 0 else 0 * x[1]


def rollers(axis: int, *places: float) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(
        slab, 1, lambda x: np.isclose(x[axis, :, None], places, 0, CELL / 10).any(axis=1)
    )
    dofs = fem.locate_dofs_topological(vectors.sub(axis), 1, facets)
    return fem.dirichletbc(0.0, dofs, vectors.sub(axis))


strain = ufl.sym(ufl.grad(u)) + EXPANSION * cooling * ufl.Identity(2)
elastic = E / (2 * (1 + NU)) * (ufl.inner(strain, strain) + NU / (1 - NU) * ufl.tr(strain) ** 2)
spreading = 3 * GC * ELL / 8 * ufl.inner(ufl.grad(alpha), ufl.grad(alpha))
problem = FormProblem(
    (((1 - alpha) ** 2 + 1e-6) * elastic + spreading) * ufl.dx(degree=2),
    state=alpha,
    time=t,
    dissipation=rislab.L1(up=3 * GC / (8 * ELL), down=math.inf),
    bcs=[rollers(0, 0, WIDTH), rollers(1, -DEPTH)],
    equilibrium=[u],
    loads={cooling: temperature_drop},
    bounds=(0, 1),
)
t_end = (2 * ELL) ** 2 / DIFFUSIVITY
solution = rislab.solve(problem, t_end, out=flags.out, overwrite=flags.overwrite, progress=True)
say(solution, *solution.bifurcations, f"To see the cracks, run: rislab plot {flags.out} --animate")
