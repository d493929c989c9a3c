"""The paper's example on its 40 × 40 mesh, against the values of an independent prototype."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import double_well
from support import fine_residuals

import rislab


@pytest.fixture(scope="module")
def paper():
    problem, z, t, energy = double_well(40)
    gradient_form, energy_form = fem.form(ufl.derivative(energy, z)), fem.form(energy)
    mass = fem.assemble_vector(fem.form(ufl.TestFunction(z.function_space) * ufl.dx)).array.copy()
    x, y, _ = z.function_space.tabulate_dof_coordinates().T
    inside = x * (1 - x) * y * (1 - y) > 1e-9

    def gradient(time, state):
        t.value, z.x.array[:] = time, state
        return fem.assemble_vector(gradient_form).array * inside

    def value(time, state):
        t.value, z.x.array[:] = time, state
        return fem.assemble_scalar(energy_form)

    @functools.cache
    def run(scheme, tol=None, tau=None, **options):
        z.x.array[:] = 0
        return rislab.solve(
            problem, 1.0, tol, tau=tau, scheme=scheme, keep_states=tol != 1e-6, **options
        )

    return SimpleNamespace(run=run, gradient=gradient, energy=value, mass=mass)


@pytest.mark.long
@pytest.mark.parametrize(
    ("scheme", "tol", "steps", "residual_sum"),
    [
        ("lagged", 1e-4, 1658, 9.3e-2),
        pytest.param("lagged", 1e-5, 5434, 2.7e-2, marks=pytest.mark.slow),
        pytest.param("lagged", 1e-6, 17921, 8.3e-3, marks=pytest.mark.slow),
        ("implicit", 1e-4, 106, 5.8e-3),
        ("implicit", 1e-5, 215, 1.2e-3),
        ("implicit", 1e-6, 447, 2.7e-4),
    ],
)
def test_reference_values(paper, scheme, tol, steps, residual_sum):
    run = paper.run(scheme, tol)
    assert run.steps == pytest.approx(steps, rel=0.05)
    assert run.residual_sum == pytest.approx(residual_sum, rel=0.1)
    assert max(run.I1.max(), run.I2.max()) < tol
    (jump,) = run.jumps
    assert jump.t == pytest.approx(200 ** (-1 / 3), abs=0.4 * np.sqrt(tol))
    assert jump.s_end == pytest.approx(1.01, abs=5e-3)
    assert run.s[-1] == pytest.approx(2.231, abs=4e-3)
    # The lagged state trails by a step, and the implicit one not at all.
    lag = 0.1 * np.sqrt(tol) if scheme == "lagged" else 1e-6
    assert np.sqrt(paper.mass @ run.z[-1] ** 2) == pytest.approx(1.162294, abs=lag)
    assert run.z[-1].min() == pytest.approx(-1.333196, abs=lag)
    assert run.energy[-1] == pytest.approx(-166.21271, abs=lag + 5e-6)
    assert run.dissipated[-1] == pytest.approx(1.104437, abs=lag)


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "tol"), [("implicit", 1e-4), ("lagged", 1e-2)])
def test_residuals_and_energy_balance_under_finer_quadrature(paper, scheme, tol):
    run = paper.run(scheme, tol)
    i1, i2, viscous = fine_residuals(run, paper.gradient, paper.mass, panels=12)
    assert max(i1.max(), i2.max()) < 1.05 * tol
    np.testing.assert_allclose([run.I1[1:], run.I2[1:]], [i1, i2], atol=0.05 * tol)

    # ∂I/∂t = 600 t² ∫ z is a cubic along each step, so Simpson's rule is exact.
    t, mean = run.t, run.z @ paper.mass
    ends, middles = t**2 * mean, (t[1:] + t[:-1]) ** 2 * (mean[1:] + mean[:-1]) / 8
    work = 600 * np.diff(t) @ (ends[1:] + 4 * middles + ends[:-1]) / 6
    balance = run.energy[-1] - run.energy[0] + run.dissipated[-1] + viscous.sum() - work
    assert balance == pytest.approx(run.I2.sum(), rel=0.01)
    assert run.work[-1] == pytest.approx(work, abs=1e-8)


@pytest.mark.parametrize(("scheme", "tol"), [("implicit", 1e-4), ("lagged", 1e-2)])
def test_each_increment_is_stationary_and_descends(paper, scheme, tol):
    run, mass = paper.run(scheme, tol), paper.mass
    for k in range(1, run.steps):
        t, v = run.t[k - (scheme == "lagged")], run.z[k] - run.z[k - 1]
        assert paper.energy(t, run.z[k]) + mass @ abs(v) <= paper.energy(t, run.z[k - 1]) + 1e-10
        friction = -paper.gradient(t, run.z[k]) / mass - run.multiplier[k] * v
        defect = np.where(v == 0, friction - friction.clip(-1, 1), friction - np.sign(v))
        assert np.sqrt(mass @ defect**2) < 1e-6


@pytest.mark.long
def test_adaptive_steps_beat_uniform_ones(paper):
    uniform, adaptive = paper.run("lagged", tau=1e-3), paper.run("lagged", 1e-4)
    assert uniform.steps == pytest.approx(2231, rel=0.01)
    # The summed residual of uniform steps falls as their number grows.
    needed = uniform.steps * uniform.residual_sum / adaptive.residual_sum
    assert adaptive.steps <= 0.65 * needed


@pytest.mark.long
def test_work_counts(paper):
    implicit, lagged = paper.run("implicit", 1e-5, stability=False), paper.run("lagged", 1e-4)
    assert implicit.steps <= paper.run("lagged", 1e-5).steps / 20
    caps = {"newton_iterations": (2.2, 1.0), "gradients": (5.5, 3.6), "hessians": (0.5, 0.12)}
    caps |= {"factorisations": (0.35, 0.04), "reductions": (27, 16)}
    for name, (of_implicit, of_lagged) in caps.items():
        assert implicit.counters[name] <= of_implicit * implicit.steps, name
        assert lagged.counters[name] <= of_lagged * lagged.steps, name


def test_the_stability_check_costs_one_hessian_and_one_factor_a_step(paper):
    run = paper.run("implicit", 1e-5)
    caps = {"hessians": 1.2, "factorisations": 1.1, "curvature_iterations": 4}
    for name, cap in (caps | {"newton_iterations": 1.5, "gradients": 5}).items():
        assert run.counters[name] <= cap * run.steps, name


def test_newton_iterations_do_not_grow_with_the_mesh():
    counts = [rislab.solve(double_well(n)[0], 1.0, 1e-2).counters for n in (20, 80)]
    coarse, fine = (each["newton_iterations"] / each["increments"] for each in counts)
    assert fine <= 1.3 * coarse
