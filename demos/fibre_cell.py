"""A periodic cell of glass fibres in epoxy, which cracks when it is pulled across them.

    I(t, α) = min over u and Eyy of ∫ (1 − α)² ψ(E + ε(u)) + (3 Gc ℓ / 8) |∇α|² dx,   Exx = t / 100
    R(α') = ∫ (3 Gc / 8ℓ) α' dx for α' ≥ 0, and ∞ otherwise;   u and α are periodic

This is AT1 in plane strain, in µm and GPa. Time is the mean strain along x, in per cent. The mean
strain along y is a global unknown, so the mean stress that way is zero.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import FormProblem, Periodic
from rislab.fracture import at1

flags = parse("fibre_cell", __doc__)
SIDE, RADIUS, CENTRES = 20.0, 4.0, [(4.5, 1.0), (14.0, 4.0), (8.5, 11.5)]
cells = 24 if flags.quick else 90

cell = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [SIDE, SIDE]], [cells, cells], mesh.CellType.quadrilateral
)
u = fem.Function(fem.functionspace(cell, ("Lagrange", 1, (2,))), name="u")
alpha = fem.Function(fem.functionspace(cell, ("Lagrange", 1)), name="damage")
real = basix.ufl.real_element(cell.basix_cell())
lateral, t = fem.Function(fem.functionspace(cell, real), name="lateral"), fem.Constant(cell, 0.0)


def in_a_fibre(x: np.ndarray) -> np.ndarray:
    offsets = (x[:2, :, None] - np.transpose(CENTRES)[:, None] + SIDE / 2) % SIDE - SIDE / 2
    return np.linalg.norm(offsets, axis=0).min(axis=1) < RADIUS


fibre = fem.Function(fem.functionspace(cell, ("DG", 0)))
fibre.interpolate(in_a_fibre)
mean_strain = ufl.as_matrix([[t / 100, 0, 0], [0, lateral, 0], [0, 0, 0]])
density, dissipation = material = at1(
    u,
    alpha,
    E=3.5 + 70.0 * fibre,
    nu=0.35 - 0.13 * fibre,
    Gc=0.002 + 0.2 * fibre,
    ell=2.5 * SIDE / cells,
    imposed_strain=-mean_strain,
)
lattice = [(SIDE, 0), (0, SIDE)]
problem = FormProblem(
    density * ufl.dx,
    state=alpha,
    time=t,
    dissipation=dissipation,
    bcs=[Periodic(u, lattice), Periodic(alpha, lattice)],
    equilibrium=[u, lateral],
    bounds=(0, 1),
    probes={"mean stress": material.outputs["stress"][0, 0] / SIDE**2 * ufl.dx},
    outputs={**material.outputs, "fibre": fibre},
)
solution = rislab.solve(
    problem, t_end=2.0, rtol=1e-2, out=flags.out, overwrite=flags.overwrite, progress=True
)
stress = solution.probes["mean stress"]
say(solution, f"Strength: {1000 * stress.max():.1f} MPa at {solution.t[stress.argmax()]:.2f}%")
say(f"See {flags.out / 'probes.png'}, and run: rislab plot {flags.out}")
