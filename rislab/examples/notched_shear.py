"""The notched square with its top moved sideways: AT2, plane strain, spectral split.

Its sides are held vertically. Units are kN and mm, and time is the displacement of the top in µm.
A mesh of your own needs the groups bottom, top and sides.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from ufl import dx

from rislab.examples._slit import COARSE_CELLS, away_from_the_edges, slit_square
from rislab.fem import AdaptiveProblem, Domain, FormProblem, reaction, read_mesh
from rislab.fracture import at2

E, NU, GC, ELL = 210.0, 0.3, 0.0027, 0.06
SHIFT_PER_TIME = 1e-3

settings = {"t_end": 15.0}


def problem(
    mesh: str | Path | None = None, cells: int | None = None, cell_size: float | None = None
) -> FormProblem | AdaptiveProblem:
    """On 80 squares a side, or with `cell_size` from a coarse mesh."""
    cells = cells or (80 if cell_size is None else COARSE_CELLS)
    domain = read_mesh(mesh) if mesh else slit_square(cells)
    return on_mesh(domain) if cell_size is None else AdaptiveProblem(on_mesh, domain, cell_size)


def on_mesh(domain: Domain) -> FormProblem:
    displacements = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u = fem.Function(displacements, name="u")
    alpha = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)), name="damage")
    t, shift = fem.Constant(domain.mesh, 0.0), fem.Constant(domain.mesh, 0.0)

    sideways, upwards = displacements.sub(0), displacements.sub(1)
    bottom = fem.dirichletbc(np.zeros(2), domain.dofs(displacements, "bottom"), displacements)
    level = fem.dirichletbc(0.0, domain.dofs(upwards, "top", "sides"), upwards)
    moved = fem.dirichletbc(shift, domain.dofs(sideways, "top"), sideways)

    def displacement(time: float) -> float:
        return SHIFT_PER_TIME * time

    density, dissipation = material = at2(u, alpha, E=E, nu=NU, Gc=GC, ell=ELL, split="spectral")
    energy = density * dx(degree=2)
    return FormProblem(
        energy,
        state=alpha,
        time=t,
        dissipation=dissipation,
        bcs=[bottom, level, moved],
        equilibrium=[u],
        loads={shift: displacement},
        bounds=(0, 1),
        probes={"displacement": displacement, "force": reaction(energy, u, moved)},
        outputs={**material.outputs, "J": material.j_integral(away_from_the_edges)},
    )
