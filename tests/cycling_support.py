"""Specimens for runs that skip cycles, each of the period 1."""

import numpy as np
import ufl
from dolfinx import fem
from fem_support import WORLD
from fracture_support import fields, hold, line, rectangle

import rislab
from rislab.fem import FormProblem, reaction
from rislab.fracture import at1

NOTCH, LIFT = 0.3, 1.6e-3


def half_square(cells, comm=WORLD):
    return rectangle(1, 0.5, cells, cells // 2, comm)


def notched(grid, threshold, ell=0.15, cycles=1):
    """The upper half of a notched square of steel, in kN and mm, whose top moves up and down."""
    u, alpha, t = fields(grid)
    pull, threshold = fem.Constant(grid, 0.0), fem.Constant(grid, float(threshold))
    density, dissipation = at1(u, alpha, E=210.0, nu=0.3, Gc=0.0027, ell=ell, fatigue=threshold)
    top = line(1, 0.5)
    bcs = [hold(u, 1, pull, top), hold(u, 0, 0.0, top), hold(u, 1, 0.0, line(1, 0, beyond=NOTCH))]
    turns = np.arange(2 * cycles + 1)
    lift = rislab.LoadHistory(turns / 2, LIFT * (turns % 2))
    on_ligament = ufl.conditional(ufl.SpatialCoordinate(grid)[1] < 1e-9, 1.0, 0.0)
    probes = {
        "displacement": lift,
        "force": reaction(density * ufl.dx, u, bcs[0]),
        "crack": on_ligament * alpha * ufl.ds,
    }
    options = {"equilibrium": [u], "loads": {pull: lift}, "bounds": (0, 1), "probes": probes}
    return FormProblem(density * ufl.dx, alpha, t, dissipation, bcs, **options)


def is_broken(step):
    """It has less than a quarter of its first stiffness, of about 400 kN/mm."""
    lift = step.probes["displacement"]
    return lift > LIFT / 2 and step.probes["force"] < 100 * lift


def cycles_to_break(grid, threshold, ell=0.15, **options):
    return rislab.solve(notched(grid, threshold, ell), 1e8, period=1.0, stop=is_broken, **options)


def each_cycle(grid, threshold, cycles, ell=0.15, **options):
    """With no period, and so with none of the code that skips."""
    return rislab.solve(notched(grid, threshold, ell, cycles), cycles, stop=is_broken, **options)


def crack_misfit(run, followed):
    """The greatest in the crack's length at the end of a resolved cycle, as a share of the last."""
    ends = run.cycles()["cycle"]
    ends = ends[ends < min(run.t[-1], followed.t[-1])]
    lengths = [each.at(t=ends).probes["crack"] for each in (run, followed)]
    return np.abs(np.subtract(*lengths)).max() / followed.probes["crack"][-1]
