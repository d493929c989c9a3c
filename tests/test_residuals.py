"""The quadrature, and invariants of each step on random non-convex problems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SCHEMES, fine_residuals, spring

import rislab
from rislab.examples import scalar


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("centre", [3.137, 7.77, 9.5])
def test_a_long_stick_does_not_step_over_a_pulse(scheme, centre):
    problem = spring(lambda t: 3 * np.exp(-(((t - centre) / 0.02) ** 2)))
    run = rislab.solve(problem, 10.0, 1e-4, scheme=scheme)
    # Two steps may each miss a cap of area tol, which makes a height of 0.055.
    assert run.z.max() == pytest.approx(2, abs=0.055)
    assert run.z[-1, 0] == pytest.approx(1, abs=0.02)


@pytest.mark.long
def test_load_spacing_finds_a_narrower_pulse():
    problem = spring(lambda t: 3 * max(0, 1 - abs(t - 7.7713) / 1e-3))
    run = rislab.solve(problem, 10.0, 1e-6, load_spacing=9e-4)
    assert run.z.max() == pytest.approx(2, abs=np.sqrt(2 * 1e-6 * 3000))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("centre", [5.03, 7.9, 11.37])
def test_a_long_jump_does_not_step_over_a_narrow_barrier(scheme, centre):
    """The barrier is a smooth step up of the energy, and so leaves a trace between any nodes."""

    def rise(z):
        return np.tanh((z - centre) / 0.003)

    problem = rislab.ArrayProblem(
        lambda t, z: (z - 20) ** 2 / 2 + rise(z),
        lambda t, z: z - 20 + (1 - rise(z) ** 2) / 0.003,
        lambda t, z: 1 - 2 * rise(z) * (1 - rise(z) ** 2) / 0.003**2,
        [0.0],
        rislab.L1(1.0),
    )
    assert rislab.solve(problem, 1.0, 1e-4, scheme=scheme).z[-1, 0] == pytest.approx(
        centre, abs=0.01
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_scalar_residuals_and_energy_balance(scheme):
    run = rislab.solve(scalar.problem(), 5.0, 1e-3, scheme=scheme)
    i1, i2, viscous = fine_residuals(run, scalar.gradient, np.ones(1))
    assert max(i1.max(), i2.max()) < 1.05e-3
    work = -np.trapezoid(run.z[:, 0], run.t)
    balance = run.energy[-1] - run.energy[0] + run.dissipated[-1] + viscous.sum() - work
    assert balance == pytest.approx(run.I2.sum(), abs=2e-4)
    assert run.work[-1] == pytest.approx(work, abs=1e-4)


@pytest.mark.long
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(1, 5),
    scheme=st.sampled_from(SCHEMES),
    tol=st.sampled_from([1e-1, 1e-2]),
)
def test_each_step_of_a_random_problem_keeps_its_promises(seed, size, scheme, tol):
    random = np.random.default_rng(seed)
    coupling, load = random.normal(size=(size, size)), 4 * random.normal(size=size)
    coupling, mass = coupling + coupling.T, random.uniform(0.5, 2, size)

    def energy(t, z):
        return np.sum(z**4) / 4 + z @ coupling @ z / 2 - np.sin(2 * t) * load @ z

    def gradient(t, z):
        return z**3 + coupling @ z - np.sin(2 * t) * load

    def hessian(t, z):
        return np.diag(3 * z**2) + coupling

    z0 = random.normal(size=size)
    problem = rislab.ArrayProblem(energy, gradient, hessian, z0, rislab.L1(mass), metric=mass)
    run = rislab.solve(problem, 3.0, tol, scheme=scheme)

    moves = np.diff(run.z, axis=0)
    assert run.t[-1] == 3.0
    assert np.all(np.diff(run.t) >= 0)
    np.testing.assert_allclose(np.diff(run.t) + np.sqrt(moves**2 @ mass), np.diff(run.s), atol=1e-9)
    assert fine_residuals(run, gradient, mass, panels=20)[:2].max() < 1.05 * tol
    times = run.t[:-1] if scheme == "lagged" else run.t[1:]
    last = run.steps - (scheme == "lagged")  # the last lagged step is cut short
    for t, z, v, multiplier in zip(times[:last], run.z, moves, run.multiplier[1:], strict=False):
        assert energy(t, z + v) + mass @ abs(v) <= energy(t, z) + 1e-11
        friction = -(gradient(t, z + v) + multiplier * mass * v) / mass
        np.testing.assert_allclose(friction[v != 0], np.sign(v[v != 0]), atol=1e-5)
        assert np.all(abs(friction) <= 1 + 1e-5)
