"""Work from the loads, snaps of equilibrium fields, and a balance that can fail."""

import math

import numpy as np
import pytest
from dolfinx import fem, mesh
from fem_support import WORLD, bar, greatest, on_side, state_and_time
from support import assert_same_curve, summary
from test_accuracy import YIELD, E, steel_bar
from test_stability import pitchfork
from ufl import dx

import rislab
from rislab.fem import FormProblem
from rislab.fem.energy import FormEnergy
from rislab.fem.meshes.distributing import partitioner
from rislab.fracture import at2
from rislab.stepping import residuals

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
SLOPE = 0.1
LIMIT = SLOPE**3 / 3**1.5
STRETCH = rislab.LoadHistory([0, 1, 2], [0, 0.005, 0])


def truss(strength=1.0, hardening=0.0):
    """Von Mises's, of unit length and stiffness. It is pushed through, and pulled back."""
    rod = mesh.create_unit_interval(WORLD, 1, partitioner=partitioner())
    (w, t), p = state_and_time(rod), fem.Function(fem.functionspace(rod, ("DG", 0)))
    load, force = (
        fem.Constant(rod, 0.0),
        rislab.LoadHistory([0, 1, 2], np.array([0, 1.3, -1.3]) * LIMIT),
    )
    tip = w.dx(0)
    energy = ((tip**2 / 2 - SLOPE * tip - p) ** 2 / 2 + hardening * p**2 / 2 - load * tip) * dx
    held = fem.dirichletbc(0.0, on_side(w.function_space, 0, 0), w.function_space)
    options = {
        "equilibrium": [w],
        "loads": {load: force},
        "probes": {"w": tip * dx, "force": force},
    }
    return FormProblem(energy, p, t, rislab.L1(strength), [held], **options), p


@pytest.mark.parametrize("steps", [{}, {"tol": 1e-9}])
def test_a_truss_snaps_in_two_jumps_that_release_the_loop(steps):
    run = rislab.solve(truss()[0], 2.0, **steps)
    assert [jump.t for jump in run.jumps] == pytest.approx([1 / 1.3, 1 + 2.3 / 2.6], rel=1e-3)
    fine = run.at(t=np.linspace(0, 2, 40001)).probes
    assert run.work[-1] == pytest.approx(-np.trapezoid(fine["w"], fine["force"]), rel=2e-3)
    assert run.viscous[-1] == pytest.approx(2 * 3 / 8 * SLOPE**4, rel=5e-3)
    assert not run.dissipated.any()


def test_the_state_responds_on_the_way_of_a_snap():
    """The rod yields only as it passes the flat position, at a strain of half the slope squared."""
    strength = 0.45 * SLOPE**2
    problem, p = truss(strength, hardening=0.5)
    run = rislab.solve(problem, 1.0)
    assert len(run.jumps) == 1
    assert greatest(-p.x.array) == pytest.approx((SLOPE**2 / 2 - strength) / 1.5, rel=5e-3)


def even(density, load):
    """An equilibrium field and a state, both uniform."""
    w, t = state_and_time(mesh.create_unit_interval(WORLD, 4))
    domain = w.function_space.mesh
    p, force = fem.Function(fem.functionspace(domain, ("DG", 0))), fem.Constant(domain, 0.0)
    energy = (density(w, p, force) + 5 * w.dx(0) ** 2 + p**2 / 10) * dx
    options = {"equilibrium": [w], "loads": {force: load}, "probes": {"square": w**2 * dx}}
    return FormProblem(energy, p, t, rislab.L1(1e3), **options)


def test_a_column_that_buckles_subcritically_snaps_on_time():
    run = rislab.solve(even(lambda w, p, f: (1 - f) * w**2 / 2 - w**4 / 4 + w**6 / 6, abs), 1.5)
    assert [jump.t for jump in run.jumps] == pytest.approx([1], rel=4e-4)
    assert run.probes["square"][-1] == pytest.approx((1 + 3**0.5) / 2)


