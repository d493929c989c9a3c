"""Contact with rigid obstacles, against closed forms."""

import numpy as np
import pytest
import ufl
from contact_support import (
    box,
    displacement,
    dragged_block,
    elastic,
    half_space,
    held,
    indented,
    side,
)
from dolfinx import fem
from fem_support import MPI, WORLD, greatest

import rislab
from rislab import LoadHistory
from rislab.fem import Contact, FormProblem, reaction, value_at
from rislab.fem.solvers import choice
from rislab.fracture import at1
from rislab.plasticity import plastic_strain, von_mises

pytestmark = pytest.mark.parallel
long, slow = pytest.mark.long, pytest.mark.slow


def last(run):
    return {name: values[-1] for name, values in run.probes.items()}


def stated(energy, u, t, contacts, bcs=(), **options):
    return FormProblem(energy, None, t, None, bcs, equilibrium=[u], contact=contacts, **options)


def penetration(u, radius, depth):
    """Of the nodes, into the ball of `indented`."""
    dim = len(u)
    places = u.function_space.tabulate_dof_coordinates()[:, :dim] + u.x.array.reshape(-1, dim)
    places[:, -1] -= depth - radius
    return greatest(radius - np.linalg.norm(places, axis=1))


@pytest.mark.parametrize(
    ("cell", "degree", "cells", "unit", "E"),
    [
        pytest.param("quadrilateral", 1, 24, 1.0, 1.0, marks=long),
        pytest.param("triangle", 2, 12, 1e-3, 2e11, marks=long),
    ],
)
def test_a_cylinder_has_hertzs_width_and_pressure(cell, degree, cells, unit, E):
    radius, depth = 5 * unit, 1e-3 * unit
    grid = half_space(cells, 0.06 * unit, kind=cell, size=unit)
    problem, u, _ = indented(grid, radius, depth, E=E, degree=degree, size=unit)
    run = rislab.solve(problem, 1.0, rtol=1e-2)
    end = last(run)
    force = -2 * end["force"]
    width = np.sqrt(4 * force * radius * 0.91 / (np.pi * E))
    assert np.sqrt(4 * end["moment"] / end["pressure"]) == pytest.approx(width, rel=0.01)
    assert end["peak"] == pytest.approx(2 * force / (np.pi * width), rel=0.01)
    assert abs(penetration(u, radius, depth)) < 1e-9 * depth
    assert run.dissipated[-1] == 0
    assert run.work[-1] == pytest.approx(run.energy[-1], rel=2e-3)


@pytest.mark.parametrize(
    ("cell", "degree", "cells"),
    [pytest.param("hexahedron", 1, 12, marks=slow), pytest.param("tetrahedron", 2, 8, marks=long)],
)
def test_a_sphere_has_hertzs_width_and_pressure(cell, degree, cells):
    problem, u, _ = indented(half_space(cells, 0.06, dim=3, kind=cell), 2.5, 1e-3, degree=degree)
    end = last(rislab.solve(problem, 1.0, tau=0.25))
    force = -4 * end["force"]
    width = (3 * force * 2.5 * 0.91 / 4) ** (1 / 3)
    assert np.sqrt(5 * end["moment"] / end["pressure"]) == pytest.approx(width, rel=0.03)
    assert end["peak"] == pytest.approx(1.5 * force / (np.pi * width**2), rel=0.03)
    assert abs(penetration(u, 2.5, 1e-3)) < 1e-12


@slow
def test_the_stick_zone_is_that_of_cattaneo_and_mindlin():
    grid = half_space(32, 0.06, mirrored=True, kind="quadrilateral")
    problem, _, ball = indented(grid, 5.0, 1e-3, nu=0.49, mu=0.3, degree=2, sideways=3e-4)
    end = last(rislab.solve(problem, 2.0, rtol=1e-2))
    width = np.sqrt(4 * end["pressure"] * 5 * (1 - 0.49**2) / np.pi)
    x, pressure = (
        ball.pressure.function_space.tabulate_dof_coordinates()[:, 0],
        ball.pressure.x.array,
    )
    sticks = np.linalg.norm(ball.shear.x.array.reshape(-1, 2), axis=1) < 0.2999 * pressure
    spacing = 0.06 / 32
    found = (greatest(x[sticks]) + greatest(-x[sticks]) + spacing) / 2
    assert 0.4 < (share := end["friction"] / (0.3 * end["pressure"])) < 0.7
    assert found == pytest.approx(width * np.sqrt(1 - share), rel=0.05)


