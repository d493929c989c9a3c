"""The bars of `cycles` as rislab's problems, and their faults."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rislab
from rislab.fem import FormProblem, reaction
from rislab.fracture import at1
from rislab.plasticity import plastic_strain, voce, von_mises

from .comparison import ENERGIES, PROBES
from .cycles import Steel

RTOL = 1e-3


def _load(bar):
    unit = bar.stress_unit if bar.by_force else bar.length
    times, values = [0, 0.25, 0.75, 1], unit * np.array([0, *bar.loads, 0])
    if not bar.is_smooth:
        return rislab.LoadHistory(bar.period * np.array(times), values)
    mean, half = (values[1] + values[2]) / 2, (values[1] - values[2]) / 2

    def wave(t):
        sine = math.sin(math.tau * t / bar.period)
        return half * sine + mean * abs(sine)

    return wave


def _material(bar, u):
    domain, unit = u.function_space.mesh, bar.stress_unit

    def number(value):
        return fem.Constant(domain, float(value))

    elastic = {"E": number(bar.young * unit), "nu": 0.0}
    if not isinstance(bar, Steel):
        alpha, ell = fem.Function(u.function_space.clone()), 2 * bar.length
        toughness = number(8 / 3 * ell * unit / bar.young)
        tiring = {"Gc": toughness, "ell": number(ell), "fatigue": number(bar.threshold * unit)}
        return alpha, at1(u, alpha, **elastic, **tiring), {"bounds": (0, 1)}
    p, strength = plastic_strain(domain, 1), fem.Function(fem.functionspace(domain, ("DG", 0)))
    regions = np.array(bar.strengths)
    strength.interpolate(lambda x: unit * regions[(x[0] / bar.length * len(regions)).astype(int)])
    hardening = {
        "isotropic": voce(number(bar.gain * unit), number(bar.rate)),
        "backstresses": [(number(C * unit), number(g)) for C, g in bar.backstresses],
    }
    return p, von_mises(u, p, **elastic, yield_stress=strength, **hardening), {}


def problem(bar, comm=MPI.COMM_WORLD):
    domain = mesh.create_interval(comm, 6, [0, bar.length])
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, t, pull = fem.Function(space), fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    state, (density, dissipation), options = _material(bar, u)

    def held(value, place):
        dofs = fem.locate_dofs_geometrical(space, lambda x: abs(x[0] - place) < 1e-9 * bar.length)
        return fem.dirichletbc(value, dofs, space)

    energy, bcs = density * ufl.dx, [held(0.0, 0.0)]
    probes = {
        "stress": -reaction(energy, u, bcs[0]),
        "strain": u.dx(0) / fem.Constant(domain, bar.length) * ufl.dx,
    }
    if bar.by_force:
        energy -= pull * u * ufl.ds
    else:
        bcs.append(held(pull, bar.length))
    options |= {"equilibrium": [u], "loads": {pull: _load(bar)}, "probes": probes}
    return FormProblem(energy, state, t, dissipation, bcs, **options)


def solve(bar, comm=MPI.COMM_WORLD, **options):
    return rislab.solve(problem(bar, comm), bar.cycles * bar.period, period=bar.period, **options)


def errors(bar, run):
    """In units of `RTOL`: of each probe in the resolved cycles, and of what is dissipated."""
    (stresses, strains), dissipated = bar.exact()
    cycles = run.cycles()["cycle"]
    read, found = run.at(t=(cycles - 0.75) * bar.period).probes, {}
    for name, exact in {"stress": stresses * bar.stress_unit, "strain": strains}.items():
        # A range is that so far, so an early error cannot hide behind a long drift.
        ranges = np.maximum.accumulate(abs(exact))[cycles - 1]
        found[name] = np.max(abs(read[name] - exact[cycles - 1]) / ranges) / RTOL
    unit = bar.stress_unit * bar.length
    found["dissipated"] = abs(run.dissipated[-1] / unit / dissipated - 1) / RTOL
    return found


def faults(bar, run):
    limits = {"stress": PROBES, "strain": PROBES, "dissipated": ENERGIES}
    found = errors(bar, run).items()
    return [f"{name} is off by {size:.3g} rtol" for name, size in found if not size <= limits[name]]
