"""A crack to start from, and the warning of cells that are too coarse for one."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fem_support import WORLD, bar, greatest, integral, positions, unit_mesh
from fracture_support import PMMA, fields, hold, line, plate, point, rectangle, stated, stiffness

import rislab
from rislab.fem import AdaptiveProblem, FormProblem
from rislab.fracture import at1, at2, cohesive, initial_crack
from rislab.plasticity import ductile, plastic_strain


def cracked(grid, corners, model=at1, **options):
    u, alpha, _ = fields(grid)
    density, dissipation = model(u, alpha, **PMMA | {"ell": 0.2} | options)
    initial_crack(alpha, corners, density * ufl.dx(degree=2), dissipation)
    return alpha


def broken(alpha):
    """The points at which it is 1, of all ranks."""
    return np.concatenate(WORLD.allgather(positions(alpha).T[alpha.x.array == 1]))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "corners",
    [
        [(0, 0), (0.5, 0)],
        [(0.25, 1), (0.75, 1)],
        [(1, 0.25), (1, 0.5)],
        [(0, 0.5), (0.5, 0.5), (0.5, 0.75), (0.25, 1)],
        [(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75), (0.25, 0.25)],
    ],
    ids=["bottom", "top", "side", "bent", "closed"],
)
def test_a_line_breaks_the_same_whole_cells_from_either_end(corners):
    grid = unit_mesh(n=8)
    forth, back = (cracked(grid, each) for each in (corners, corners[::-1]))
    np.testing.assert_allclose(forth.x.array, back.x.array, atol=1e-7)
    length = np.linalg.norm(np.diff(corners, axis=0), axis=1).sum()
    area = integral(ufl.conditional(forth > 1 - 1e-9, 1, 0) * ufl.dx(degree=1))
    assert area > 0.9 * length / 8  # the layers overlap in a bend


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.parametrize("height", [0, 0.5, 1])
def test_a_polygon_breaks_the_same_cells_however_its_corners_are_ordered(height):
    grid = unit_mesh("tetrahedron", 4)
    corners = np.array([(0, height, 0), (0.5, height, 0), (0.5, height, 1), (0, height, 1)])
    first = cracked(grid, corners)
    assert np.ptp(broken(first)[:, 1]) == pytest.approx(0.25)
    for other in (corners[::-1], corners[[1, 3, 2, 0]], corners[[[0, 1, 2], [0, 3, 2]]]):
        np.testing.assert_allclose(cracked(grid, other).x.array, first.x.array, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("ends", [[(0, 0), (1, 0)], [(1, 0), (0, 0)]], ids=["forth", "back"])
def test_a_crack_on_a_plane_of_symmetry_has_sneddons_volume(ends):
    """A pull σ far away opens it as a pressure would, which lowers the energy by `σV/2`."""

    def quarter(cracks):
        return AdaptiveProblem(
            lambda grid: plate(grid, 8, 0.04, cracks), rectangle(8, 8, 2, 2), 1 / 64
        )

    compliance = 1 / stiffness(quarter([ends])) - 1 / PMMA["E"]
    length = np.sqrt(4 * 64 * compliance * PMMA["E"] / (2 * np.pi))
    assert 1 < length < 1 + 2 * 0.04  # as far as the damage reaches


@pytest.mark.long
@pytest.mark.parametrize("strength", [8.0, 25.0])
def test_a_cohesive_crack_is_as_soft_as_a_slit_of_its_length(strength):
    """Its damage ahead of the layer would add 1.3 to 1.6 ℓ."""
    ell, grid = 1 / 12, rectangle(1, 1, 48, 48)
    found = stiffness(plate(grid, 1, ell, [[(0, 0), (0.5, 0)]], cohesive, strength=strength))
    longer, shorter = (stiffness(plate(grid, 1, ell, slit=0.5 + k * ell / 2)) for k in (1, -1))
    assert longer < found < shorter


@pytest.mark.slow
def test_a_beam_with_a_cohesive_crack_carries_the_load_of_a_notched_one():
    """Half of Grégoire's beam. With the notch as a free face, this mesh carries 1194 N."""
    xs = np.r_[np.arange(0, 6.25, 0.78125), 6.25, 7.3, 8.6, 10.3, 12.5, np.arange(15, 87.6, 2.5)]
    grid = rectangle(len(xs) - 1, 50, len(xs) - 1, 64)
    grid.geometry.x[:, 0] = xs[np.rint(grid.geometry.x[:, 0]).astype(int)]
    u, alpha, t = fields(grid)
    concrete = {"E": 37000.0, "nu": 0.2, "Gc": 0.075, "ell": 2.5, "strength": 3.9}
    law = {"softening": "cornelissen", "split": "spectral", "plane": "stress"}
    density, dissipation = cohesive(u, alpha, **concrete, **law)
    initial_crack(alpha, [[0, 0], [0, 25]], density * ufl.dx(degree=2), dissipation)
    pads = fem.locate_dofs_geometrical(
        alpha.function_space, lambda x: (x[0] > 24.9) | (x[1] > 48.5)
    )
    bcs = [hold(u, 1, t, point(62.5, 0), 0), hold(u, 1, 0.0, point(0, 50), 0)]
    bcs += [hold(u, 0, 0.0, line(0, 0)), fem.dirichletbc(0.0, pads, alpha.function_space)]
    run = rislab.solve(stated(u, alpha, t, density, dissipation, bcs), 0.035, rtol=1e-2)
    assert 2 * 50 * run.probes["force"].max() == pytest.approx(1194, rel=0.1)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_cohesive_layer_ends_short_of_its_tips_but_not_of_its_mouth(unit):
    options = {"model": cohesive, "ell": 0.1 * unit, "strength": 10 / unit**0.5}
    for corners, ends in [
        ([(0, 0.51), (0.6, 0.51)], (0, 0.45)),
        ([(0.2, 0.51), (0.5, 0.51), (0.8, 0.51)], (0.35, 0.65)),
        ([(0.45, 0.51), (0.55, 0.51)], (0.5, 0.5)),
    ]:
        alpha = cracked(rectangle(unit, unit, 32, 32), np.multiply(corners, unit), **options)
        x = broken(alpha)[:, 0] / unit
        assert (x.min(), x.max()) == pytest.approx(ends, abs=1 / 32)
        assert (x.min() < 1e-9) == (ends[0] == 0)


