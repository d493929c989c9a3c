"""Each feature of FormProblem against a closed form."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from fem_support import (
    MPI,
    clamped,
    greatest,
    held_at,
    integral,
    on_side,
    positions,
    spring_field,
    state_and_time,
    unit_mesh,
)
from support import SCHEMES, assert_same_curve, order, play
from ufl import ds, dx, grad, inner

import rislab
from rislab.fem import FormProblem, reaction

pytestmark = pytest.mark.parallel
CYCLE = rislab.LoadHistory([0, 1.03, 2.71, 4], [0, 4, -4, 2])


def membrane(n):
    """Sticks until t = 1, slips as −cos(πt/2) w/π until t = 2, and sticks again."""
    z, t = state_and_time(unit_mesh(n=n))
    x, y = ufl.SpatialCoordinate(z.function_space.mesh)
    w = x * (1 - x) * y * (1 - y)
    load = 1 + ufl.cos(np.pi * t / 2) * ufl.div(grad(w)) / np.pi
    energy = (inner(grad(z), grad(z)) / 2 - load * z) * dx
    return FormProblem(energy, z, t, rislab.L1(1.0), [clamped(z)]), z, t, w


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_membrane_converges_at_second_order_in_space(scheme):
    errors = []
    for n in (4, 8, 16):
        problem, z, _, w = membrane(n)
        run = rislab.solve(problem, 3.0, tau=0.05, scheme=scheme)
        assert not run.jumps
        assert run.dissipated[run.t < 0.99].max() == 0
        errors.append(integral((z - w / np.pi) ** 2 * dx) ** 0.5)
    assert order([4, 8, 16], errors) == pytest.approx(-2, abs=0.15)


@pytest.mark.parametrize(("scheme", "rate"), [("lagged", 1), ("implicit", 2)])
def test_the_membrane_converges_in_time(scheme, rate):
    problem = membrane(4)[0]
    taus, t, errors = [0.1, 0.05, 0.025], np.linspace(0, 3, 601), []
    total = rislab.solve(problem, 3.0, tau=0.5).dissipated[-1]  # exact on this mesh
    for tau in taus:
        run = rislab.solve(problem, 3.0, tau=tau, scheme=scheme)
        exact = -np.cos(np.pi * t.clip(1, 2) / 2) * total
        errors.append(abs(np.interp(t, run.t, run.dissipated) - exact).max())
    assert order(taus, errors) == pytest.approx(rate, abs=0.1)


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_each_cell_with_a_dirichlet_value_and_a_boundary_load(cell, shared_path):
    """−z'' = 0 with z(0) = 2, a pull of 3t at x = 1, and natural sides: z = 2 + 3tx."""
    z, t = state_and_time(unit_mesh(cell, 3))
    z.x.array[:] = 2.0
    x = ufl.SpatialCoordinate(z.function_space.mesh)[0]
    right = ufl.conditional(x > 1 - 1e-9, 1, 0)
    energy = inner(grad(z), grad(z)) / 2 * dx - 3 * t * right * z * ds
    problem = FormProblem(energy, z, t, rislab.L1(0.0), [held_at(z, 0, 2.0)])
    run = rislab.solve(problem, 1.0, 1e-4, out=shared_path, plots=False)
    assert greatest(abs(z.x.array - 2 - 3 * positions(z)[0])) < 1e-7
    assert run.energy[-1] == pytest.approx(4.5 - 15)

    pyvista = pytest.importorskip("pyvista")
    reader = pyvista.get_reader(shared_path / "fields.pvd")
    reader.set_active_time_value(reader.time_values[-1])
    grid = reader.read()[0]
    assert grid.integrate_data()["z"][0] == pytest.approx(3.5)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("up", "down", "lower", "upper"),
    [(0.5, 2.0, -np.inf, np.inf), (1.0, math.inf, -np.inf, np.inf), (1.0, 1.0, -0.3, 0.7)],
    ids=["uneven", "one way", "bounded"],
)
def test_a_cycle_follows_the_play_operator(scheme, up, down, lower, upper):
    dissipation = rislab.L1(up=up, down=down)
    problem, _ = spring_field(unit_mesh(n=3), CYCLE, dissipation=dissipation, bounds=(lower, upper))
    run = rislab.solve(problem, 4.0, 3e-3, scheme=scheme, keep_states=True)
    assert set(CYCLE.corners) <= set(run.t)
    assert greatest(run.z - upper) <= 0 >= greatest(lower - run.z)
    for t, exact in zip(CYCLE.corners, play(CYCLE.values, up, down, lower, upper), strict=True):
        assert greatest(abs(run.at(t=t).z - exact)) < (1e-6 if scheme == "implicit" else 0.2)


@pytest.mark.parametrize("kind", ["ufl", "python", "function"])
def test_thresholds_and_bounds_that_vary_in_space(kind):
    domain = unit_mesh("interval", 20)
    z, t = state_and_time(domain)
    nodal, cap = fem.Function(z.function_space), fem.Function(z.function_space)
    nodal.interpolate(lambda x: 1 + 4 * x[0])
    cap.interpolate(lambda x: 0.5 + 2 * x[0])
    threshold, upper = {
        "ufl": (1 + 4 * ufl.SpatialCoordinate(domain)[0], cap),
        "python": (lambda x: 1 + 4 * x[0], lambda x: 0.5 + 2 * x[0]),
        "function": (nodal, cap),
    }[kind]
    lumped = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    problem = FormProblem(
        (z**2 / 2 - 4 * t * z) * lumped, z, t, rislab.L1(threshold), bounds=(None, upper)
    )
    rislab.solve(problem, 1.0, 1e-4)
    x = positions(z)[0]
    assert greatest(abs(z.x.array - np.clip(3 - 4 * x, 0, 0.5 + 2 * x))) < 1e-7


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_unstable_state_jumps_and_a_second_run_starts_afresh(scheme):
    problem, z = spring_field(unit_mesh(n=3), lambda t: 0.0, metric=4.0)
    z.x.array[:] = 3.0
    first, second = (rislab.solve(problem, 1.0, 1e-5, scheme=scheme) for _ in range(2))
    assert first.jumps[0][:2] == (0.0, 0.0)
    assert first.s[-1] == pytest.approx(1 + 2 * 2)
    assert greatest(abs(z.x.array - 1)) < 1e-7
    assert_same_curve(first, second)


def metric_problem(comm, kind):
    z, t = state_and_time(unit_mesh("interval", 8, comm))
    u, v = ufl.TrialFunction(z.function_space), ufl.TestFunction(z.function_space)
    form = u * v * dx if kind == "L2" else (u * v + 0.05 * inner(grad(u), grad(v))) * dx
    metric = form
    if kind == "matrix":
        metric = petsc.assemble_matrix(fem.form(form))
        metric.assemble()
    x = ufl.SpatialCoordinate(z.function_space.mesh)[0]
    energy = (0.1 * inner(grad(z), grad(z)) + (1 - z**2) ** 2 - 6 * t * (2 * x - 0.7) * z) * dx
    z.x.array[:] = -1.0
    probes = {"mean": z * dx}
    return (
        FormProblem(energy, z, t, rislab.L1(0.5), metric=metric, probes=probes),
        z,
        t,
        energy,
        form,
    )


@pytest.mark.parametrize("kind", ["L2", "H1", "matrix"])
def test_a_general_metric_measures_lengths_and_distances(kind):
    problem, z, t, energy, form = metric_problem(MPI.COMM_SELF, kind)
    run = rislab.solve(problem, 1.0, 1e-3, keep_states=True)
    assert run.jumps
    metric = fem.assemble_matrix(fem.form(form)).to_dense()
    moves = np.diff(run.z, axis=0)
    lengths = np.sqrt(np.sum(moves @ metric * moves, axis=1))
    np.testing.assert_allclose(np.diff(run.t) + lengths, run.tau[1:], rtol=1e-9)

    # In a jump the distance is λ‖v‖. SciPy finds it as a bounded least-squares problem.
    weight = np.linalg.inv(scipy.linalg.cholesky(metric, lower=True))
    gradient, box = fem.form(ufl.derivative(energy, z)), 0.5 * metric.sum(axis=1)

    def distance(time, state):
        t.value, z.x.array[:] = time, state
        force = -weight @ fem.assemble_vector(gradient).array
        fit = scipy.optimize.lsq_linear(weight, force, bounds=(-box, box), method="bvls", tol=1e-14)
        return np.linalg.norm(fit.fun)

    for k in range(1, run.steps + 1):
        assert distance(run.t[k], run.z[k]) == pytest.approx(
            run.multiplier[k] * lengths[k - 1], abs=1e-6
        )
        points = [run.at(s=s) for s in np.linspace(run.s[k - 1], run.s[k], 19)[1::2]]
        mean = np.mean([distance(point.t, point.z) for point in points])
        assert run.viscous[k] - run.viscous[k - 1] == pytest.approx(
            lengths[k - 1] * mean, rel=0.1, abs=1e-4
        )
    assert_same_curve(run, rislab.solve(metric_problem(MPI.COMM_WORLD, kind)[0], 1.0, 1e-3), 1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_equilibrium_field_with_a_moving_boundary(scheme):
    """Plastic slip z in a bar: `½(u' − z)² + ½z²` with u(1) = 3t gives z = (3t − 1)/2."""
    z, t = state_and_time(unit_mesh("interval", 7))
    u = fem.Function(z.function_space.clone())
    moving = fem.Function(u.function_space)
    right = fem.locate_dofs_geometrical(u.function_space, lambda x: np.isclose(x[0], 1))
    bcs = [held_at(u, 0, 0.0), fem.dirichletbc(moving, right)]
    energy = ((u.dx(0) - z) ** 2 / 2 + z**2 / 2) * dx
    problem = FormProblem(
        energy,
        z,
        t,
        rislab.L1(1.0),
        bcs,
        equilibrium=[u],
        loads={moving: lambda time, x: 3 * time * x[0]},
        probes={"force": reaction(energy, u, bcs[1]), "slip": z * dx},
    )
    run = rislab.solve(problem, 1.0, 1e-4, scheme=scheme)
    lag = 1e-7 if scheme == "implicit" else 0.03
    np.testing.assert_allclose(run.probes["slip"], np.maximum(3 * run.t - 1, 0) / 2, atol=lag)
    np.testing.assert_allclose(run.probes["force"], 3 * run.t - run.probes["slip"], atol=1e-7)
    assert greatest(abs(u.x.array - 3 * positions(u)[0])) < 1e-7


def test_a_term_on_interior_facets():
    """It penalises kinks, and the linear solution has none."""
    z, t = state_and_time(unit_mesh(n=3))
    x = ufl.SpatialCoordinate(z.function_space.mesh)[0]
    energy = (z - t * x) ** 2 * dx + ufl.jump(z.dx(0)) ** 2 * ufl.dS + t * ufl.dS
    run = rislab.solve(FormProblem(energy, z, t, rislab.L1(0.0)), 1.0, 1e-4)
    assert greatest(abs(z.x.array - positions(z)[0])) < 1e-7
    assert run.energy[-1] == pytest.approx(4 + 3 * np.sqrt(2))  # the length of those facets


def test_an_energy_that_is_no_polynomial():
    z, t = state_and_time(unit_mesh(n=3))
    problem = FormProblem((ufl.cosh(z) - 3 * ufl.sin(t) * z) * dx, z, t, rislab.L1(1.0))
    rislab.solve(problem, 1.0, 1e-5)
    assert greatest(abs(z.x.array - np.arcsinh(3 * np.sin(1) - 1))) < 1e-7


def test_a_pulse_in_a_form_is_not_stepped_over():
    z, t = state_and_time(unit_mesh(n=3))
    pulse = 3 * ufl.exp(-(((t - 7.77) / 0.02) ** 2))
    rislab.solve(FormProblem((z**2 / 2 - pulse * z) * dx, z, t, rislab.L1(1.0)), 10.0, 1e-4)
    assert greatest(abs(z.x.array - 1)) < 1e-6


@pytest.mark.parametrize(("pulse_at", "end"), [(0.5, 0.0), (1.0, 1.0)])
def test_a_function_for_dirichlet_values_is_watched_only_where_it_gives_them(pulse_at, end):
    """A bar with a slider in each cell. A pulse at its end moves them, and one within is void."""
    grid = unit_mesh("interval", 4)
    space, t = fem.functionspace(grid, ("P", 1)), fem.Constant(grid, 0.0)
    u, given, p = map(fem.Function, (space, space, fem.functionspace(grid, ("DG", 0))))
    ends = np.union1d(on_side(space, 0, 0), on_side(space, 0, 1))

    def load(time, x):
        pulse = 3 * np.exp(-(((time - 7.77) / 0.02) ** 2)) if end else np.sin(100 * time)
        return pulse * np.isclose(x[0], pulse_at)

    energy, bcs = (u.dx(0) - p) ** 2 / 2 * dx, [fem.dirichletbc(given, ends)]
    problem = FormProblem(energy, p, t, rislab.L1(1.0), bcs, equilibrium=[u], loads={given: load})
    run = rislab.solve(problem, 10.0)
    assert integral(p * dx) == pytest.approx(end, abs=1e-3)
    assert end or run.counters["gradients"] < 100


def test_a_midpoint_rule_does_not_leak_into_other_terms():
    """FFCx alone gets this form wrong."""
    z, t = state_and_time(unit_mesh(n=3))
    z.interpolate(lambda x: x[0])
    exact = 1 / 5 + 1 / 2 + integral(z**2 * dx(degree=1))
    energy = (z**4 + z) * dx + z**2 * dx(degree=1)
    first = next(rislab.iterate(FormProblem(energy, z, t, rislab.L1(1.0)), 1.0, 1e-3))
    assert first.energy == pytest.approx(exact, rel=1e-12)


def test_an_energy_that_stays_zero_along_the_curve_does_not_make_the_run_crawl():
    z, t = state_and_time(unit_mesh("interval", 4))
    z.x.array[:] = 1.0
    energy = (z * ufl.ln(z) + 2 * t * z) * dx(degree=2)
    rislab.solve(FormProblem(energy, z, t, rislab.L1(1.0)), 1.0, max_steps=300)
    assert z.x.array == pytest.approx(np.exp(-2), rel=1e-6)
