"""Any convex stable set: `Yield`, `Projection`, and thresholds that follow the time."""

import functools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import MPI, greatest, positions, unit_mesh
from generated.statements import norm_by_projection, norm_by_yield, onto_balls
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from test_dissipations import circling, puck
from ufl import dx, inner, max_value, sqrt

import rislab
from rislab.fem import FormProblem, Yield
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement import surfaces
from rislab.plasticity import plastic_strain, tensor
from rislab.tensors import basis

parallel, long = pytest.mark.parallel, pytest.mark.long


def onto_cone(force):
    """Of `|(x, y)| + z / 2 ≤ 1`, whose apex is at z = 2."""
    radius = np.hypot(*force[:2])
    slip = max(radius + force[2] / 2 - 1, 0) / 1.25
    if slip >= radius:
        return [0, 0, min(force[2], 2)]
    return [*force[:2] * (1 - slip / radius), force[2] - slip / 2]


def onto_pyramid(force):
    """Mohr–Coulomb's, with sin φ = ½ and the apex at 1."""
    values, axes = np.linalg.eigh(np.tensordot(force, basis((6,)), 1))
    normals = np.array([3 * a - b for a in np.eye(3) for b in np.eye(3) if a @ b == 0]).T
    values = values - normals @ nnls(normals, values - 1)[0]
    return np.tensordot(basis((6,)), axes * values @ axes.T, 2)


SETS = {
    "ball": (norm_by_yield(1.0), 3, lambda f: f / max(np.linalg.norm(f), 1)),
    "squared": (Yield(lambda f: inner(f, f) - 1), 3, lambda f: f / max(np.linalg.norm(f), 1)),
    "cube": (
        Yield(lambda f: max_value(max_value(abs(f[0]), abs(f[1])), abs(f[2])) - 1),
        3,
        lambda f: np.clip(f, -1, 1),
    ),
    "box": (
        Yield(lambda f: functools.reduce(max_value, map(abs, f)) - 1),
        6,
        lambda f: np.clip(f, -1, 1),
    ),
    "cone": (Yield(lambda f: sqrt(f[0] ** 2 + f[1] ** 2) + f[2] / 2 - 1), 3, onto_cone),
    "pyramid": (Yield(lambda s: 3 * s[0] - s[2] - 2, principal=True), 6, onto_pyramid),
}


@functools.cache
def projection(name):
    return derived(*SETS[name][:2])


def derived(surface, width):
    domain = unit_mesh("interval", 1, MPI.COMM_SELF)
    state = fem.Function(fem.functionspace(domain, ("DG", 0, (width,))))
    projector, parameters = surfaces._derived(surface, state, 0, MpiRanks(MPI.COMM_SELF))
    row = np.array([float(each) for each in parameters])
    return lambda forces: projector.with_derivatives(forces, np.tile(row, (len(forces), 1)))


# Whole numbers bring the ties of edges and apexes.
entries = st.one_of(st.integers(-3, 3).map(float), st.floats(-4, 4))


@pytest.mark.parametrize("name", SETS)
@given(st.lists(entries, min_size=6, max_size=6), st.sampled_from([0.3, 1, 10, 1e3]))
def test_a_derived_projection_is_the_exact_one(name, force, size):
    _, width, exact = SETS[name]
    force = size * np.array(force[-width:])
    (found,), _ = projection(name)(force[None])
    np.testing.assert_allclose(found, exact(force), atol=1e-9 * size)
    np.testing.assert_allclose(projection(name)(found[None])[0][0], found, atol=1e-9 * size)


@pytest.mark.parametrize("angle", [10, 20, 28, 35, 50, 70])
def test_no_force_near_an_edge_of_a_pyramid_defeats_the_projection(angle):
    sin, random = math.sin(math.radians(angle)), np.random.default_rng(angle)
    surface = Yield(lambda s: (1 + sin) * s[0] - (1 - sin) * s[2] - 2 * sin, principal=True)
    values = random.normal(size=(20_000, 3)) * 10 ** random.uniform(-1, 3, (20_000, 1))
    values[:, 1] = values[:, 0] * (1 + 10 ** random.uniform(-12, -1, len(values)))
    points, _ = derived(surface, 6)(values @ basis((6,)).diagonal(0, 1, 2).T)
    least, _, most = np.linalg.eigvalsh(np.tensordot(points, basis((6,)), 1)).T
    assert ((1 + sin) * most - (1 - sin) * least - 2 * sin).max() < 1e-6


