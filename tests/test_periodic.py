"""Periodic cells and global unknowns, against closed forms."""

import numpy as np
import pytest
import ufl
from contact_support import box, displacement, elastic, held, side
from dolfinx import fem
from fem_support import MPI, WORLD, state_and_time, unit_mesh
from periodic_support import (
    cracking_cell,
    fed_crack,
    hexagon_with_a_hole,
    idle_state,
    laminate,
    real,
)

import rislab
from rislab.fem import AdaptiveProblem, FormProblem, Periodic, Yield, reaction, value_at

pytestmark = pytest.mark.parallel
long, slow = pytest.mark.long, pytest.mark.slow


def solved(energy, t, fields, bcs=(), t_end=1.0, **probes):
    """The last probes of an elastic problem."""
    z, idle, dissipation = idle_state(fields[0].function_space.mesh)
    problem = FormProblem(energy + idle, z, t, dissipation, bcs, equilibrium=fields, probes=probes)
    return {name: each[-1] for name, each in rislab.solve(problem, t_end).probes.items()}


@pytest.mark.parametrize(
    ("sizes", "cells", "degree", "unit"),
    [
        ((1, 1), (3, 4), 1, 1.0),
        pytest.param((2e-6, 1e-6), (1, 2), 2, 1e11, marks=long),
        pytest.param((1, 2, 1), (2, 1, 4), 2, 1.0, marks=long),
    ],
)
def test_a_laminate_has_the_harmonic_mean_and_the_weakest_strength(sizes, cells, degree, unit):
    layers = unit * np.array([[1, 3], [0.02, 0.01]])
    run = rislab.solve(laminate(sizes, cells, *layers, degree=degree), 0.02)
    stresses = run.at(t=np.array([0.005, 0.02])).probes["stress"]
    assert stresses == pytest.approx(unit * np.array([0.005 * 1.5, 0.01]), rel=1e-6)


@long
def test_a_laminate_under_a_mean_stress_collapses_at_the_weakest_strength():
    problem = laminate((1e-3, 1e-3), (2, 4), [1e9, 3e9], [2e7, 1e7], by_force=True)
    with pytest.raises(rislab.SolveError, match="collapses") as caught:
        rislab.solve(problem, 2e7)
    run = caught.value.solution
    assert run.t[-1] == pytest.approx(1e7, rel=1e-3)
    assert run.at(t=6e6).probes["strain"] == pytest.approx(4e-3, rel=1e-6)


@pytest.mark.parametrize("vectors", [2, pytest.param(3, marks=long)])
def test_a_hexagonal_array_of_holes_is_isotropic(vectors):
    grid = hexagon_with_a_hole(0.3, 4, 4)
    (u, t), mean = displacement(grid, 2), fem.Constant(grid, np.zeros((2, 2)))
    lattice = [(np.cos(k * np.pi / 3), np.sin(k * np.pi / 3)) for k in range(vectors)]
    energy, energies = elastic(u, mean=t * mean) * ufl.dx, []
    for strain in ([[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0.5, 0.5], [0.5, 0.5]]):
        mean.value = strain
        energies.append(solved(energy, t, [u], [Periodic(u, lattice)], stored=energy)["stored"])
    assert energies[1:] == pytest.approx([energies[0]] * 2, rel=1e-6)
    solid = 0.7 / (1.3 * 0.4) / 2 * 3**0.5 / 2
    assert 0.3 < energies[0] / solid < 0.5


@long
def test_a_crack_crosses_the_edge_of_its_cell_and_comes_back():
    """The same crack anywhere in the cell gives the same curve."""
    inside, across = (rislab.solve(cracking_cell(at, 16)[0], 2.0, rtol=1e-2) for at in (0.5, 0.75))
    assert across.jumps[-1].t == pytest.approx(inside.jumps[-1].t, rel=5e-3)
    assert across.probes["crack"][-1] == pytest.approx(inside.probes["crack"][-1], rel=1e-3)
    before = across.at(t=1.0).probes
    assert across.probes["stress"][-1] < 0.05 * before["stress"]
    assert across.probes["on the left"][-1] > 2 * before["on the left"]
    assert across.probes["on the left"][-1] == pytest.approx(
        across.probes["crack"][-1] / 8, rel=0.05
    )