@pytest.mark.parametrize(
    ("sizes", "cell", "degree", "E", "strain"),
    [
        ((2, 1), "triangle", 1, 1.0, 1e-3),
        pytest.param((2e-3, 1e-3), "quadrilateral", 2, 2e11, 1e-6, marks=long),
        pytest.param((2, 2, 1), "tetrahedron", 2, 1.0, 1e-3, marks=long),
        pytest.param((2, 2, 1), "hexahedron", 1, 1.0, 1e-3, marks=slow),
    ],
)
def test_a_dragged_block_slides_at_coulombs_force(sizes, cell, degree, E, strain):
    heading = np.array([1.0] if len(sizes) == 2 else [0.6, -0.8])
    grid, way = box(sizes, [6, 3] if len(sizes) == 2 else [2, 2, 1], cell), 30 * strain * sizes[-1]
    options = {"E": E, "degree": degree, "strain": strain, "way": list(way * heading)}
    problem, normal, _ = dragged_block(grid, sizes, **options)
    run = rislab.solve(problem, 3.0)
    pull = [last(run)[f"pull {k}"] for k in range(len(heading))]
    assert pull == pytest.approx(0.3 * normal * heading, rel=1e-3)
    assert last(run)["friction"] == pytest.approx(-pull[0], rel=1e-6)
    sliding = run.dissipated[-1] - run.at(t=2.0).dissipated
    assert sliding == pytest.approx(0.3 * normal * way / 2, rel=1e-3)
    assert not run.jumps
    assert run.counters["newton_iterations"] < 25 * run.steps < 2500


def on_a_belt(friction, way, t_end):
    """A layer that is sheared evenly: its ends are periodic, and it has G = 1/2."""
    grid = box([1, 1], [2, 2], "quadrilateral")
    (u, t), run_of_belt = displacement(grid), fem.Constant(grid, 0.0)
    slip = run_of_belt - u[0]
    belt = Contact(u, side(grid, 1, 0), lambda x: x[1], friction(slip), motion=[run_of_belt, 0])
    energy = elastic(u, nu=0.0) * ufl.dx + 1e-3 * ufl.min_value(t, 1) * u[1] * side(grid, 1, 1)
    bcs = [held(u, 0, 0.0, 1, 1), rislab.fem.Periodic(u, (1, 0))]
    probes = {"shear": value_at(belt.shear[0], (0, 0)), "slip": value_at(slip, (1, 0))}
    loads = {run_of_belt: LoadHistory([0, 1, t_end], [0, 0, way])}
    return rislab.solve(stated(energy, u, t, [belt], bcs, loads=loads, probes=probes), t_end)


def test_the_onset_of_sliding_is_located_and_the_belt_does_the_work():
    run = on_a_belt(lambda slip: 0.3, 2e-3, 3.0)
    first = np.argmax(run.regime == "slip")
    assert run.t[first - 1 : first + 1] == pytest.approx([1.6, 1.6], rel=3e-4)
    assert np.abs(run.probes["slip"][:first]).max() < 1e-18
    assert last(run) == pytest.approx({"shear": 3e-4, "slip": 1.4e-3})
    assert run.dissipated[-1] == pytest.approx(3e-4 * 1.4e-3)
    assert run.work[-1] == pytest.approx(run.energy[-1] + run.dissipated[-1])


@long
def test_friction_that_falls_with_the_slip_jumps():
    run = on_a_belt(lambda slip: ufl.max_value(0.4 - 2e3 * slip, 0.2), 2e-3, 3.0)
    (jump,) = run.jumps
    assert jump.t == pytest.approx(1.8, rel=1e-3)
    assert run.at(s=jump.s_end).probes["slip"] == pytest.approx(4e-4, rel=5e-3)
    assert run.dissipated[-1] == pytest.approx(2e-4 * 1.6e-3 + 1e-4 * 1e-4, rel=5e-3)
    assert abs(run.balance_gap[-1]) < 5e-3 * run.dissipated[-1]


