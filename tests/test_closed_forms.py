"""Problems in R^n whose curves are known."""

import subprocess
import sys

import numpy as np
import pytest
from support import SCHEMES, assert_same_curve, order, spring

import rislab
from rislab.examples import scalar


def scalar_error(solution):
    exact = scalar.EXACT
    s = np.union1d(solution.s, exact["s"])
    s = s[s <= min(solution.s[-1], 16)]
    in_t = np.interp(s, solution.s, solution.t) - np.interp(s, exact["s"], exact["t"])
    in_z = np.interp(s, solution.s, solution.z[:, 0]) - np.interp(s, exact["s"], exact["z"])
    return max(abs(in_t).max(), abs(in_z).max())


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_scalar_example_converges_with_one_jump(scheme):
    tols = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
    runs = [rislab.solve(scalar.problem(), 5.0, tol, scheme=scheme) for tol in tols]
    for tol, run in zip(tols, runs, strict=True):
        # The jump is late by δ, at a cost of I1 = δ²/2.
        assert scalar_error(run) <= np.sqrt(2 * tol)
        assert run.t[-1] == 5.0
        (jump,) = run.jumps
        assert jump.s_end - jump.s_start == pytest.approx(8, abs=8 * np.sqrt(tol))
        np.testing.assert_allclose(np.diff(run.t) + abs(np.diff(run.z[:, 0])), run.tau[1:], 1e-8)
    errors = list(map(scalar_error, runs))
    if scheme == "lagged":
        assert order(tols, errors) == pytest.approx(0.5, abs=0.1)
    else:  # the jump is located, however loose tol is
        assert max(errors) <= 1e-4 * 5.0


@pytest.mark.parametrize(
    ("scheme", "tol", "most_steps", "residual_sum"),
    [("lagged", 1e-4, 500, 2e-2), ("implicit", 1e-4, 25, 1e-4), ("implicit", 1e-6, 30, 1e-6)],
)
def test_scalar_work(scheme, tol, most_steps, residual_sum):
    run = rislab.solve(scalar.problem(), 5.0, tol, scheme=scheme)
    assert run.steps <= most_steps
    assert run.residual_sum <= residual_sum
    assert run.counters["newton_iterations"] <= run.steps


@pytest.mark.slow
def test_adaptive_steps_beat_uniform_ones_on_the_scalar_example():
    def steps_at_equal_error(runs):
        errors = np.log([scalar_error(run) for run in runs])
        return np.exp(
            np.polyval(np.polyfit(errors, np.log([r.steps for r in runs]), 1), np.log(1e-2))
        )

    problem = scalar.problem()
    adaptive = [rislab.solve(problem, 5.0, 10.0**-k, scheme="lagged") for k in range(2, 7)]
    uniform = [rislab.solve(problem, 5.0, tau=0.1 / 2**k, scheme="lagged") for k in range(6)]
    assert steps_at_equal_error(adaptive) <= 0.4 * steps_at_equal_error(uniform)


def local_minimiser():
    def load(t):
        return 1.5 - (t - 1.5) ** 2 / 2

    return rislab.ArrayProblem(
        lambda t, z: 2 * abs(z) ** 3 - 2 * z**2 + 1 - load(t) * z,
        lambda t, z: 6 * z * abs(z) - 4 * z - load(t),
        lambda t, z: 12 * abs(z) - 4,
        [-2 / 3],
        rislab.L1(1.0),
    )


def local_minimiser_error(run):
    t = np.linspace(0, 3, 6001)
    exact = -1 / 3 - np.sqrt(1 + 3 * (np.clip(t, 0.5, 1.5) - 1.5) ** 2) / 6
    return abs(np.interp(t, run.t, run.z[:, 0]) - exact).max()


@pytest.mark.parametrize(("scheme", "rate"), [("lagged", 1), ("implicit", 2)])
def test_stays_in_a_local_minimum_at_the_expected_rate(scheme, rate):
    taus = 0.1 / 2 ** np.arange(5)
    runs = [rislab.solve(local_minimiser(), 3.0, tau=tau, scheme=scheme) for tau in taus]
    assert not any(run.jumps for run in runs)
    assert order(taus, list(map(local_minimiser_error, runs))) == pytest.approx(rate, abs=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_adaptive_steps_stay_in_the_local_minimum(scheme):
    run = rislab.solve(local_minimiser(), 3.0, 1e-6, scheme=scheme)
    assert not run.jumps
    assert local_minimiser_error(run) < 2e-3


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_the_unit_of_energy_does_not_matter(scheme, factor):
    functions = (scalar.energy, scalar.gradient, scalar.hessian)
    scaled = [lambda t, z, f=f: factor * f(t, z) for f in functions]
    problem = rislab.ArrayProblem(*scaled, [-2.0], rislab.L1(factor))
    assert_same_curve(
        rislab.solve(scalar.problem(), 5.0, 1e-3, scheme=scheme),
        rislab.solve(problem, 5.0, 1e-3 * factor, scheme=scheme),
        energy_scale=factor,
    )


def test_implicit_finishes_a_jump_at_the_end_time():
    run = rislab.solve(scalar.problem(), 2.00001, 1e-4)
    assert run.t[-1] == 2.00001
    assert run.regime[-1] == "jump"
    assert run.z[-1, 0] == pytest.approx(6.00001)


def test_uniform_implicit_steps_fix_time_in_slip_and_length_in_jumps():
    run = rislab.solve(scalar.problem(), 5.0, tau=0.125)
    jumping = run.regime[1:] == "jump"
    np.testing.assert_allclose(np.diff(run.t)[~jumping], 0.125)
    np.testing.assert_allclose(run.tau[1:][jumping][:-1], 0.125)
    assert not np.diff(run.t)[jumping].any()


def test_a_jump_that_begins_within_a_uniform_time_step_is_labelled():
    """After the first step into it, the driving force only falls."""
    (jump,) = rislab.solve(scalar.problem(), 5.0, tau=4.5).jumps
    assert jump.t == 4.5


@pytest.mark.parametrize("steps", [{"tau": 0.05}, {"tol": 1e-6}])
def test_a_fast_slip_is_no_jump(steps):
    run = rislab.solve(spring(lambda t: 2 * t, stiffness=0.1), 1.0, **steps)
    assert not run.jumps
    assert run.z[-1, 0] == pytest.approx(10)
    assert run.steps < 45


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_unstable_initial_state_jumps_at_once(scheme):
    run = rislab.solve(spring(lambda t: 0.0, z0=4.0), 1.0, 1e-6, scheme=scheme)
    assert [jump[:2] for jump in run.jumps] == [(0.0, 0.0)]
    assert run.z[-1, 0] == pytest.approx(1.0)
    assert run.viscous[-1] == pytest.approx(4.5, abs=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_load_is_evaluated_beyond_the_end_time(scheme, tmp_path):
    times = []
    problem = spring(lambda t: times.append(t) or 2 * t)
    rislab.solve(problem, 0.77, 1e-3, scheme=scheme, out=tmp_path, plots=False)
    assert (min(times), max(times)) == (0.0, 0.77)


def test_arrays_need_no_mpi():
    code = (
        "import sys, rislab, rislab.examples.scalar as s; rislab.solve(s.problem(), 5.0, 1e-3);"
        "sys.exit(bool({'mpi4py', 'petsc4py', 'dolfinx'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
