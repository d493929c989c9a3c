"""A steel strip between two plates, pulled at one end against friction, and released.

    I(t, z) = ∫ ½ E |∇z|² dx − ∫_end (F(t) / h) z ds
    R(z') = ∫_faces (τ / 2) |z'| ds

The displacement z along the strip is the state, and only its two faces dissipate. In SI units, for
a metre of width. It slips over the length F/τ, and its end moves by F² / (2Ehτ). After unloading
half of that stays.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import FormProblem

flags = parse("pull_out", __doc__)
LENGTH, THICKNESS, E, FRICTION, FORCE = 1.0, 2e-3, 210e9, 4e5, 3e5

strip = mesh.create_rectangle(
    MPI.COMM_WORLD,
    [[0, 0], [LENGTH, THICKNESS]],
    [30 if flags.quick else 200, 2],
    mesh.CellType.quadrilateral,
)
z = fem.Function(fem.functionspace(strip, ("Lagrange", 1)))
t, force = fem.Constant(strip, 0.0), fem.Constant(strip, 0.0)


def boundary(axis: int, *places: float) -> ufl.Measure:
    facets = mesh.locate_entities_boundary(
        strip, 1, lambda x: np.isclose(x[axis, :, None], places).any(axis=1)
    )
    return ufl.ds(1, domain=strip, subdomain_data=mesh.meshtags(strip, 1, facets, 1))


end = z / THICKNESS * boundary(0, LENGTH)
pull = rislab.LoadHistory([0, 1, 2], [0, FORCE, 0])
problem = FormProblem(
    E / 2 * ufl.inner(ufl.grad(z), ufl.grad(z)) * ufl.dx - force * end,
    state=z,
    time=t,
    dissipation=rislab.L1(FRICTION / 2 * boundary(1, 0, THICKNESS)),
    loads={force: pull},
    probes={"displacement": end, "force": pull},
)
solution = rislab.solve(problem, 2.0, out=flags.out, overwrite=flags.overwrite, progress=True)
moved, exact = solution.probes["displacement"], FORCE**2 / (2 * E * THICKNESS * FRICTION)
say(
    solution,
    f"The end moves by {moved.max():.4e} m (theory: {exact:.4e}), and keeps {moved[-1]:.4e} m",
)