@pytest.mark.parametrize("gap", [0.0, 1e-3, pytest.param(3.0, marks=long)])
def test_a_force_loads_a_body_that_only_the_contact_holds(gap):
    grid = box([2, 1], [4, 2], "quadrilateral")
    u, t = displacement(grid)
    floor = Contact(u, ufl.ds, lambda x: x[1] + gap)
    energy = elastic(u) * ufl.dx + 1e-3 * t * u[1] * side(grid, 1, 1)
    probes = {"top": value_at(u[1], (1, 1)), "pressure": value_at(floor.pressure, (1, 0))}
    run = rislab.solve(stated(energy, u, t, [floor], probes=probes), 1.0)
    assert last(run) == pytest.approx({"top": -gap - 0.91e-3, "pressure": 1e-3}, rel=1e-6)
    assert [jump.t < 1e-6 for jump in run.jumps] == [True] * (gap > 0)


@pytest.mark.parametrize(("axis", "limit"), [(0, 0.3), pytest.param(1, 1.0, marks=long)])
def test_a_force_that_slides_or_lifts_the_body_is_its_limit_load(axis, limit):
    grid = box([2, 1], [4, 2])
    u, t = displacement(grid)
    loads = ufl.min_value(t, 1) * u[1] - ufl.max_value(t - 1, 0) * u[axis]
    floor = Contact(u, side(grid, 1, 0), lambda x: x[1], friction=0.3)
    problem = stated((elastic(u) + 1e-3 * loads) * ufl.dx, u, t, [floor], corners=[1])
    with pytest.raises(rislab.SolveError, match="collapses under its load") as caught:
        rislab.solve(problem, 3.0, rtol=1e-2)
    assert caught.value.solution.t[-1] == pytest.approx(1 + limit, rel=4e-3)


@pytest.mark.parametrize("is_one_gap", [False, pytest.param(True, marks=long)])
def test_a_plate_comes_from_afar_squeezes_a_block_and_lets_go(is_one_gap):
    grid = box([2, 1], [4, 4], "quadrilateral")
    (u, t), drop = displacement(grid), fem.Constant(grid, 0.0)
    gaps = [lambda x: x[1], lambda x: 2 - drop - x[1]]
    both = [lambda x: ufl.min_value(*(gap(x) for gap in gaps))]
    plates = [Contact(u, ufl.ds, gap) for gap in (both if is_one_gap else gaps)]
    options = {
        "loads": {drop: lambda t: 1.1 * np.sin(np.pi * t)},
        "probes": {"pressure": value_at(plates[-1].pressure, (1, 1))},
    }
    run = rislab.solve(stated(elastic(u) * ufl.dx, u, t, plates, **options), 1.0)
    times = np.linspace(0, 1, 201)
    exact = np.maximum(1.1 * np.sin(np.pi * times) - 1, 0) / 0.91
    assert run.at(t=times).probes["pressure"] == pytest.approx(exact, abs=5e-3 * exact.max())
    touch = np.arcsin(1 / 1.1) / np.pi
    for event in () if is_one_gap else (touch, 1 - touch):
        assert np.diff(run.t)[np.searchsorted(run.t, event) - 1] < 2.1e-4 * event


@long
def test_a_shrink_fit_slides_on_a_turning_shaft():
    grid = box([1, 1], [3, 6], "quadrilateral")
    radius, angle = 1 + grid.geometry.x[:, 0], np.pi / 2 * grid.geometry.x[:, 1]
    grid.geometry.x[:, :2] = np.c_[radius * np.cos(angle), radius * np.sin(angle)]
    (u, t), x = displacement(grid), ufl.SpatialCoordinate(grid)
    rim = fem.locate_dofs_geometrical(u.function_space, lambda x: np.hypot(x[0], x[1]) > 1.99)
    shaft = Contact(
        u,
        ufl.conditional(ufl.dot(x, x) < 1.001, 1.0, 0.0) * ufl.ds(degree=4),
        lambda x: ufl.sqrt(ufl.dot(x, x)) - 1.0001,
        friction=0.2,
        motion=lambda x: 2e-3 * t * ufl.as_vector([-x[1], x[0]]),
    )
    energy = elastic(u) * ufl.dx
    problem = stated(energy, u, t, [shaft], [fem.dirichletbc(np.zeros(2), rim, u.function_space)])
    run = rislab.solve(problem, 1.0)
    places = u.function_space.tabulate_dof_coordinates()[:, :2]
    inner = np.linalg.norm(places, axis=1) < 1.001
    moved, shear = (places + u.x.array.reshape(-1, 2))[inner], shaft.shear.x.array.reshape(-1, 2)
    assert np.linalg.norm(moved, axis=1) == pytest.approx(np.full(inner.sum(), 1.0001), abs=1e-13)
    along = np.c_[-moved[:, 1], moved[:, 0]] / 1.0001
    assert shear[inner] == pytest.approx(
        0.2 * shaft.pressure.x.array[inner, None] * along, rel=1e-6
    )
    assert abs(run.balance_gap[-1]) < 2e-3 * run.dissipated[-1]