@pytest.mark.long
def test_a_cohesive_polygon_ends_short_of_its_front_alone():
    corners = [(0, 0.45, 0), (0.7, 0.45, 0), (0.7, 0.45, 1), (0, 0.45, 1)]
    x, _, z = broken(cracked(unit_mesh("hexahedron", 10), corners, cohesive, strength=5.0)).T
    assert (x.min(), x.max(), z.min(), z.max()) == pytest.approx((0, 0.4, 0, 1))


@pytest.mark.long
def test_a_crack_may_lie_within_one_coarse_cell():
    cracks = [[[1.2, 1.1], [1.45, 1.1]]]
    with warnings.catch_warnings(action="error", category=UserWarning):
        problem = AdaptiveProblem(
            lambda grid: plate(grid, 2, 0.1, cracks), rectangle(2, 2, 4, 4), 1 / 32
        )
        found = stiffness(problem)
    assert found == pytest.approx(
        stiffness(plate(rectangle(2, 2, 64, 64), 2, 0.1, cracks)), rel=0.01
    )
    assert 0.9 * 3000 < found < 0.99 * 3000


@pytest.mark.parallel
def test_a_crack_within_one_cell_of_a_fixed_mesh_warns():
    with pytest.warns(UserWarning, match="shorter than the cell"):
        alpha = cracked(unit_mesh(n=2), [(0.3, 0.1), (0.4, 0.1)])
    assert len(np.unique(broken(alpha), axis=0)) == 3


