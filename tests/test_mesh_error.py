"""An adaptive mesh that starts far too coarse must give the answer of the uniformly fine one."""

import warnings

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fem_support import MPI, WORLD, clamped, on_side, state_and_time, unit_mesh
from fracture_support import (
    PMMA,
    at_the_jump,
    fields,
    hold,
    line,
    plate,
    point,
    rectangle,
    stated,
    stiffness,
)
from generated import specimens
from generated.specimens import onto_circle, quarter_with_hole, split_uniformly
from support import DATA

import rislab
from rislab.fem import AdaptiveProblem, FormProblem, read_mesh
from rislab.fem.adaptive import survey
from rislab.fracture import at1, at2, initial_crack


def membrane(grid, pressure, degree=1):
    """An elastic one, clamped, beside a state that never moves. Its energy is `−½ ‖∇u‖²`."""
    (z, t), u = state_and_time(grid), fem.Function(fem.functionspace(grid, ("P", degree)))
    load = t * pressure(ufl.SpatialCoordinate(grid))
    energy = (ufl.grad(u) ** 2 / 2 - load * u + z**2) * ufl.dx(degree=2 * degree + 2)
    return FormProblem(energy, z, t, rislab.L1(1.0), [clamped(u)], equilibrium=[u])


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "degree", "rtols"),
    [
        ("triangle", 1, (1e-2, 1e-4)),
        ("triangle", 2, (1e-4, 1e-8)),
        pytest.param("tetrahedron", 1, (0.5, 0.05), marks=pytest.mark.slow),
    ],
)
def test_the_estimate_is_the_true_error_and_follows_rtol(cell, degree, rtols):
    axes = 2 if cell == "triangle" else 3

    def wave(x):
        return axes * np.pi**2 * np.prod([ufl.sin(np.pi * each) for each in x])

    least = {2: 1 / 128, 3: 1 / 32}[axes]
    exact = -axes * np.pi**2 / 2 ** (axes + 1)
    finest = rislab.solve(membrane(unit_mesh(cell, 8), wave, degree), 1.0, tau=1.0).energy[-1]
    finest = exact + (finest - exact) * (8 * least) ** (2 * degree)
    nodes = []
    for rtol in rtols:
        problem = AdaptiveProblem(lambda m: membrane(m, wave, degree), unit_mesh(cell, 1), least)
        run = rislab.solve(problem, 1.0, rtol=rtol)
        assert len(set(run.nodes)) == 1  # all came before the first step
        assert run.mesh_error[-1] <= rtol**0.5 / 10
        assert 0.5 < run.mesh_error[-1] / (1 - run.energy[-1] / finest) < 2
        nodes.append(run.nodes[-1])
    assert nodes[1] > 1.5 * nodes[0]


@pytest.mark.parallel
@pytest.mark.long
def test_the_estimate_is_stored_and_a_fixed_mesh_has_none(shared_path):
    def pressed(grid):
        return membrane(grid, lambda x: 1.0)

    run = rislab.solve(
        AdaptiveProblem(pressed, unit_mesh(n=2), 1 / 64), 1.0, out=shared_path, plots=False
    )
    np.testing.assert_array_equal(rislab.load(shared_path).table()["mesh_error"], run.mesh_error)
    assert run.mesh_error[-1] > 0
    assert np.isnan(rislab.solve(pressed(unit_mesh(n=2)), 1.0).mesh_error).all()


@pytest.mark.slow
def test_a_body_that_moves_or_stretches_evenly_is_not_refined():
    def carried(grid):
        u, alpha, t = fields(grid)
        bcs = [hold(u, 0, t, line(0, 0)), hold(u, 1, t, line(0, 0))]
        return stated(u, alpha, t, *at1(u, alpha, **PMMA, ell=0.1), bcs)

    for state_on in (carried, lambda grid: plate(grid, 1, 0.1)):
        run = rislab.solve(AdaptiveProblem(state_on, unit_mesh(n=4), 1 / 32), 1e-3, tau=1e-3)
        assert set(run.nodes) == {25}


@pytest.mark.parallel
def test_a_strip_that_its_conditions_hold_whole_still_moves():
    def film(grid):
        z, t = state_and_time(grid)
        sides = [
            fem.dirichletbc(0.0, on_side(z.function_space, 1, y), z.function_space) for y in (0, 1)
        ]
        return FormProblem((ufl.grad(z) ** 2 / 2 - 9 * t * z) * ufl.dx, z, t, rislab.L1(1.0), sides)

    problem = AdaptiveProblem(film, rectangle(3, 1, 3, 1), 1 / 16)
    assert rislab.solve(problem, 1.0).dissipated[-1] == pytest.approx(3 * 8 / 12, rel=0.03)