@pytest.mark.parametrize(
    ("h", "units"),
    [
        pytest.param(1 / 20, {"E": 3e10, "Gc": 120.0, "unit": 0.1}, marks=long),
        pytest.param(1 / 40, {"E": 1.0, "Gc": 1.0, "unit": 1.0}, marks=slow),
    ],
)
def test_a_fed_crack_grows_at_sneddons_pressure(h, units):
    stiffness, toughness = units["E"] / 0.96, units["Gc"] * (1 + 3 * 2 / (8 * 3))
    volumes = np.linspace(2.3, 3.5, 7) * np.sqrt(units["Gc"] / units["E"] * units["unit"] ** 3)
    run = rislab.solve(fed_crack(h, **units), volumes[-1], rtol=1e-2)
    exact = (2 * stiffness * toughness**2 / (np.pi * volumes)) ** (1 / 3)
    assert run.at(t=volumes).probes["pressure"] == pytest.approx(exact, rel=0.05)
    assert run.probes["volume"] == pytest.approx(run.t, rel=1e-7, abs=1e-12 * volumes[0])
    assert not [each for each in run.jumps if each.t > 0]
    assert run.work[-1] == pytest.approx(np.trapezoid(run.probes["pressure"], run.t) / 4, rel=0.01)


@pytest.mark.parametrize("kind", ["L1", "Norm", pytest.param("Yield", marks=long)])
def test_a_periodic_state_does_not_know_where_its_ring_is_cut(kind):
    curves = []
    for start in (0.25, 0.75):
        grid = unit_mesh("interval", 16)
        z = fem.Function(fem.functionspace(grid, ("Lagrange", 1, (2,))))
        t, (push, grip) = fem.Constant(grid, 0.0), (idle_state(grid)[0] for _ in range(2))
        push.interpolate(lambda x, start=start: np.sin(2 * np.pi * (x[0] - start)))
        grip.interpolate(lambda x, start=start: 1 + ((x[0] - start) % 1 < 0.25))
        dissipation = {
            "L1": rislab.L1(grip),
            "Norm": rislab.Norm(grip),
            "Yield": Yield(lambda force, grip=grip: ufl.sqrt(ufl.dot(force, force)) - grip),
        }[kind]
        energy = (ufl.inner(ufl.grad(z), ufl.grad(z)) + z**2 - t * push * (z[0] + z[1])) * ufl.dx
        run = rislab.solve(FormProblem(energy, z, t, dissipation, [Periodic(z, [(1,)])]), 5.0)
        curves.append(np.array([run.energy[-1], run.dissipated[-1]]))
    assert curves[0] == pytest.approx(curves[1], rel=1e-6)
    assert curves[0][1] > 0


def test_a_support_on_one_face_holds_and_bears_the_other():
    grid = box([2, 1], [4, 2], "quadrilateral")
    u, t = displacement(grid)
    energy = (elastic(u, nu=0.0) - t * u[0]) * ufl.dx
    support = held(u, 0, 0.0, 0, 0)
    probes = {"force": reaction(energy, u, support), "middle": value_at(u[0], (1, 0))}
    found = solved(energy, t, [u], [support, Periodic(u, (2, 0))], **probes)
    assert found == pytest.approx({"force": -2, "middle": 0.5})


def test_a_prescribed_moment_bends_a_section():
    grid = unit_mesh("interval", 4)
    t, section = fem.Constant(grid, 0.0), real(grid, (2,))
    y = ufl.SpatialCoordinate(grid)[0]
    energy = ((section[0] + section[1] * y) ** 2 / 2 - t * section[1]) * ufl.dx
    found = solved(energy, t, [section], curvature=value_at(section[1], 0.3))
    assert found["curvature"] == pytest.approx(12)


@pytest.mark.parametrize("compliance", [0.0, 0.5])
def test_a_multiplier_holds_a_body_that_nothing_else_does(compliance):
    grid = box([2, 1], [4, 2])
    u, t = state_and_time(grid)
    force = real(grid)
    terms = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - 3 * t * u + force * (u - t)
    energy = (terms - compliance / 2 * force**2) * ufl.dx
    found = solved(energy, t, [u, force], force=value_at(force, (0, 0)), mean=u / 2 * ufl.dx)
    assert found == pytest.approx({"force": 3, "mean": 1 + 3 * compliance})


@long
def test_a_mean_stress_may_act_on_a_whole_tensor():
    grid = box([1e-3, 1e-3], [2, 2])
    (u, t), mean = displacement(grid), real(grid, (2, 2), name="mean")
    energy = (elastic(u, 1e9, 0.0, ufl.sym(mean)) - 1e6 * t * mean[0, 0]) * ufl.dx
    with pytest.warns(UserWarning, match="Nothing holds .*'mean'"):
        bcs = [Periodic(u, 1e-3 * np.eye(2))]
        found = solved(energy, t, [u, mean], bcs, strain=value_at(mean[0, 0], (0, 0)))
    assert found["strain"] == pytest.approx(1e-3)


@long
def test_any_ranks_give_one_curve_in_a_cell():
    problems = (cracking_cell(1.0, 12, by_force=True, comm=c)[0] for c in (WORLD, MPI.COMM_SELF))
    runs = [rislab.solve(each, 2.0, rtol=1e-2) for each in problems]
    assert runs[0].t == pytest.approx(runs[1].t, rel=1e-5)
    assert runs[0].probes["stress"] == pytest.approx(runs[1].probes["stress"], abs=1e-4)