@pytest.mark.long
@pytest.mark.parametrize("whole", [True, False], ids=["all dissipations", "its own"])
def test_a_ductile_crack_has_the_profile_of_at1_and_rests(whole):
    grid, corners = rectangle(1, 2, 6, 12), [[0, 1], [0.3, 1]]
    (u, alpha, t), p = fields(grid, 2), plastic_strain(grid)
    density, dissipation = ductile(u, p, alpha, **PMMA, yield_stress=10.0, ell=0.2)
    energy = density * ufl.dx(degree=2)
    initial_crack(alpha, corners, energy, dissipation if whole else dissipation[1])
    np.testing.assert_allclose(alpha.x.array, cracked(grid, corners).x.array, atol=1e-7)
    bcs = [hold(u, 1, t, line(1, 2)), *(hold(u, k, 0.0, line(1, 0)) for k in (0, 1))]
    options = {"equilibrium": [u], "bounds": [None, (0, 1)]}
    assert not rislab.solve(
        FormProblem(energy, [p, alpha], t, dissipation, bcs, **options), 1e-6
    ).jumps


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "profile"),
    [(at1, lambda x: np.maximum(1 - x / 2, 0) ** 2), (at2, lambda x: np.exp(-x))],
)
def test_a_profile_over_hundreds_of_cells_has_its_closed_form(model, profile):
    alpha = cracked(mesh.create_interval(WORLD, 2000, [0, 1]), [0.50025], model, ell=0.03)
    distances = np.maximum(abs(positions(alpha)[0] - 0.50025) - 0.00025, 0)
    assert greatest(abs(alpha.x.array - profile(distances / 0.03))) < 1e-4


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_tip_on_a_node_breaks_no_cell_beyond_it(cell):
    x = broken(cracked(unit_mesh(cell, 10), [(0.3, 0.5), (0.7, 0.5)]))[:, 0]
    assert (x.min(), x.max()) == pytest.approx((0.3, 0.7))


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize(
    "cracks",
    [
        [[(0, 0.5), (0.5, 0.5)], [(1, 0.5), (0.5, 0.5)]],
        [[(0, 0.5), (0.5, 0.5)], [(0.5, 0.2), (0.5, 0.8)], [(0.5, 0.6), (1, 0.6)]],
    ],
    ids=["end to end", "branches"],
)
def test_cohesive_cracks_that_meet_part_the_body(cracks):
    assert stiffness(plate(unit_mesh(n=20), 1, 0.1, cracks, cohesive, strength=20.0)) < 1e-4 * 3000


def test_a_crack_that_the_user_has_wiped_out_does_not_come_back():
    u, alpha, _ = fields(unit_mesh(n=10))
    density, dissipation = at1(u, alpha, **PMMA, ell=0.1)
    for height in (0.25, 0.75):
        alpha.x.array[:] = 0.0
        initial_crack(alpha, [(0, height), (0.5, height)], density * ufl.dx, dissipation)
    assert broken(alpha)[:, 1].min() > 0.6


def crack_warnings(problem, t_end):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = rislab.solve(problem, t_end, rtol=0.05)
    assert run.probes["force"][-1] < 0.05 * run.probes["force"].max()
    return [str(each.message) for each in caught if "too coarse" in str(each.message)]


@pytest.mark.parallel
@pytest.mark.parametrize(("cells", "count"), [(11, 1), (41, 0)])
def test_cells_that_are_too_coarse_for_a_crack_get_one_warning(cells, count):
    problem = bar(at1, lambda t: t, cells=cells, pinned=True, E=1.0, Gc=1.0, ell=0.06)
    said = crack_warnings(problem, 9.0)
    assert len(said) == count
    assert all("1.5 times as wide as ell" in each for each in said)


@pytest.mark.long
def test_a_least_cell_that_is_too_coarse_gets_one_warning_over_all_meshes():
    def notched(grid):
        return plate(grid, 0.5, 0.05, slit=0.25)

    assert len(crack_warnings(AdaptiveProblem(notched, rectangle(4, 0.5, 8, 1), 1 / 16), 0.02)) == 1