@long
def test_a_round_billet_yields_between_smooth_plates():
    grid = box([1, 1], [2, 2])
    (u, t), p = displacement(grid, 2), plastic_strain(grid)
    steel = {"E": 2e5, "nu": 0.3, "yield_stress": 200.0, "isotropic": 1e4}
    density, dissipation = von_mises(u, p, **steel, plane="axisymmetric")
    ring = 2 * np.pi * ufl.SpatialCoordinate(grid)[0]
    plate = Contact(u, ring * side(grid, 1, 1), lambda x: 1 - t - x[1])
    options = {"equilibrium": [u], "contact": [plate]}
    probes = {str(r): value_at(plate.pressure, (r, 1)) for r in (0, 0.25, 1)}
    bcs = [held(u, k, 0.0, k, 0) for k in (0, 1)]
    problem = FormProblem(density * ufl.dx, p, t, dissipation, bcs, probes=probes, **options)
    run = rislab.solve(problem, 0.01)
    assert list(last(run).values()) == pytest.approx([200 + 9e-3 / (1 / 2e5 + 1e-4)] * 3, rel=1e-4)
    assert run.t[np.argmax(run.regime == "slip")] == pytest.approx(1e-3, rel=1e-3)


@long
def test_a_block_between_plates_takes_damage_at_its_strength():
    grid = box([1, 1], [4, 4])
    (u, t), alpha = displacement(grid), fem.Function(fem.functionspace(grid, ("Lagrange", 1)))
    density, dissipation = at1(u, alpha, E=100.0, nu=0.0, Gc=0.08, ell=3.0)
    plates = [
        Contact(u, side(grid, 1, 0), lambda x: x[1]),
        Contact(u, side(grid, 1, 1), lambda x: 1 - t - x[1]),
    ]
    probes = {"pressure": value_at(plates[1].pressure, (0, 1))}
    options = {"equilibrium": [u], "contact": plates, "probes": probes}
    options["bcs"] = [held(u, 0, 0.0, 0, 0)]
    run = rislab.solve(FormProblem(density * ufl.dx, alpha, t, dissipation, **options), 0.012)
    assert run.probes["pressure"].max() == pytest.approx(1.0, rel=1e-3)
    assert last(run)["pressure"] == pytest.approx(1.2**-3, rel=1e-4)


@slow
def test_a_roller_that_crosses_a_rubber_strip_leaves_no_energy_in_it():
    grid = box([2, 1], [24, 6], "quadrilateral")
    (u, t), centre = displacement(grid), fem.Constant(grid, [0.5, 1.5])
    stretch = ufl.Identity(2) + ufl.grad(u)
    volume = ufl.ln(ufl.det(stretch))
    energy = (ufl.inner(stretch, stretch) / 2 - 1 - volume + volume**2) * ufl.dx(degree=2)
    distance = lambda x: ufl.sqrt(ufl.dot(x - centre, x - centre)) - 0.5  # noqa: E731
    roller, bcs = (
        Contact(u, side(grid, 1, 1), distance, 0.2),
        [held(u, k, 0.0, 1, 0) for k in (0, 1)],
    )
    path = [LoadHistory(range(4), each) for each in ([0.5, 0.5, 1.5, 1.5], [1.5, 1.4, 1.4, 1.8])]
    options = {
        "loads": {centre: lambda t: [each(t) for each in path]},
        "probes": {name: reaction(energy, u, bc) for name, bc in zip("xy", bcs, strict=True)},
    }
    run = rislab.solve(
        stated(energy, u, t, [roller], bcs, corners=[1, 2], **options), 3.0, rtol=1e-2
    )
    midway = run.at(t=np.linspace(1.4, 1.6, 50)).probes
    assert -midway["x"].mean() / midway["y"].mean() == pytest.approx(0.2, rel=0.1)
    assert abs(run.energy[-1]) < 1e-12
    assert run.work[-1] == pytest.approx(run.dissipated[-1], rel=5e-3)