@pytest.mark.slow
def test_a_beam_from_four_cells_breaks_at_its_limit_load():
    """The uniform 128 × 32 has a stiffness of 11.27, and breaks at 2.62."""

    def beam(grid):
        u, alpha, t = fields(grid)
        density, dissipation = at1(u, alpha, **PMMA, ell=0.125, plane="stress", split=True)
        bcs = [hold(u, 1, t, line(0, 4)), hold(u, 0, 0.0, line(0, 0)), hold(u, 1, 0.0, line(0, 0))]
        return stated(u, alpha, t, density, dissipation, bcs)

    problem = AdaptiveProblem(beam, rectangle(4, 1, 4, 1), 1 / 32)
    run = rislab.solve(problem, 0.4, rtol=1e-2, stop=at_the_jump)
    assert run.at(t=0.01).probes["force"] == pytest.approx(0.1127, rel=0.015)
    assert run.probes["force"].max() == pytest.approx(2.62, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("notch", "ell"), [(0.5, 1 / 64), (1 / 32, 1 / 128)], ids=["deep", "slight"]
)
def test_a_harmless_flaw_hides_no_notch_in_at2(notch, ell):
    def peak(cracks):
        def notched(grid):
            return plate(grid, 0.5, ell, cracks, at2, slit=notch)

        problem = AdaptiveProblem(notched, rectangle(1, 0.5, 4, 2), ell / 2)
        return rislab.solve(problem, 0.05, rtol=1e-2, stop=at_the_jump).probes["force"].max()

    assert peak([[(0.9, 0.47), (0.9, 0.5)]]) == pytest.approx(peak([]), rel=0.02)


def layered(grid):
    toughness = fem.Function(fem.functionspace(grid, ("DG", 0)))
    toughness.interpolate(lambda x: np.where(abs(x[1] - 0.375) < 0.035, 0.075, 0.3))
    return plate(grid, 1, 0.1, Gc=toughness)


@pytest.mark.slow
def test_a_weak_layer_between_the_cell_centres_is_found():
    """The uniform 16 × 32 peaks at 24.76, and jumps at 0.01697."""
    run = rislab.solve(AdaptiveProblem(layered, rectangle(0.5, 1, 2, 4), 1 / 32), 0.02, rtol=1e-2)
    assert run.probes["force"].max() == pytest.approx(24.76, rel=0.01)
    assert [jump.t for jump in run.jumps] == pytest.approx([0.01697], rel=0.01)


@pytest.mark.long
def test_a_break_that_a_late_refinement_sets_off_is_a_jump():
    coarse = rectangle(0.5, 1, 2, 4)
    problem = AdaptiveProblem(layered, coarse, 1 / 32, indicator=lambda alpha, u: alpha / 1e-3)
    run = rislab.solve(problem, 0.02, rtol=1e-2)
    falls = -np.diff(run.probes["force"]) / run.probes["force"].max()
    assert len(run.jumps) == 1
    assert falls[run.regime[1:] == "jump"].sum() > 0.98
    assert falls.max() < 0.3
    assert abs(run.balance_gap[-1]) < 0.03 * run.work[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("notch", "amplitude"), [(0.5, 0.6e-3), (1 / 16, 0.9e-3)])
def test_fatigue_first_damages_in_the_cycle_of_the_fine_mesh(notch, amplitude):
    def fatigued(grid):
        (u, alpha, t), pull = fields(grid), fem.Constant(grid, 0.0)
        turns, top = np.arange(201), line(1, 0.5)
        history = rislab.LoadHistory(turns / 2, amplitude * (turns % 2))
        law = at1(u, alpha, E=210.0, nu=0.3, Gc=0.0027, ell=0.1, fatigue=0.005)
        bcs = [hold(u, 1, pull, top), hold(u, 0, 0.0, top), hold(u, 1, 0.0, line(1, 0, notch))]
        return stated(u, alpha, t, *law, bcs, {pull: history})

    coarse = rectangle(1, 0.5, 4, 2)
    found, right = (
        rislab.solve(each, 100.0, rtol=1e-2, stop=lambda step: step.dissipated > 0).t[-1]
        for each in (
            AdaptiveProblem(fatigued, coarse, 1 / 32),
            fatigued(split_uniformly(coarse, 1 / 32)),
        )
    )
    assert 5 < right < 100
    assert found == pytest.approx(right, abs=max(1, 0.05 * right))


def narrow(x, middle=0.37):
    return abs(x - middle) < 0.02