@pytest.mark.parametrize("name", SETS)
def test_its_derivative_is_that_of_the_exact_one(name):
    _, width, exact = SETS[name]
    forces, changes = np.random.default_rng(1).normal(0, [[[1.5]], [[1e-6]]], (2, 200, width))
    _, derivatives = projection(name)(forces)
    due = [
        np.subtract(exact(f + d), exact(f - d)) / 2 for f, d in zip(forces, changes, strict=True)
    ]
    np.testing.assert_allclose(np.einsum("nij,nj->ni", derivatives, changes), due, atol=1e-10)


def springs(dissipation, load, element=("DG", 0), width=2, domain=None, **options):
    """Each node is a unit spring under that force. A dissipation may be a function of the time."""
    domain = domain or unit_mesh("interval", 4)
    z = fem.Function(fem.functionspace(domain, (*element, (width,) if width else ())))
    t, force = fem.Constant(domain, 0.0), fem.Constant(domain, np.zeros(z.ufl_shape))
    dissipation = dissipation(t) if callable(dissipation) else dissipation
    energy = (inner(z, z) / 2 - inner(force, z)) * dx
    return FormProblem(energy, z, t, dissipation, loads={force: load}, **options), z


@parallel
@pytest.mark.parametrize("element", [("DG", 0), pytest.param(("P", 1), marks=long)])
def test_a_square_of_stable_forces_is_l1_in_each_component(element):
    square = Yield(lambda f: max_value(abs(f[0]), abs(f[1])) - 1)
    problem, z = springs(square, circling, element, corners=[1])
    run = rislab.solve(problem, 1 + math.pi)
    assert greatest(abs(z.x.array.reshape(-1, 2) - [-2, 1])) < 3e-3
    assert run.dissipated[-1] == pytest.approx(2 + 4 + 2 + 1, rel=1e-3)
    assert not run.jumps


@long
@parallel
@pytest.mark.parametrize("norm", [rislab.Norm, norm_by_yield, norm_by_projection])
def test_a_state_of_twelve_components_follows_a_shrinking_ball(norm):
    way = np.arange(12.0) / np.linalg.norm(np.arange(12.0))
    problem, z = springs(lambda t: norm(3 - t), lambda t: t * way, width=12)
    run = rislab.solve(problem, 2.5)
    assert greatest(abs(z.x.array.reshape(-1, 12) - 2 * way)) < 1e-6
    assert run.dissipated[-1] == pytest.approx(2.0, rel=1e-3)
    assert run.t[run.dissipated == 0][-1] == pytest.approx(1.5, abs=5e-3)


@parallel
def test_a_threshold_follows_a_temperature_field():
    domain = unit_mesh("interval", 4)
    z, heat = (fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(2))
    problem = FormProblem(
        (z**2 / 2 - z) * dx,
        z,
        fem.Constant(domain, 0.0),
        rislab.L1(2 - heat),
        loads={heat: lambda t, x: 2 * x[0] * math.sin(t)},
    )
    rislab.solve(problem, math.pi)
    assert greatest(abs(z.x.array - np.maximum(2 * positions(z)[0] - 1, 0))) < 2e-3


@pytest.mark.parametrize("kind", [rislab.L1, rislab.Norm, norm_by_projection])
def test_a_threshold_that_dips_lets_a_resting_force_act(kind):
    dip = rislab.LoadHistory([0, 0.7, 0.701, 0.702, 1], [3, 3, 1, 3, 3])
    run = rislab.solve(puck(lambda t: np.array([2.0, 0.0]), kind(dip)), 1.0)
    assert run.z[-1] == pytest.approx([1, 0], abs=1e-6)
    assert run.dissipated[-1] == pytest.approx(1.5, rel=2e-3)


def test_a_projection_in_rn_jumps_as_norm_does():
    def well(dissipation):
        return rislab.ArrayProblem(
            lambda t, z: (z @ z - 1) ** 2 / 4 + z[1] ** 2 - t * z[0],
            lambda t, z: (z @ z - 1) * z + [-t, 2 * z[1]],
            lambda t, z: (z @ z - 1) * np.eye(2) + 2 * np.outer(z, z) + np.diag([0, 2]),
            [-1.0, 0.0],
            dissipation,
        )

    (jump,) = (run := rislab.solve(well(norm_by_projection(0.1)), 1.0)).jumps
    assert jump.t == pytest.approx(0.1 + 2 / 27**0.5, abs=2e-3)
    assert run.z[-1] == pytest.approx(rislab.solve(well(rislab.Norm(0.1)), 1.0).z[-1], abs=1e-6)


