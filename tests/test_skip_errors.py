"""What the two ends of a skip could hide: a slow part beside a fast one, and a barrier between."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rislab
from rislab.fem import FormProblem, PathLength

STROKE = rislab.LoadHistory([0, 0.5, 1], [0, 1, 0])


def crawlers(amplitudes, springs, load=STROKE, corners=STROKE.corners):
    """Uncoupled pairs of feet, which slide forwards at a force of 1 and backwards at 3.

    A spring k holds the rear foot, which gains x -> (x + amplitude - 2) / (1 + k) in a cycle.
    """
    amplitudes, springs = np.array(amplitudes, float), np.array(springs, float)
    hessian = np.kron(np.eye(len(springs)), [[1.0, -1.0], [-1.0, 1.0]])
    hessian += np.diag(np.kron(springs, [1, 0]))

    def stretch(t, z):
        return z[1::2] - z[::2] - amplitudes * load(t)

    return rislab.ArrayProblem(
        lambda t, z: (stretch(t, z) @ stretch(t, z) + springs @ z[::2] ** 2) / 2,
        lambda t, z: np.kron(stretch(t, z), [-1, 1]) + np.kron(springs * z[::2], [1, 0]),
        lambda t, z: hessian,
        np.zeros(len(hessian)),
        rislab.L1(up=1.0, down=3.0),
        corners=corners,
        probes={"last": lambda t, z: z[-2]},
    )


def bar(threshold, amplitude, *, force):
    """Two cells with E = 1 and kinematic hardening. The probe is the right one's path length."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 2)
    space = fem.functionspace(line, ("Lagrange", 1))
    u, p = fem.Function(space), fem.Function(fem.functionspace(line, ("DG", 0)))
    t, load = fem.Constant(line, 0.0), fem.Constant(line, 0.0)
    ends = [fem.locate_dofs_geometrical(space, lambda x, at=at: x[0] == at) for at in (0, 1)]
    right = ufl.conditional(ufl.SpatialCoordinate(line)[0] > 0.5, 1.0, 0.0)
    path = PathLength(p)
    density = (u.dx(0) - p) ** 2 / 2 + 0.1 * p**2 / 2
    bcs = [fem.dirichletbc(0.0, ends[0], space)]
    if force:
        density -= load * u.dx(0)
    else:
        bcs.append(fem.dirichletbc(load, ends[1], space))
    return FormProblem(
        density * ufl.dx,
        state=p,
        time=t,
        dissipation=rislab.L1(threshold(path, right)),
        bcs=bcs,
        equilibrium=[u],
        loads={load: rislab.LoadHistory([0, 0.25, 0.75, 1], [0, amplitude, -amplitude, 0])},
        probes={"path": 2 * right * path * ufl.dx},
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("gain", "spring", "cycles"),
    [(0.01, 1e-3, 10**5), pytest.param(1e-3, 0.01, 300, marks=pytest.mark.slow)],
)
def test_a_slow_part_shakes_down_beside_a_fast_ratchet(gain, spring, cycles):
    run = rislab.solve(crawlers([3, 2 + gain], [0, spring]), cycles, period=1.0)
    exact = gain / spring * (1 - (1 + spring) ** -cycles)
    assert run.probes["last"][-1] == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_a_region_shakes_down_beside_one_that_keeps_yielding():
    # The right cell hardens until its threshold is the amplitude, at a path length of 100.
    problem = bar(lambda path, right: 1 + right * (0.999 + 1e-5 * path), 2.0, force=True)
    run = rislab.solve(problem, 1e5, period=1.0)
    assert run.probes["path"][-1] == pytest.approx(100, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("rtol", [1e-2, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_a_skip_does_not_pass_a_hardening_that_ends_all_slip(rtol):
    # The bar is elastic for good once its threshold has reached 2.
    problem = bar(lambda path, _: 1 + 1.5 * ufl.exp(-(((path - 1.3e5) / 1e4) ** 2)), 2, force=False)
    run = rislab.solve(problem, 1e5, period=1.0, rtol=rtol)
    exact = 1.3e5 - 1e4 * math.sqrt(math.log(1.5))
    assert run.probes["path"][-1] == pytest.approx(exact, rel=0.01)


def test_cycles_has_the_least_energy_between_the_rows():
    # The force in the spring changes its sign in each cycle, so the energy passes through zero.
    run = rislab.solve(crawlers([3], [0]), 100, period=1.0)
    assert run.at(t=np.linspace(1, 2, 2001)).energy.min() < 1e-5
    assert run.cycles()["energy min"][1] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("times", "values"), [([0, 1, 1], [0, 1, 0]), ([0, 0.5, 0.5, 1, 1], [0, 0, 1, 1, 0])]
)
def test_a_step_back_as_the_period_ends_gets_its_remedy(times, values):
    load = rislab.LoadHistory(times, values)
    with pytest.raises(rislab.InputError, match="a little earlier"):
        rislab.solve(crawlers([3], [0], load, load.corners), 1e4, period=1.0)
    times[-2] = 0.999
    load = rislab.LoadHistory(times, values)
    run = rislab.solve(crawlers([3], [0], load, load.corners), 1e4, period=1.0)
    assert run.probes["last"][-1] == pytest.approx(1e4, rel=1e-3)
