"""Damage and fracture."""

import functools

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import greatest, state_and_time, unit_mesh
from support import RISLAB, ROOT, SCHEMES, execute

import rislab
from rislab.examples import damage_bar, notched_tension
from rislab.fem import FormProblem, reaction
from rislab.fracture import at1, at2

E, NU, GC, ELL = 10.0, 0.3, 1.0, 2.0
BULK, SHEAR = E / (3 * (1 - 2 * NU)), E / (2 * (1 + NU))
COARSE = ROOT / "meshes" / "notched_coarse.msh"


def assert_irreversible(run):
    assert greatest(-np.diff(run.z, axis=0)) <= 0
    assert greatest(run.z) <= 1


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_bar_is_elastic_and_then_breaks_in_one_jump(scheme):
    run = rislab.solve(damage_bar.problem(), **damage_bar.settings, scheme=scheme, keep_states=True)
    (jump,) = run.jumps
    last_elastic = run.t[run.dissipated == 0][-1]
    assert (last_elastic, jump.t) == pytest.approx((0.19365, 0.19365), rel=0.005)
    assert 1.02 < run.energy[-1] + run.dissipated[-1] < 1.05
    elastic = run.dissipated == 0
    np.testing.assert_allclose(run.probes["force"][elastic], 100.0001 * run.t[elastic], rtol=1e-7)
    assert run.probes["force"][-1] < 1e-3 * run.probes["force"].max()
    assert_irreversible(run)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "split", "cell"),
    [
        (at1, False, "triangle"),
        (at1, True, "quadrilateral"),
        (at2, False, "tetrahedron"),
        (at2, True, "triangle"),
    ],
)
def test_homogeneous_response_with_unloading_and_reloading(model, split, cell):
    """Uniaxial strain in a body that is too small beside ℓ for the damage to localise."""
    strain = rislab.LoadHistory([0, 1, 2, 3, 4], [0, 0.15, 0.02, 0.2, -0.45])
    alpha, t = state_and_time(unit_mesh(cell, 2))
    domain = alpha.function_space.mesh
    axes = domain.topology.dim
    space = fem.functionspace(domain, ("Lagrange", 1, (axes,)))
    u, pull = fem.Function(space), fem.Constant(domain, 0.0)

    def roller(axis, place, value):
        facets = dolfinx.mesh.locate_entities_boundary(domain, axes - 1, lambda x: x[axis] == place)
        dofs = fem.locate_dofs_topological(space.sub(axis), axes - 1, facets)
        return fem.dirichletbc(value, dofs, space.sub(axis))

    bcs = [roller(0, 1, pull), roller(0, 0, 0.0)]
    bcs += [roller(axis, place, 0.0) for axis in range(1, axes) for place in (0, 1)]
    density, dissipation = model(u, alpha, E=E, nu=NU, Gc=GC, ell=ELL, split=split, residual=0.0)
    energy = density * ufl.dx
    problem = FormProblem(
        energy,
        alpha,
        t,
        dissipation,
        bcs,
        equilibrium=[u],
        loads={pull: strain},
        bounds=(0, 1),
        probes={"stress": reaction(energy, u, bcs[0])},
    )
    run = rislab.solve(problem, 4.0, 1e-5, keep_states=True, load_spacing=0.2)

    e = np.interp(run.t, strain.corners, strain.values)
    spared = BULK * (split & (e < 0))
    degraded = BULK + 4 * SHEAR / 3 - spared
    drive = np.maximum.accumulate(degraded * e**2)
    if model is at1:
        exact = 1 - 3 * GC / (8 * ELL) / np.maximum(drive, 3 * GC / (8 * ELL))
    else:
        exact = drive / (drive + GC / ELL)
    assert exact[-1] > exact[run.t == 3] > exact[run.t == 2] == exact[run.t == 1] > 0
    stable = run.multiplier == 0  # elsewhere the ball has held the damage back for a step
    assert stable.mean() > 0.8
    assert greatest(abs(run.z - exact[:, None])[stable]) < 1e-6
    stress = ((1 - exact) ** 2 * degraded + spared) * e
    np.testing.assert_allclose(run.probes["stress"][stable], stress[stable], atol=1e-6)
    assert_irreversible(run)


@functools.cache
def coarse_specimen():
    problem = notched_tension.problem(COARSE)
    return rislab.solve(problem, **notched_tension.settings, keep_states=True)


def test_the_coarse_specimen_breaks_through():
    run = coarse_specimen()
    force, displacement = run.probes["force"], run.probes["displacement"]
    # Cells as large as ℓ make the specimen about a tenth too strong.
    assert 0.70 < force.max() < 0.70 * 1.12
    assert 0.0056 < displacement[force.argmax()] < 0.0056 * 1.12
    assert force[-1] < 0.01 * force.max()
    assert len(run.jumps) == 1
    assert_irreversible(run)
    assert run.steps <= 75
    assert run.counters["newton_iterations"] <= 450


@pytest.mark.exclusive
def test_two_ranks_find_the_same_crack(tmp_path):
    execute(*RISLAB, "run", "notched-tension", "--mesh", COARSE, "--out", tmp_path, ranks=2)
    one, two = coarse_specimen(), rislab.load(tmp_path)
    assert two.jumps[0].t == pytest.approx(one.jumps[0].t, rel=1e-3)
    assert two.probes["force"].max() == pytest.approx(one.probes["force"].max(), rel=1e-3)
    assert two.energy[-1] == pytest.approx(one.energy[-1], rel=1e-3)
    assert (tmp_path / "force_displacement.png").exists()

    pyvista = pytest.importorskip("pyvista")
    reader = pyvista.get_reader(tmp_path / "fields.pvd")
    reader.set_active_time_value(reader.time_values[-1])
    grid = reader.read()[0]
    x, y, _ = grid.points.T
    np.testing.assert_allclose(grid["u"][y == 1] - [0, 0.007, 0], 0, atol=1e-15)
    assert grid["z"][(x > 0.5) & (y == 0.5)].min() > 0.9


@pytest.mark.long
def test_the_specimen_peaks_as_published():
    """Up to the start of the jump; benchmarks/notched.py follows it to the end."""
    peak = (0.0, 0.0)
    for step in rislab.iterate(notched_tension.problem(), **notched_tension.settings):
        peak = max(peak, (step.probes["force"], step.probes["displacement"]))
        if step.regime == "jump":
            break
    assert peak == pytest.approx((0.70, 0.0056), rel=0.05)
