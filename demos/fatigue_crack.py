"""A crack that grows under cycles of a load that the specimen would bear for ever.

    I(t, α) = min over u of ∫ g(α) ψ(ε(u)) + f(ᾱ) (3 Gc ℓ / 8) |∇α|² dx
    R(α') = ∫ f(ᾱ) (3 Gc / 8ℓ) α' dx for α' ≥ 0, and ∞ otherwise;   α ≤ 1
    ᾱ = the summed rises of g(α) ψ,   f = (2 α_T / (ᾱ + α_T))² above α_T, and else 1

This is AT1 with the fatigue of Carrara, Ambati, Alessi and De Lorenzis, in kN and mm. It is the
upper half of a notched square, whose top moves up and down once in each unit of time.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import parse, say

import rislab
from rislab.fem import FormProblem, reaction
from rislab.fracture import at1

flags = parse("fatigue_crack", __doc__)
ELL, CELLS = (0.15, 10) if flags.quick else (0.06, 40)
CYCLES, AMPLITUDE = 40, 1.6e-3

half = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.5]], [CELLS, CELLS // 2])
space = fem.functionspace(half, ("Lagrange", 1, (2,)))
u, alpha = fem.Function(space, name="u"), fem.Function(fem.functionspace(half, ("Lagrange", 1)))
t, pull = fem.Constant(half, 0.0), fem.Constant(half, 0.0)


def held(axis: int, value: float | fem.Constant, y: float, beyond: float = 0.0) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(
        half, 1, lambda x: np.isclose(x[1], y) & (x[0] > beyond - 1e-9)
    )
    return fem.dirichletbc(
        value, fem.locate_dofs_topological(space.sub(axis), 1, facets), space.sub(axis)
    )


pulled, ligament = held(1, pull, y=0.5), held(1, 0.0, y=0.0, beyond=0.3)
turns = np.arange(2 * CYCLES + 1)
cycles = rislab.LoadHistory(turns / 2, AMPLITUDE * (turns % 2))
density, dissipation = at1(u, alpha, E=210.0, nu=0.3, Gc=0.0027, ell=ELL, fatigue=0.01)
problem = FormProblem(
    density * ufl.dx,
    state=alpha,
    time=t,
    dissipation=dissipation,
    bcs=[pulled, held(0, 0.0, y=0.5), ligament],
    equilibrium=[u],
    loads={pull: cycles},
    bounds=(0, 1),
    probes={"displacement": cycles, "force": reaction(density * ufl.dx, u, pulled)},
)


def is_broken(step: rislab.Step) -> bool:
    """It has less than a quarter of its first stiffness, of about 400 kN/mm."""
    return (
        step.probes["displacement"] > AMPLITUDE / 2
        and step.probes["force"] < 100 * step.probes["displacement"]
    )


solution = rislab.solve(
    problem,
    CYCLES,
    rtol=1e-2,
    stop=is_broken,
    out=flags.out,
    overwrite=flags.overwrite,
    progress=True,
)
fate = f"breaks in cycle {int(solution.t[-1]) + 1}" if solution.t[-1] < CYCLES else "survives"
say(solution, f"It {fate}. See {flags.out / 'probes.png'}")