def spotted(kind):
    """A film on a frictional bed, with one narrow thing in it that a mesh of 2 × 2 does not see."""

    def state_on(grid):
        (z, t), x = state_and_time(grid), ufl.SpatialCoordinate(grid)
        space, options, friction = z.function_space, {}, 1.0
        energy = (0.01 * ufl.grad(z) ** 2 + z**2) / 2 * ufl.dx(degree=2)
        push = {"support": 2.0, "pin": 2.0, "bound": 2.0}.get(kind, 0.9) * t
        facets = mesh.locate_entities_boundary(grid, 1, lambda x: narrow(x[0]) & (x[1] == 0))
        if kind == "pressure":
            push += ufl.conditional(ufl.And(narrow(x[0]), narrow(x[1])), 50 * t, 0)
        elif kind == "traction":
            energy -= 3 * t * z * ufl.ds(1, subdomain_data=mesh.meshtags(grid, 1, facets, 1))
        elif kind == "moving load":
            load = fem.Function(space)
            options["loads"] = {
                load: lambda t, x: 20 * np.exp(-((x[0] - t) ** 2 + (x[1] - 0.37) ** 2) / 4e-4)
            }
            push += load
        elif kind == "short pulse":
            spot = ufl.conditional(ufl.And(narrow(x[0]), narrow(x[1])), 50, 0)
            push += spot * ufl.max_value(1 - abs(t - 0.53) / 0.03, 0)
        elif kind == "threshold":
            friction = lambda x: 1 - 0.9 * narrow(x[0])  # noqa: E731
        elif kind == "bound":
            options["bounds"] = None, lambda x: np.where(narrow(x[0]), 0.0, np.inf)
        elif kind == "support":
            options["bcs"] = [
                fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)
            ]
        elif kind == "pin":
            node = fem.locate_dofs_geometrical(space, point(23 / 64, 23 / 64))
            options["bcs"] = [fem.dirichletbc(0.0, node, space)]
        elif kind == "point load":
            grid.topology.create_connectivity(0, 2)
            vertex = mesh.meshtags(
                grid, 0, mesh.locate_entities(grid, 0, point(23 / 64, 23 / 64)), 1
            )
            energy -= 0.05 * t * z * ufl.Measure("dP", grid, 1, subdomain_data=vertex)
        elif kind == "pulsing load":
            load, turns = (
                fem.Function(space),
                rislab.LoadHistory(np.arange(15) / 14, np.arange(15) % 2),
            )
            options["loads"] = {load: lambda t, x: 5 * turns(t) * narrow(x[0]) * narrow(x[1])}
            options["corners"], push = turns.corners, push + 5 * load
        elif kind == "initial state":
            z.interpolate(lambda x: 1.0 * narrow(x[0]))
        return FormProblem(
            energy - push * z * ufl.dx(degree=2), z, t, rislab.L1(friction), **options
        )

    return state_on


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.parametrize(
    "kind",
    [
        *("point load", "short pulse", "threshold", "bound", "support", "pin", "initial state"),
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("pressure", "traction", "moving load", "pulsing load")
        ),
    ],
)
def test_what_lies_between_the_coarse_nodes_is_found(kind):
    def moved(problem):
        return rislab.solve(problem, 1.0, rtol=3e-2).dissipated[-1]

    coarse = unit_mesh(n=2)
    with warnings.catch_warnings(action="ignore"):
        blind = moved(spotted(kind)(coarse))
    right = moved(spotted(kind)(split_uniformly(coarse, 1 / 64)))
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = moved(AdaptiveProblem(spotted(kind), coarse, 1 / 64))
    assert abs(found - right) < 0.1 * abs(blind - right)


@pytest.mark.parallel
@pytest.mark.long
def test_data_that_cannot_be_read_finely_get_a_warning(monkeypatch):
    monkeypatch.setattr(survey, "_MAX_ENTRIES", 5000)
    with pytest.warns(UserWarning, match="only on cells of 0.0625"):
        run = rislab.solve(AdaptiveProblem(layered, rectangle(0.5, 1, 2, 4), 1 / 64), 1e-5)
    assert run.nodes[0] > 200  # what was seen is still refined to the least size
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert stiffness(AdaptiveProblem(lambda m: plate(m, 1, 0.1), unit_mesh(n=2), 1e-4)) > 0