@long
def test_a_flat_punch_may_be_given_by_its_distance():
    forces = []
    for is_box in (True, False):
        grid = box([2, 1], [16, 8])
        u, t = displacement(grid)

        def gap(x, t=t, is_box=is_box):
            across, below = abs(x[0] - 1) - 0.25, 1 - t - x[1]
            outside = ufl.sqrt(ufl.max_value(across, 0) ** 2 + ufl.max_value(below, 0) ** 2)
            return outside + ufl.min_value(ufl.max_value(across, below), 0) if is_box else below

        under = ufl.conditional(abs(ufl.SpatialCoordinate(grid)[0] - 1) < 0.25, 1.0, float(is_box))
        punch, base = Contact(u, under * side(grid, 1, 1), gap, 0.2), held(u, 1, 0.0, 1, 0)
        probes = {"force": reaction(elastic(u) * ufl.dx, u, base)}
        bcs = [base, held(u, 0, 0.0, 1, 0)]
        problem = stated(elastic(u) * ufl.dx, u, t, [punch], bcs, probes=probes)
        forces.append(last(rislab.solve(problem, 0.01))["force"])
    assert forces[0] == pytest.approx(forces[1], rel=1e-6)


@long
def test_any_ranks_give_one_curve_with_contact():
    runs = [
        rislab.solve(dragged_block(box([2, 1], [6, 3], comm=comm), [2, 1])[0], 3.0)
        for comm in (WORLD, MPI.COMM_SELF)
    ]
    assert runs[0].t == pytest.approx(runs[1].t, rel=1e-6)
    assert runs[0].dissipated == pytest.approx(runs[1].dissipated, rel=1e-6, abs=1e-18)


def over_a_roller(start, end, friction):
    grid = box([1, 1], [8, 4])
    (u, t), face = displacement(grid), side(grid, 1, 0)
    centre = ufl.as_vector([start + t * (end - start), -0.48])
    roller = Contact(u, face, lambda x: ufl.sqrt((x - centre) ** 2) - 0.5, friction)
    bcs, probes = [held(u, k, 0.0, 1, 1) for k in (0, 1)], {"force": roller.pressure * face}
    problem = stated(elastic(u) * ufl.dx, u, t, [roller], bcs, probes=probes)
    return rislab.solve(problem, 1.0, rtol=1e-2, stop=lambda step: step.probes["force"] > 2e-3)


@long
@pytest.mark.parametrize(("start", "end", "friction"), [(-1, 2, 0.3), (-40, 34.2, 0.0)])
def test_a_roller_from_afar_does_nothing_until_it_touches(start, end, friction):
    run = over_a_roller(start, end, friction)
    first = np.argmax(run.probes["force"] > 0)
    touch = (-np.sqrt(0.5**2 - 0.48**2) - start) / (end - start)
    assert run.t[first - 1] <= touch < run.t[first] < touch + 0.02 / (end - start)
    assert np.abs(run.work[:first]).max() < 1e-9 * run.work[-1]
    assert run.steps < 100


def pressed_layer(gap, friction, t_end=1.0, **options):
    """It is periodic over a length of 1, and its top is held."""
    grid = box([1, 0.5], [8, 2], "quadrilateral")
    (u, t), face = displacement(grid), side(grid, 1, 0)
    options = {name: each(t) for name, each in options.items()}
    floor = Contact(u, face, lambda x: gap(x, t), friction(ufl.SpatialCoordinate(grid)), **options)
    bcs = [*(held(u, k, 0.0, 1, 0.5) for k in (0, 1)), rislab.fem.Periodic(u, (1, 0))]
    return rislab.solve(stated(elastic(u) * ufl.dx, u, t, [floor], bcs), t_end, rtol=1e-2)


