"""A 1 mm square with a 0.5 mm edge notch, bottom fixed and top pulled: AT2, plane strain.

Units are kN and mm, and time is the displacement of the top in µm.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from ufl import dx

from rislab.examples._slit import COARSE_CELLS, away_from_the_edges, slit_square
from rislab.fem import AdaptiveProblem, Domain, FormProblem, reaction, read_mesh
from rislab.fracture import at2

E, NU, GC, ELL = 210.0, 0.3, 0.0027, 0.015
PULL_PER_TIME = 1e-3

settings = {
    "t_end": 7.0,
    "tol": 5e-6,  # kN mm: 0.4% of the energy of the whole crack
    "load_spacing": 0.5,  # a ramp has no pulse to miss
}


def default_mesh() -> Path:
    """A wheel has the mesh beside this file, and a checkout in `meshes/`."""
    packaged = Path(__file__).with_name("notched.msh")
    return packaged if packaged.exists() else packaged.parents[2] / "meshes" / packaged.name


def problem(
    mesh: str | Path | None = None, cells: int | None = None, cell_size: float | None = None
) -> FormProblem | AdaptiveProblem:
    """With `cells`, on that many uniform squares a side. With `cell_size`, from a coarse mesh."""
    if cell_size is not None:
        coarse = read_mesh(mesh) if mesh else slit_square(cells or COARSE_CELLS)
        return AdaptiveProblem(on_mesh, coarse, cell_size)
    return on_mesh(slit_square(cells) if cells else read_mesh(mesh or default_mesh()))


def on_mesh(domain: Domain) -> FormProblem:
    return _specimen(domain, E, GC, ELL, PULL_PER_TIME)


def _specimen(
    domain: Domain, modulus: float, toughness: float, ell: float, rate: float
) -> FormProblem:
    displacements = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u = fem.Function(displacements, name="u")
    alpha = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)), name="damage")
    t, pull = fem.Constant(domain.mesh, 0.0), fem.Constant(domain.mesh, 0.0)

    across, along = displacements.sub(0), displacements.sub(1)
    bottom = fem.dirichletbc(np.zeros(2), domain.dofs(displacements, "bottom"), displacements)
    guided = fem.dirichletbc(0.0, domain.dofs(across, "top"), across)
    pulled = fem.dirichletbc(pull, domain.dofs(along, "top"), along)

    def displacement(time: float) -> float:
        return rate * time

    density, dissipation = material = at2(u, alpha, E=modulus, nu=NU, Gc=toughness, ell=ell)
    energy = density * dx
    return FormProblem(
        energy,
        state=alpha,
        time=t,
        dissipation=dissipation,
        bcs=[bottom, guided, pulled],
        equilibrium=[u],
        loads={pull: displacement},
        bounds=(0, 1),
        probes={"displacement": displacement, "force": reaction(energy, u, pulled)},
        outputs={**material.outputs, "J": material.j_integral(away_from_the_edges)},
    )