def test_faces_that_do_not_match_are_named():
    grid = box([1, 1], [4, 4])
    x = grid.geometry.x
    x[np.isclose(x[:, :2], [1, 0.5]).all(axis=1), 1] = 0.55
    u, t = displacement(grid)
    with pytest.raises(rislab.InputError, match=r"node at \(0, 0.5\) has no partner at \(1, 0.5\)"):
        solved(elastic(u) * ufl.dx, t, [u], [Periodic(u, [(1, 0), (0, 1)])])


@pytest.mark.parametrize(
    ("lattice", "words"),
    [
        ([(0.5, 0)], "takes no face"),
        ([(1, 0), (0, 2)], r"vector \(0, 2\) takes no face"),
        ([(1.003, 0)], "do not match"),
        ([(1, 0.1)], "do not match"),
        ([(1, 0, 1)], "not usable"),
        ("x", "not usable"),
        ([(1, 0)] * 4, "not usable"),
    ],
)
def test_a_wrong_lattice_is_refused(lattice, words):
    u, t = displacement(box([1, 1], [4, 4]))
    with pytest.raises(rislab.InputError, match=words):
        solved(elastic(u) * ufl.dx, t, [u], [Periodic(u, lattice)])


def test_dirichlet_values_that_are_not_periodic_are_refused():
    u, t = displacement(box([1, 1], [2, 2]))
    bcs = [held(u, 0, 0.0, 0, 0), held(u, 0, t, 0, 1), Periodic(u, (1, 0))]
    with pytest.raises(rislab.InputError, match=r"value at \(1, .* is not that at its periodic"):
        solved(elastic(u) * ufl.dx, t, [u], bcs)


def test_an_initial_state_that_is_not_periodic_gets_a_warning():
    z, t = state_and_time(unit_mesh("interval", 4))
    z.interpolate(lambda x: x[0])
    probes = {"start": value_at(z, 0)}
    problem = FormProblem(z**2 * ufl.dx, z, t, rislab.L1(9.0), [Periodic(z, 1)], probes=probes)
    with pytest.warns(UserWarning, match=r"not periodic at \(0\)"):
        assert rislab.solve(problem, 1.0).probes["start"][-1] == 1


def test_a_constraint_that_no_field_can_meet_is_an_error():
    grid = box([1, 1], [2, 2])
    (u, t), force = state_and_time(grid), real(grid)
    energy = (u**2 + force * (fem.Constant(grid, 0.0) * u - t)) * ufl.dx + u * side(grid, 0, 0)
    with pytest.raises(rislab.RislabError, match="no equilibrium meets the constraint"):
        solved(energy, t, [u, force])


@pytest.mark.parametrize("feature", ["Periodic", "a Real field"])
def test_the_adaptive_mesh_refuses_a_cell(feature):
    def state_on(grid):
        (z, t), mean = state_and_time(grid), real(grid)
        if feature == "Periodic":
            return FormProblem(z**2 * ufl.dx, z, t, rislab.L1(1.0), [Periodic(z, (1, 0))])
        return FormProblem((z**2 + mean**2) * ufl.dx, z, t, rislab.L1(1.0), equilibrium=[mean])

    with pytest.raises(rislab.InputError, match=f"cannot go with {feature}"):
        rislab.solve(AdaptiveProblem(state_on, box([1, 1], [2, 2]), 0.1), 1.0)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=long)])
def test_a_uniform_cell_is_in_balance_under_a_mean_strain(degree):
    run = rislab.solve(laminate((0.3, 0.7), (3, 3), [7e10], [7e8], degree=degree), 0.03)
    assert run.at(t=np.array([0.005, 0.03])).probes["stress"] == pytest.approx([3.5e8, 7e8])


@long
def test_a_global_unknown_that_turns_convex_hides_no_buckling():
    grid = unit_mesh("interval", 2)
    t, soft, buckle = fem.Constant(grid, 0.0), real(grid), real(grid)
    energy = (t * soft**2 + (0.5 - t) * buckle**2 + buckle**4 / 2) * ufl.dx
    with pytest.raises(rislab.SolveError, match="snap or buckle") as caught:
        solved(energy, t, [soft, buckle])
    assert 0.499 < caught.value.solution.t[-1] < 0.505


@slow
def test_cycles_of_a_cell_may_be_skipped():
    def wave(t):
        return 0.02 * np.sin(2 * np.pi * t)

    problem = laminate((1, 1), (1, 2), [1, 3], [0.02, 0.01], load=wave)
    run = rislab.solve(problem, 1000.25, rtol=1e-2, period=1.0)
    assert run.dissipated[-1] == pytest.approx(4001 * 0.01 * (0.02 - 0.01 / 1.5), rel=1e-2)