@long
def test_a_wavy_floor_drags_a_periodic_layer_over_more_than_a_wave():
    def gap(x, t):
        return x[1] - 0.01 - 1e-4 * ufl.cos(2 * np.pi * (x[0] - t))

    shown, given = (
        pressed_layer(gap, lambda x: 0.3, 1.2, **o) for o in ({}, {"motion": lambda t: [t, 0]})
    )
    normal = 0.01 / 0.5 * 0.7 / (1.3 * 0.4)
    assert shown.dissipated[-1] == pytest.approx(given.dissipated[-1], rel=1e-4)
    assert shown.dissipated[-1] == pytest.approx(
        0.3 * normal * (1.2 - 0.3 * normal * 1.3), rel=2e-3
    )


@long
def test_stripes_of_friction_may_start_on_a_periodic_face():
    def stripes(start):
        return lambda x: ufl.conditional(ufl.sin(2 * np.pi * (x[0] - start)) > 0, 0.5, 0.1)

    belt = {"gap": lambda x, t: x[1] - 1e-3 * t, "motion": lambda t: [0.01 * t, 1e-3 * t]}
    losses = [
        pressed_layer(friction=stripes(each), **belt).dissipated[-1] for each in (0, 0.25, 0.5)
    ]
    assert losses[1:] == pytest.approx([losses[0]] * 2, rel=1e-6)


@pytest.mark.parametrize("centre", [0, 1])
def test_an_obstacle_at_one_periodic_face_alone_is_refused(centre):
    with pytest.raises(rislab.InputError, match="must repeat with the cell"):
        pressed_layer(lambda x, t: x[1] + (x[0] - centre) ** 2 - 0.01 * t, lambda x: 0)


@long
def test_a_probe_that_stays_at_zero_does_not_slow_a_fall():
    grid = box([2, 1], [8, 4])
    u, t = displacement(grid)
    energy, grip = (elastic(u) + 1e-3 * t * u[1]) * ufl.dx, held(u, 0, 0.0, 1, 1)
    floor = Contact(u, side(grid, 1, 0), lambda x: x[1] + 1e-3, 0.3)
    bcs, probes = [grip, rislab.fem.Periodic(u, (2, 0))], {"pull": reaction(energy, u, grip)}
    assert rislab.solve(stated(energy, u, t, [floor], bcs, probes=probes), 1.0, max_steps=80).jumps


@long
def test_the_rounding_of_a_finite_strain_starts_no_jump():
    grid = half_space(4, 0.2)
    (u, t), p = displacement(grid, 2), plastic_strain(grid)
    density, dissipation = von_mises(u, p, E=2e5, nu=0.3, yield_stress=300.0, finite=True)
    floor, bcs = (
        Contact(u, side(grid, 1, 0), lambda x: x[1] - t),
        [held(u, k, 0.0, 1, 1) for k in (0, 1)],
    )
    problem = FormProblem(
        density * ufl.dx, p, t, dissipation, bcs, equilibrium=[u], contact=[floor]
    )
    assert not rislab.solve(problem, 1e-4).jumps


@slow
def test_multigrid_gives_the_indentation_that_a_factor_does(monkeypatch):
    def indentation(limit):
        monkeypatch.setattr(choice, "_BY_DEGREES_LIMIT", limit)
        grid = half_space(4, 0.25, dim=3)
        (u, t), p = displacement(grid, 2), plastic_strain(grid)
        density, dissipation = von_mises(u, p, E=2e5, nu=0.3, yield_stress=300.0, isotropic=1e3)
        centre = ufl.as_vector([0, 0, t - 2])
        ball = Contact(u, side(grid, 2, 0), lambda x: ufl.sqrt((x - centre) ** 2) - 2, 0.2)
        bcs = [held(u, 2, 0.0, 2, 1), held(u, 0, 0.0, 0, 0), held(u, 1, 0.0, 1, 0)]
        options = {"equilibrium": [u], "contact": [ball]}
        problem = FormProblem(density * ufl.dx, p, t, dissipation, bcs, **options)
        return rislab.solve(problem, 0.008, tau=0.002)

    multigrid, factor = map(indentation, (0, np.inf))
    assert multigrid.dissipated == pytest.approx(factor.dissipated, rel=1e-5)
    assert multigrid.counters["linear_iterations"] > factor.counters["linear_iterations"]
