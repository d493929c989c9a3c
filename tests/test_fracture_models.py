"""Splits, plane stress, the cohesive model and initial cracks, against closed forms."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import bar, greatest, integral, on_side, positions, state_and_time, unit_mesh
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

import rislab
from rislab.fem import FormProblem, reaction
from rislab.fracture import at1, at2, cohesive, initial_crack

E, NU, DAMAGE = 7.0, 0.3, 0.6
LAME, SHEAR = E * NU / (1 + NU) / (1 - 2 * NU), E / (2 * (1 + NU))
G = (1 - DAMAGE) ** 2


def by_eigenvalues(strain, split, gamma=0.0):
    """The energy and the stress of a 3 × 3 strain."""
    values, axes = np.linalg.eigh(strain)
    trace = values.sum()
    if split == "spectral":
        stresses = LAME * trace * (G if trace > 0 else 1)
        stresses += 2 * SHEAR * values * np.where(values > 0, G, 1)
    else:
        kept = 1 + gamma * (1 - G) if split and trace < 0 else G
        stresses = (LAME + 2 * SHEAR / 3) * kept * trace + 2 * SHEAR * G * (values - trace / 3)
    return stresses @ values / 2, axes * stresses @ axes.T


class Uniform:
    """A unit body under a uniform strain."""

    def __init__(self, axes, **options):
        alpha, _ = state_and_time(unit_mesh("triangle" if axes == 2 else "tetrahedron", 1))
        alpha.x.array[:] = DAMAGE
        space = fem.functionspace(alpha.function_space.mesh, ("Lagrange", 1, (axes,)))
        self.u, self.points = fem.Function(space), space.tabulate_dof_coordinates()[:, :axes]
        density, _ = at1(self.u, alpha, E=E, nu=NU, Gc=1.0, ell=1.0, residual=0.0, **options)
        energy = density * ufl.dx(degree=1)
        gradient = ufl.derivative(energy, self.u)
        self.forms = fem.form([energy, gradient, ufl.derivative(gradient, self.u)])

    def at(self, strain):
        """The energy, the stress, and the Hessian in the nodal displacements."""
        self.u.x.array[:] = (self.points @ strain).ravel()
        forces = fem.assemble_vector(self.forms[1]).array.reshape(self.points.shape)
        hessian = fem.assemble_matrix(self.forms[2]).to_dense()
        return fem.assemble_scalar(self.forms[0]), forces.T @ self.points, hessian


def strains(axes):
    """Seeded ones, and all that have zero, equal or nearly equal eigenvalues, in any size."""
    random = np.random.default_rng(0)
    spectra = [*random.normal(size=(40, axes)), *np.indices((3,) * axes).reshape(axes, -1).T - 1]
    for spectrum in spectra:
        for gap in (0, 1e-12, 1e-8, 1e-5, 1e-2, 5e-2):
            turn = Rotation.from_rotvec(random.normal(size=3) * [axes - 2, axes - 2, 1]).as_matrix()
            frame = turn[:axes, :axes] if gap else np.eye(axes)
            size = 10.0 ** random.integers(-20, 5)
            yield frame * (spectrum + gap * random.normal(size=axes)) @ frame.T * size


SPLITS = [{"split": "spectral"}, {"split": "star-convex", "gamma": 2.0}, {"split": True}]


@pytest.mark.long
@pytest.mark.parametrize("axes", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("options", SPLITS[:2], ids=str)
def test_splits_are_exact_and_their_derivatives_bounded(axes, options):
    body = Uniform(axes, **options)
    stiffest = np.linalg.eigvalsh(Uniform(axes).at(np.zeros((axes, axes)))[2])[-1] / G
    for strain in strains(axes):
        energy, stress, hessian = body.at(strain)
        exact_energy, exact_stress = by_eigenvalues(np.pad(strain, (0, 3 - axes)), **options)
        size = abs(strain).max()
        assert abs(energy - exact_energy) <= 1e-11 * E * size**2
        assert abs(stress - exact_stress[:axes, :axes]).max() <= 1e-6 * E * size
        curvatures = np.linalg.eigvalsh(hessian) / stiffest
        assert -1e-2 < curvatures[0] < curvatures[-1] < 1.02 + options.get("gamma", 0)


@pytest.mark.parametrize("options", [*SPLITS, {"split": False}], ids=str)
def test_plane_stress_leaves_the_thickness_free(options):
    body = Uniform(2, plane="stress", **options)
    for strain in np.random.default_rng(1).normal(size=(30, 2, 2)):
        strain = (strain + strain.T) / 2
        least = minimize_scalar(
            lambda e, s=strain: by_eigenvalues(np.pad(s, (0, 1)) + np.diag([0, 0, e]), **options)[0]
        )
        assert body.at(strain)[0] == pytest.approx(least.fun, rel=1e-10)


def test_an_own_degradation_sets_the_strength():
    """Damage starts where `−g'(0) ψ` reaches `3 Gc / 8ℓ`."""
    material = {"E": 2.0, "Gc": 1.0, "ell": 2.0, "degradation": lambda alpha: (1 - alpha) ** 3}
    run = rislab.solve(bar(at1, lambda t: t, cells=4, **material), 0.5)
    assert run.probes["force"].max() == pytest.approx(math.sqrt(2 * 2 * (3 / 16) / 3), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("ell", [0.005, 0.01])
@pytest.mark.long
def test_a_cohesive_rod_softens_linearly_whatever_the_length_scale(ell):
    modulus, toughness, strength, length = 30e9, 120.0, 3e6, 0.1
    material = {"E": modulus, "Gc": toughness, "ell": ell, "strength": strength}
    problem = bar(cohesive, lambda t: t, length=length, cells=400, pinned=True, **material)
    widest = 2 * toughness / strength
    run = rislab.solve(problem, 0.6 * widest)
    stress = run.probes["force"]
    assert stress.max() == pytest.approx(strength, rel=2e-3)
    opening = run.t - stress * length / modulus
    late = opening > 0.1 * widest
    assert late.sum() > 2
    np.testing.assert_allclose(stress[late], strength * (1 - opening[late] / widest), rtol=0.02)


def pulled_block(cell, cells, model, crack=None, **options):
    """A unit square or cube on rollers, pulled along y."""
    alpha, t = state_and_time(unit_mesh(cell, cells))
    axes = alpha.function_space.mesh.topology.dim
    space = fem.functionspace(alpha.function_space.mesh, ("Lagrange", 1, (axes,)))
    u = fem.Function(space)
    sides = [(1, 1, t), *((axis, 0, 0.0) for axis in range(axes))]
    bcs = [fem.dirichletbc(v, on_side(space.sub(i), i, at), space.sub(i)) for i, at, v in sides]
    density, dissipation = model(u, alpha, **{"E": E, "nu": NU, "Gc": 1.0, **options})
    energy = density * ufl.dx(degree=2)
    if crack is not None:
        initial_crack(alpha, crack, energy, dissipation)
    probes = {"force": reaction(energy, u, bcs[0])}
    problem = FormProblem(
        energy, alpha, t, dissipation, bcs, equilibrium=[u], bounds=(0, 1), probes=probes
    )
    return problem, alpha, (density + dissipation.up * alpha) * ufl.dx


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "options"),
    [("tetrahedron", SPLITS[0]), ("triangle", {**SPLITS[0], "plane": "stress"})],
)
def test_the_cohesive_strength_holds_under_a_split(cell, options):
    problem, *_ = pulled_block(cell, 1, cohesive, ell=1.0, strength=1.0, **options)
    run = rislab.solve(problem, 1.2 / E)
    assert run.probes["force"][run.dissipated == 0].max() == pytest.approx(1.0, rel=1e-3)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "options", "share"),
    [(at1, {}, 3 / 8), (at2, {}, 1 / 2), (cohesive, {"strength": 1.0}, 1 / math.pi)],
)
def test_an_initial_crack_has_its_energy_and_rests(model, options, share):
    """One layer of cells is broken whole, which adds `share · h / ℓ` to the toughness."""
    cells, ell = 48, 0.1
    crack = [(0, 0.5), (0.3, 0.5), (1, 0.5)]
    problem, _, surface = pulled_block("quadrilateral", cells, model, crack, ell=ell, **options)
    assert integral(surface) == pytest.approx(1 + share / cells / ell, rel=3e-3)
    run = rislab.solve(problem, 0.01)
    assert run.t[1] > 0
    assert not run.jumps
    assert run.probes["force"][-1] < 1e-4 * E * 0.01


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "crack"),
    [
        ("triangle", [(-1, 0.1), (0.5, 0.6), (1, 0.45)]),
        ("tetrahedron", [(0, 0.3, 0), (1, 0.4, 0), (1, 0.7, 1), (0, 0.6, 1)]),
        ("hexahedron", [[(-1, 0.5, -1), (4, 0.5, -1), (-1, 0.5, 4)]]),
    ],
)
def test_an_initial_crack_across_any_cells_parts_the_body(cell, crack):
    problem, alpha, _ = pulled_block(cell, 8, at1, crack, ell=0.1)
    assert greatest(alpha.x.array[positions(alpha)[1] > 0.99]) < 0.1
    run = rislab.solve(problem, 0.01)
    assert not run.jumps
    assert run.probes["force"][-1] < 1e-4 * E * 0.01


def test_an_initial_crack_ends_within_a_cell_of_its_tip():
    _, alpha, _ = pulled_block("triangle", 20, at2, [(0.21, 0.33), (0.62, 0.52)], ell=0.1)
    x = alpha.function_space.tabulate_dof_coordinates()[alpha.x.array == 1, 0]
    assert (x.min(), x.max()) == pytest.approx((0.21, 0.62), abs=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "crack", "options", "message"),
    [
        ("triangle", None, {"split": "miehe"}, "spectral"),
        ("triangle", None, {"gamma": 1.0}, "belongs to"),
        ("triangle", None, {"split": "star-convex", "gamma": -2}, "-1 or more"),
        ("triangle", None, {"plane": "axial"}, "stress"),
        ("tetrahedron", None, {"plane": "stress"}, "two dimensions"),
        ("triangle", None, {"degradation": 0.5}, "falls from 1"),
        ("triangle", None, {"degradation": lambda alpha: alpha**2}, "falls from 1"),
        ("triangle", [(0, 5), (1, 5)], {}, "does not meet"),
        ("triangle", [(0, 0.5)], {}, "2 or more"),
        ("triangle", [(0, 0.5), (0, 0.5)], {}, "distinct"),
        ("triangle", "notch", {}, "not usable"),
        ("tetrahedron", [(0, 0, 0), (1, 0, 0)], {}, "3 or more"),
        ("tetrahedron", [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0.5, 0.1, 0)], {}, "not convex"),
    ],
)
def test_bad_models_are_refused(cell, crack, options, message):
    with pytest.raises(rislab.InputError, match=message):
        pulled_block(cell, 2, at1, crack, ell=0.5, **options)