@pytest.mark.parametrize(("before", "after", "jumps"), [(0.1, -1.0, 0), (0.0, 0.3, 1)])
def test_a_step_in_the_load_on_a_nonlinear_field_balances(before, after, jumps):
    load = rislab.LoadHistory([0, 1, 1, 2], [0, before, after, after])
    run = rislab.solve(even(lambda w, p, f: (w**2 / 2 - w) ** 2 / 2 - f * w, load), 2.0)
    (w,) = (root.real for root in np.roots([0.5, -1.5, 1, -after]) if not root.imag)
    assert (len(run.jumps), run.probes["square"][-1]) == (jumps, pytest.approx(w**2))
    assert abs(run.balance_gap[-1]) < 1e-3 * abs(run.energy[-1])


def test_a_run_resumes_in_a_snap(shared_path):
    whole = rislab.solve(truss()[0], 1.0)
    middle = int(np.flatnonzero(whole.regime == "jump").mean())
    settings = {"t_end": 1.0, "out": shared_path, "resume": True, "plots": False}
    rislab.solve(truss()[0], **settings, stop=lambda step: step.k == middle)
    assert_same_curve(whole, rislab.solve(truss()[0], **settings))


def test_uniform_steps_that_pass_over_a_snap_are_warned_of():
    with pytest.warns(UserWarning, match="does not balance.* Use rtol"):
        rislab.solve(truss()[0], 2.0, tau=0.05)


def test_the_work_is_that_of_the_reaction_and_the_gap_is_recorded(shared_path):
    run = rislab.solve(steel_bar(STRETCH), 2.0, out=shared_path, plots=False)
    stored, dissipated = YIELD**2 / (2 * E), YIELD * (2 * 0.005 - 3 * YIELD / E)
    assert run.work[-1] == pytest.approx(stored + dissipated, rel=1e-5)
    assert abs(summary(shared_path)["balance_gap"]) == abs(run.balance_gap[-1]) < 1e-5 * dissipated


def test_fatigue_releases_what_it_wears_away():
    cycles = rislab.LoadHistory(np.arange(7) / 2, 0.5 * (np.arange(7) % 2))
    run = rislab.solve(bar(at2, cycles, cells=4, E=1.0, Gc=2.0, ell=2.0, fatigue=0.05), 3.0)
    times = np.linspace(0, 3, 3001)
    work = np.trapezoid(run.at(t=times).probes["force"], list(map(cycles, times)))
    assert run.work[-1] == pytest.approx(work, rel=5e-3)
    assert abs(run.balance_gap[-1]) < 0.01 * run.released[-1]


@pytest.mark.parametrize("term", ["work", "dissipation"])
def test_a_spoiled_term_fails_the_balance(term, monkeypatch):
    changes, result = FormEnergy.load_changes, residuals._Quadrature._result

    def less_dissipated(*arguments, **options):
        found = result(*arguments, **options)
        return found._replace(dissipated=0.95 * found.dissipated)

    if term == "work":
        monkeypatch.setattr(FormEnergy, "load_changes", lambda *each: 0.95 * changes(*each))
    else:
        monkeypatch.setattr(residuals._Quadrature, "_result", less_dissipated)
    with pytest.warns(UserWarning, match="does not balance.* Lower rtol"):
        run = rislab.solve(steel_bar(STRETCH), 2.0)
    assert abs(run.balance_gap[-1]) > 0.04 * run.dissipated[-1]