@pytest.mark.long
def test_slip_along_a_boundary_sets_in_as_on_the_fine_mesh():
    def block(grid):
        (z, t), x = state_and_time(grid), ufl.SpatialCoordinate(grid)
        base = mesh.meshtags(grid, 1, mesh.locate_entities_boundary(grid, 1, line(1, 0)), 1)
        energy = (ufl.grad(z) ** 2 / 2 - 3 * t * ufl.exp(-4 * x[0]) * z) * ufl.dx(degree=4)
        on_base = ufl.ds(1, domain=grid, subdomain_data=base)
        return FormProblem(energy, z, t, rislab.L1(1.0 * on_base), probes={"slip": z * on_base})

    coarse = unit_mesh(n=1)
    found, right = (
        rislab.solve(each, 1.25, rtol=1e-2)
        for each in (AdaptiveProblem(block, coarse, 1 / 64), block(split_uniformly(coarse, 1 / 64)))
    )
    assert found.probes["slip"][-1] == pytest.approx(right.probes["slip"][-1], rel=0.03)
    assert found.energy[-1] == pytest.approx(right.energy[-1], rel=0.01)
    assert found.nodes[-1] < right.nodes[-1] / 3


@pytest.mark.long
def test_a_slight_slip_on_a_weak_patch_of_the_boundary_is_resolved():
    def block(grid):
        (z, t), (x, y) = state_and_time(grid), ufl.SpatialCoordinate(grid)
        base, top = ufl.conditional(y < 1e-9, 1, 0), ufl.conditional(y > 1 - 1e-9, 1, 0)
        friction = base * ufl.conditional(abs(x - 0.3) < 0.04, 0.1, 1)
        energy = ufl.grad(z) ** 2 / 2 * ufl.dx - 0.9 * t * top * z * ufl.ds
        return FormProblem(energy, z, t, rislab.L1(friction * ufl.ds))

    assert_as_uniform(block, unit_mesh(n=1), 1 / 64, lambda run: run.dissipated[-1])


def assert_as_uniform(state_on, coarse, size, reading):
    problems = AdaptiveProblem(state_on, coarse, size), state_on(split_uniformly(coarse, size))
    found, right = (reading(rislab.solve(each, 1.0, rtol=1e-2)) for each in problems)
    assert found == pytest.approx(right, rel=0.03)


@pytest.mark.long
@pytest.mark.parametrize(
    "times", [(0, 1), (0, 0.5, 1)], ids=["from the start", "in a stage before"]
)
def test_a_great_preload_does_not_hide_the_error_in_bending(times):
    def cantilever(grid):
        (u, alpha, t), push, weight = fields(grid), fem.Constant(grid, 0.0), fem.Constant(grid, 0.0)
        density, dissipation = at1(u, alpha, E=1.0, nu=0.0, Gc=1e12, ell=0.1)
        energy = (density + push * u[0].dx(0) - weight * u[1]) * ufl.dx
        loads = {
            push: rislab.LoadHistory(times, [0, 50, 50][-len(times) :]),
            weight: rislab.LoadHistory(times, [0, 0, 1][-len(times) :]),
        }
        bcs = [hold(u, k, 0.0, line(0, 0)) for k in (0, 1)]
        options = {"equilibrium": [u], "loads": loads, "bounds": (0, 1)}
        return FormProblem(energy, alpha, t, dissipation, bcs, **options)

    def of_bending(run):
        return run.energy[-1] - run.at(t=times[-2]).energy

    assert_as_uniform(cantilever, rectangle(1, 1 / 8, 8, 1), 1 / 128, of_bending)


@pytest.mark.slow
def test_a_cracked_plate_under_a_force_ends_at_its_collapse():
    """Newton's method fails just beyond its fold, which is no snap of the displacement."""

    def pulled(grid):
        (u, alpha, t), y = fields(grid), ufl.SpatialCoordinate(grid)[1]
        density, dissipation = at1(u, alpha, E=210.0, nu=0.3, Gc=0.0027, ell=0.125)
        energy = density * ufl.dx - t * ufl.conditional(y > 0.9999, 1, 0) * u[1] * ufl.ds
        initial_crack(alpha, [(0.35, 0.5), (0.65, 0.5)], energy, dissipation)
        bcs = [hold(u, k, 0.0, line(1, 0)) for k in (0, 1)]
        options = {"equilibrium": [u], "bounds": (0, 1), "probes": {"damage": alpha * ufl.dx}}
        return FormProblem(energy, alpha, t, dissipation, bcs, **options)

    with pytest.raises(rislab.SolveError, match="collapses"):
        rislab.solve(AdaptiveProblem(pulled, unit_mesh(n=1), 1 / 32), 1.0, rtol=1e-2, max_steps=90)


