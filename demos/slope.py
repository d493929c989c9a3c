"""A vertical cut in a soil, whose weight γ grows until it fails.

    I(t, p) = min over u of ∫ ψ(ε(u) − p) + γ(t) u_y dx
    R(p') = ∫ sup of σ : p' dx, over (σ₁ − σ₃) + (σ₁ + σ₃) sin φ ≤ 2c cos φ

This is Mohr–Coulomb's soil in plane strain, with c = 3.45 and φ = 30°. Time is the stability number
γH/c, and the best mechanism of Chen and Liu fails at 6.69. The bottom and the right side are held.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import FormProblem, value_at
from rislab.plasticity import mohr_coulomb, plastic_strain

flags = parse("slope", __doc__)
WIDTH, HEIGHT, COHESION = 1.2, 1.0, 3.45
cells = 8 if flags.quick else 24

# The slip line starts at the toe, so the cells shrink towards it.
soil = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
points = soil.geometry.x[:, :2]
points *= points.max(axis=1, keepdims=True) ** 0.5 * (WIDTH, HEIGHT)

space = fem.functionspace(soil, ("Lagrange", 2, (2,)))
u, p = fem.Function(space, name="u"), plastic_strain(soil, dilatant=True)
t = fem.Constant(soil, 0.0)
rock = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], WIDTH) | np.isclose(x[1], 0))

material = mohr_coulomb(u, p, E=6778.0, nu=0.25, cohesion=COHESION, friction_angle=30.0)
density, dissipation = material
problem = FormProblem(
    (density + t * COHESION / HEIGHT * u[1]) * ufl.dx,
    state=p,
    time=t,
    dissipation=dissipation,
    bcs=[fem.dirichletbc(np.zeros(2), rock, space)],
    equilibrium=[u],
    probes={"displacement": value_at(-u[0], (0, HEIGHT)), "force": lambda time: time},
    outputs=material.outputs,
)
solution = rislab.solve(
    problem,
    t_end=10.0,
    stop=lambda step: step.probes["displacement"] > 0.01,  # without it, a collapse ends the run
    out=flags.out,
    overwrite=flags.overwrite,
    progress=True,
)
say(
    solution, f"It fails at γH/c = {solution.t[-1]:.3f}. See {flags.out / 'force_displacement.png'}"
)