@long
@parallel
@pytest.mark.parametrize(
    ("surface", "named"),
    [
        (Yield(lambda f: f[0] ** 2 - (1 - f[1]) ** 2), "not convex"),
        (Yield(lambda f: ufl.min_value(abs(f[0]), abs(f[1])) - 1), "not convex"),
        (Yield(lambda f: 1 - inner(f, f)), "not convex"),
        (Yield(lambda f: 1 + inner(f, f)), "No projection"),
        (Yield(lambda f: -abs(f[0] - f[1]) - 2e8), "not convex"),
        (Yield(lambda f: f[0] < 1), "comparison"),
        (Yield(lambda f: f), "does not give a scalar"),
        (Yield(lambda f: f[5]), "yield function"),
        (Yield(lambda s: s[0] - 1, principal=True), "stands for no tensor"),
        (rislab.Projection(lambda f: f), "projection failed"),
        (rislab.Projection(lambda f: (f / 2, [np.eye(2) / 2] * len(f))), "nearest points"),
        (rislab.Projection(lambda f: (f.clip(-1, 1), [np.eye(2)] * len(f))), "derivatives"),
    ],
)
def test_a_faulty_set_is_named(surface, named):
    with pytest.raises(rislab.InputError, match=named):
        rislab.solve(springs(surface, circling)[0], 2.0)


@long
@parallel
def test_a_fault_that_shows_late_is_named_on_all_ranks():
    def onto_small_balls(forces, time):
        assert np.all(time < 1)
        return onto_balls(forces, 1.0)

    problem, _ = springs(lambda t: rislab.Projection(onto_small_balls, t), circling)
    with pytest.raises(rislab.InputError, match="projection failed"):
        rislab.solve(problem, 2.0)


@long
@parallel
def test_a_pressure_that_the_state_cannot_feel_is_refused():
    def cone(slope):
        return Yield(lambda f: sqrt(inner(tensor(f), tensor(f))) + slope * ufl.tr(tensor(f)) - 1)

    def solved(surface):
        return rislab.solve(springs(surface, lambda t: [t, 0, 0], width=3)[0], 2.0)

    by_values = (lambda s: 1.1 * s[0] - s[2] - 1, lambda s: s[0] - 200)
    for surface in (cone(0.02), *(Yield(f, principal=True) for f in by_values)):
        with pytest.raises(rislab.InputError, match="dilatant=True"):
            solved(surface)
    assert solved(cone(0)).dissipated[-1] == pytest.approx(1)
    tresca = Yield(lambda s: s[0] - s[2] - 2**0.5, principal=True)
    assert solved(tresca).dissipated[-1] == pytest.approx(1)


def test_what_a_set_cannot_go_with_is_named():
    with pytest.raises(rislab.InputError, match=r"give rislab\.Projection"):
        puck(circling, norm_by_yield(1.0))
    with pytest.raises(rislab.InputError, match="cannot have bounds"):
        puck(circling, norm_by_projection(1.0), bounds=(0, 1))
    with pytest.raises(rislab.InputError, match="metric"):
        puck(circling, norm_by_projection(1.0), metric=[1, 2])


@long
def test_a_changed_yield_function_is_refused_on_resume(tmp_path):
    settings = {"t_end": 3.0, "out": tmp_path, "resume": True, "plots": False}
    with pytest.raises(rislab.SolveError, match="max_steps"):
        rislab.solve(springs(norm_by_yield(1.0), circling)[0], max_steps=9, **settings)
    ellipse = Yield(lambda f: sqrt(f[0] ** 2 + 1.1 * f[1] ** 2) - 1)
    with pytest.raises(rislab.InputError, match="has changed: the thresholds"):
        rislab.solve(springs(ellipse, circling)[0], **settings)
    whole = rislab.solve(springs(norm_by_yield(1.0), circling)[0], 3.0)
    resumed = rislab.solve(springs(norm_by_yield(1.0), circling)[0], **settings)
    np.testing.assert_allclose(resumed.dissipated, whole.dissipated, atol=1e-9)


def test_the_coordinates_of_a_plastic_strain_are_orthonormal():
    p = plastic_strain(unit_mesh("tetrahedron", 1, MPI.COMM_SELF), 1, dilatant=True)
    p.x.array[:] = np.tile([1, 2, 3, 4, 5, 6], 6)
    square, trace = (
        fem.assemble_scalar(fem.form(each * dx(degree=1)))
        for each in (inner(tensor(p), tensor(p)), ufl.tr(tensor(p)))
    )
    assert [square, trace] == pytest.approx([91, 6 * 3**0.5])
