"""An edge crack that grows through a million cycles of a force, and its Paris law.

    I(t, α) = min over u of ∫ g(α) ψ(ε(u)) + f(ᾱ) (3 Gc ℓ / 8) |∇α|² dx − σ(t) ∫_top u_y ds
    R(α') = ∫ f(ᾱ) (3 Gc / 8ℓ) α' dx for α' ≥ 0, and ∞ otherwise;   α ≤ 1

This is AT1 with fatigue, in kN and mm, on the upper half of a strip. The load repeats, so most
cycles are skipped.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from flags import IS_ROOT, parse, say
from matplotlib.figure import Figure

import rislab
from rislab.fem import FormProblem
from rislab.fracture import at1

flags = parse("fatigue_life", __doc__)
ELL, CELLS, RTOL = (0.05, (40, 6), 0.03) if flags.quick else (0.02, (100, 14), 1e-2)
NOTCH, LAST_LENGTH, STRESS = 0.3, 0.6, 0.03
AHEAD = 2 * ELL / 3  # the damage beyond the tip, summed along the crack's line

half = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 1]], CELLS, mesh.CellType.quadrilateral)
height = half.geometry.x[:, 1]
height *= 0.1 + 0.9 * height**3  # fine cells along the crack

space = fem.functionspace(half, ("Lagrange", 1, (2,)))
u, alpha = fem.Function(space, name="u"), fem.Function(fem.functionspace(half, ("Lagrange", 1)))
t, stress = fem.Constant(half, 0.0), fem.Constant(half, 0.0)

ligament = mesh.locate_entities_boundary(half, 1, lambda x: (x[1] < 1e-9) & (x[0] > NOTCH - 1e-9))
top = mesh.locate_entities_boundary(half, 1, lambda x: np.isclose(x[1], 1))
corner = mesh.locate_entities_boundary(half, 0, lambda x: np.isclose(x[0] - x[1], 1))
half.topology.create_connectivity(0, 2)
bcs = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(k), k, where), space.sub(k))
    for k, where in enumerate([corner, ligament])
]
sides = np.concatenate([ligament, top])
marks = np.repeat([1, 2], [len(ligament), len(top)]).astype(np.int32)
ds = ufl.ds(subdomain_data=mesh.meshtags(half, 1, np.sort(sides), marks[sides.argsort()]))

one_cycle = rislab.LoadHistory([0, 0.5, 1], [0, STRESS, 0])
density, dissipation = at1(u, alpha, E=210.0, nu=0.3, Gc=0.0027, ell=ELL, fatigue=0.6)
problem = FormProblem(
    density * ufl.dx(degree=2) - stress * u[1] * ds(2),
    state=alpha,
    time=t,
    dissipation=dissipation,
    bcs=bcs,
    equilibrium=[u],
    loads={stress: one_cycle},
    bounds=(0, 1),
    probes={"growth": alpha * ds(1), "opening": u[1] * ds(2)},
)
solution = rislab.solve(
    problem,
    1e9,
    period=1.0,
    rtol=RTOL,
    stop=lambda step: NOTCH + step.probes["growth"] > LAST_LENGTH + AHEAD,
    out=flags.out,
    overwrite=flags.overwrite,
    progress=True,
)

# Rates are taken over whole cells, once a crack has formed.
table = solution.cycles()
cycle, length = table["cycle"], NOTCH + table["growth max"] - AHEAD
passed = np.arange(NOTCH + ELL, length[-2], 1 / CELLS[0])
rate = np.diff(passed) / np.diff(np.interp(passed, length, cycle))
a = (passed[1:] + passed[:-1]) / 2
# The range of the stress intensity, by the usual fit for an edge crack in a strip.
intensity = STRESS * np.sqrt(np.pi * a) * np.polyval([30.39, -21.72, 10.55, -0.231, 1.12], a)
exponent, offset = np.polyfit(np.log(intensity), np.log(rate), 1)

if IS_ROOT:
    figure = Figure((9, 3.8), 130, layout="constrained")
    growth, paris = figure.subplots(1, 2)
    growth.plot(cycle, np.maximum(length, NOTCH), ".-")
    growth.set(xlabel="cycle", ylabel="crack length in mm")
    paris.loglog(intensity, rate, "o")
    paris.loglog(intensity, np.exp(offset) * intensity**exponent, label=f"slope {exponent:.1f}")
    paris.set(xlabel="ΔK in kN / mm^1.5", ylabel="da / dN in mm")
    paris.legend()
    figure.savefig(flags.out / "paris.png")
say(solution, f"Paris's exponent is {exponent:.2f}. See {flags.out / 'paris.png'}")