def test_under_tol_a_collapse_is_followed_to_its_end():
    a, t = state_and_time(mesh.create_unit_interval(WORLD, 10))
    u = fem.Function(a.function_space.clone())
    held = fem.dirichletbc(0.0, on_side(u.function_space, 0, 0), u.function_space)
    density = ((1 - a) ** 2 + 1e-3) * u.dx(0) ** 2 / 2 + a**2 / 2 + 0.01 * a.dx(0) ** 2
    energy, one_way = (density - t * u.dx(0)) * dx, rislab.L1(up=0.1, down=math.inf)
    problem = FormProblem(energy, a, t, one_way, [held], equilibrium=[u], bounds=(0, 1))
    with pytest.warns(UserWarning, match="collapses under its load"):
        assert rislab.solve(problem, 0.6, tol=0.1).energy[-1] == pytest.approx(-179.5, rel=1e-4)
    with pytest.raises(rislab.SolveError, match="collapses under its load"):
        rislab.solve(problem, 0.6, tol=0.1, collapse=100)


@pytest.mark.parametrize("stiffness", [1e3, 1e6])
def test_the_work_through_a_stiff_spring_whose_end_speeds_up(stiffness):
    problem = rislab.ArrayProblem(
        lambda t, z: np.sum(stiffness * (z - t**2) ** 2 + z**2) / 2,
        lambda t, z: stiffness * (z - t**2) + z,
        lambda t, z: [[stiffness + 1]],
        [0.0],
        rislab.L1(0.5),
    )
    z = (stiffness - 0.5) / (stiffness + 1)
    work = (stiffness * (z - 1) ** 2 + z**2 + z) / 2
    assert rislab.solve(problem, 1.0).work[-1] == pytest.approx(work, rel=2e-3)


def test_the_work_on_a_bar_that_is_pulled_ever_faster():
    run = rislab.solve(steel_bar(lambda t: 0.3 * t**2, kinematic=2e3), 1.0)
    plastic = (0.3 * E - YIELD) / (E + 2e3)
    work = E * (0.3 - plastic) ** 2 / 2 + 1e3 * plastic**2 + YIELD * plastic
    assert run.work[-1] == pytest.approx(work, rel=2e-3)


@pytest.mark.parametrize("steps", [{"tau": 0.5}, {"tol": 1e-3, "scheme": "lagged"}])
def test_a_load_that_is_no_dead_load_does_work_in_each_scheme(steps):
    z, t = state_and_time(mesh.create_unit_interval(WORLD, 4))
    run = rislab.solve(FormProblem((z - t) ** 2 / 2 * dx, z, t, rislab.L1(1.0)), 3.0, **steps)
    assert run.work[-1] == pytest.approx(2.5, rel=0.03)


def test_neither_rounding_nor_a_departure_is_taken_for_a_gap():
    z, t = state_and_time(mesh.create_unit_interval(WORLD, 4))
    u = fem.Function(z.function_space)
    problem = FormProblem((z**2 + (u - t) ** 2) * dx, z, t, rislab.L1(1.0), equilibrium=[u])
    assert rislab.solve(problem, 1.0, tau=0.3).work[-1] == pytest.approx(0, abs=1e-12)
    assert rislab.solve(pitchfork(), 2.0, stop=lambda step: step.bifurcation).bifurcations


@pytest.mark.parametrize("cells", [5, pytest.param(16, marks=pytest.mark.long)])
def test_all_cells_of_a_uniform_bar_snap_at_one_load(cells):
    u, t = state_and_time(mesh.create_unit_interval(WORLD, cells))
    p, e = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0))), u.dx(0)
    density = (e - 1) ** 4 / 4 - (e - 1) ** 2 / 2 + 0.1 * (e - p) ** 2 / 2 - 3 * t * e
    held = fem.dirichletbc(0.0, on_side(u.function_space, 0, 0), u.function_space)
    options = {"equilibrium": [u], "probes": {"e": e * dx, "p": p * dx}}
    run = rislab.solve(FormProblem(density * dx, p, t, rislab.L1(0.15), [held], **options), 0.3)
    assert [jump.t for jump in run.jumps] == pytest.approx([(0.1 + 2 * 0.3**1.5) / 3], rel=1e-3)
    assert run.probes["e"][-1] == pytest.approx(1 + np.roots([1, 0, -1, -0.75]).real.max())