def test_a_folded_cell_is_read_with_a_warning_and_not_refined(tmp_path):
    points = [(0, 0, 0), (1, 0, 0), (0.5, 0.2, 0), (0.5, 0.15, 0), (0.75, 0.1, 0), (0.25, 0.1, 0)]
    meshio.write_points_cells(tmp_path / "a.vtu", points, [("triangle6", [list(range(6))])])
    with pytest.warns(UserWarning, match="folded .1 of them., one near .0.5,"):
        domain = read_mesh(tmp_path / "a.vtu", curved=True)
    with pytest.raises(rislab.InputError, match="folded"):
        AdaptiveProblem(holed, domain, 0.1)


def holed(grid):
    return plate(grid, 1, 0.05)


@pytest.mark.slow
def test_an_octagon_breaks_as_the_circle_does():
    def peak(problem):
        return rislab.solve(problem, 0.03, rtol=1e-2, stop=at_the_jump).probes["force"].max()

    straight, curved = (quarter_with_hole(WORLD, 1, 0.4, order) for order in (1, 2))
    right = peak(holed(split_uniformly(straight, 1 / 64, 0.4)))
    assert peak(AdaptiveProblem(holed, curved, 1 / 64)) == pytest.approx(right, rel=0.02)
    drawn = AdaptiveProblem(holed, straight, 1 / 64, shape=onto_circle(0.4))
    assert peak(drawn) == pytest.approx(right, rel=0.01)


@pytest.mark.parallel
def test_new_nodes_go_onto_the_shape_of_a_group_inside_the_body():
    def bent(x):
        return [1 + 0.4 * x[1] * (1 - x[1]), x[1]]

    def sheet(domain):
        z, t = state_and_time(domain.mesh)
        probes = {"steel": 1 * domain.dx("steel"), "all": 1 * domain.dx()}
        return FormProblem((z**2 - t * z) * ufl.dx, z, t, rislab.L1(9.0), probes=probes)

    coarse = read_mesh(DATA / "meshes" / "two_groups-4.1-text.msh")
    problem = AdaptiveProblem(sheet, coarse, 0.05, indicator=lambda z: z + 2, shape={"seam": bent})
    run = rislab.solve(problem, 1.0)
    assert (run.probes["steel"][0], run.probes["all"][0]) == pytest.approx((1 + 0.4 / 6, 2), 1e-3)


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_mesh_of_second_order_keeps_its_volume_and_resumes(cell, shared_path):
    def curved(comm):
        name = {"triangle": "second_order", "tetrahedron": "tetrahedra"}[cell]
        domain = read_mesh(DATA / "meshes" / f"{name}-4.1-text.msh", comm, curved=True)
        x = domain.mesh.geometry.x
        x[:, 1] *= 1 + 0.2 * np.sin(2 * x[:, 0])
        return domain

    def film(domain):
        z, t = state_and_time(domain.mesh)
        push, dx = t * (4 - ufl.SpatialCoordinate(domain.mesh)[0]), ufl.dx(domain.mesh, degree=4)
        probes = {"volume": 1 * dx, "moved": z * dx}
        return FormProblem((z**2 / 2 - push * z) * dx, z, t, rislab.L1(1.0), probes=probes)

    def problem(comm):
        return AdaptiveProblem(film, curved(comm), 0.2, indicator=lambda z: z)

    settings = {"t_end": 1.0, "tau": 0.1, "out": shared_path, "plots": False}
    run = rislab.solve(problem(WORLD), **settings, stop=lambda step: step.t > 0.65)
    assert run.nodes[-1] > run.nodes[0]
    if WORLD.rank == 0:
        run = rislab.solve(problem(MPI.COMM_SELF), **settings, resume=True)
        np.testing.assert_allclose(run.probes["volume"], run.probes["volume"][0], rtol=1e-12)
        assert run.t[-1] == 1


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("shape", "named"),
    [
        (3.0, "shape is not usable"),
        ({"hole": abs}, "no boundary 'hole'"),
        (lambda x: x[0], "finite point for each"),
        (lambda x: x[5], "failed .IndexError"),
        (onto_circle(1.2), "inside out"),
    ],
)
@pytest.mark.long
def test_a_bad_shape_is_refused(shape, named):
    with pytest.raises(rislab.InputError, match=named):
        stiffness(AdaptiveProblem(holed, quarter_with_hole(WORLD, 1, 0.4, 1), 0.1, shape=shape))


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.parametrize("seed", [28, *(pytest.param(k, marks=pytest.mark.slow) for k in (19, 36))])
def test_a_generated_specimen_agrees_with_the_uniform_mesh(seed):
    """`benchmarks/specimens.py` runs fifty."""
    _, found, right = specimens.compared(seed)
    assert max(map(abs, specimens.misfits(found, right).values())) < 0.03
    assert found.nodes < right.nodes
