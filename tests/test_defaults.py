"""With only t_end given: accuracy in any units, events, and the curve between the steps."""

import functools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import WORLD, bar, double_well, greatest, spring_field, state_and_time, unit_mesh
from support import RISLAB, execute, play, spring, summary
from test_closed_forms import local_minimiser
from test_form_models import membrane
from ufl import dx

import rislab
from rislab.examples import scalar
from rislab.fem import FormProblem
from rislab.fracture import at1, at2

parallel = pytest.mark.parallel
UNITS = [{"time": 1e-5}, {"length": 1e3}, {"stress": 1e9}, {"time": 1e9, "length": 1e-6}]


def scalar_example(time=1.0, length=1.0, stress=1.0):
    """The paper's, with its state a length. The right values are the jump's time and R's total."""
    energy = stress * length**3
    problem = rislab.ArrayProblem(
        lambda t, z: energy * scalar.energy(t / time, z / length),
        lambda t, z: energy / length * scalar.gradient(t / time, z / length),
        lambda t, z: energy / length**2 * scalar.hessian(t / time, z / length),
        [-2 * length],
        rislab.L1(energy / length),
    )
    return problem, 5 * time, lambda run: (run.jumps[0].t / time, run.dissipated[-1] / energy)


def damage_bar(model, time=1.0, length=1.0, stress=1.0):
    if model is at1:
        end, options = 0.3, {"E": 100 * stress, "Gc": stress * length, "ell": 0.1 * length}
    else:
        end, options = 4.0, {"E": stress, "Gc": 0.4 / 3 * stress * length, "ell": 0.05 * length}
    problem = bar(
        model, lambda t: length * t / time, length=length, cells=200, pinned=model is at1, **options
    )

    def figures(run):
        crack = (run.dissipated[-1] + run.energy[-1]) / (stress * length)
        return run.jumps[0].t / time, run.probes["force"].max() / stress, crack

    return problem, end * time, figures


CASES = {
    "scalar": scalar_example,
    "at1": functools.partial(damage_bar, at1),
    "at2": functools.partial(damage_bar, at2),
}


@functools.cache
def outcome(case, rtol=None, **units):
    problem, t_end, figures = CASES[case](**units)
    run = rislab.solve(problem, t_end, rtol=rtol)
    return np.array(figures(run)), run.steps


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "exact"),
    [
        ("scalar", (2, 11)),
        ("at1", (math.sqrt(3 / 80), math.sqrt(375), None)),
        ("at2", (None, 9 / 16 * math.sqrt(8 / 9), None)),
    ],
)
def test_the_error_is_small_and_falls_with_rtol(case, exact):
    """Where there is no closed form, a much finer run stands for it."""
    finest = outcome(case, 1e-5)[0]
    right = np.array([each or fine for each, fine in zip(exact, finest, strict=True)])
    coarse, default, fine = (abs(outcome(case, r)[0] / right - 1).max() for r in (1e-2, None, 1e-4))
    assert fine < default < coarse
    assert default < 0.005


@pytest.mark.parametrize("units", UNITS, ids=lambda units: "-".join(units))
@pytest.mark.parametrize("case", CASES)
def test_units_do_not_matter(case, units):
    (plain, plain_steps), (scaled, steps) = outcome(case), outcome(case, **units)
    np.testing.assert_allclose(scaled, plain, rtol=1e-3)
    assert steps == pytest.approx(plain_steps, rel=0.2)


def test_the_other_closed_forms():
    run = rislab.solve(local_minimiser(), 3.0)
    assert (run.jumps, run.dissipated[-1]) == ([], pytest.approx(1 / 6, rel=0.005))
    assert run.t[run.dissipated == 0][-1] == pytest.approx(0.5, abs=2e-4)

    run = rislab.solve(membrane(32)[0], 3.0)
    assert (run.jumps, run.dissipated[-1]) == ([], pytest.approx(1 / (36 * np.pi), rel=0.005))

    run = rislab.solve(double_well(40)[0], 1.0)
    (jump,) = run.jumps
    assert (jump.t, run.dissipated[-1]) == pytest.approx((200 ** (-1 / 3), 1.104437), rel=3e-4)
    assert run.steps <= 120


def test_many_cycles():
    run = rislab.solve(spring(lambda t: 3 * math.sin(t)), 20 * math.pi)
    assert run.dissipated[-1] == pytest.approx(79, rel=0.002)
    assert run.steps <= 80 * 10


@pytest.mark.parametrize("overshoot", [1.0, 30.0, 1000.0])
def test_t_end_may_lie_far_beyond_the_failure(overshoot):
    problem, t_end, figures = damage_bar(at1)
    run = rislab.solve(problem, overshoot * t_end, stop=lambda step: step.regime == "jump")
    assert figures(run)[:2] == pytest.approx((math.sqrt(3 / 80), math.sqrt(375)), rel=1e-3)


@pytest.mark.parametrize("t_end", [1e-5, 1.0, 1e7])
def test_tol_locates_events_in_any_unit_of_time(t_end):
    """I1 is far below tol in the smallest unit, whatever a step does."""
    pulse = spring(lambda t: 3 * math.exp(-(((t / t_end - 0.7) / 0.01) ** 2)))
    run = rislab.solve(pulse, t_end, 1e-2)
    first = np.argmax(run.regime == "slip")
    onset = 0.7 - 0.01 * math.sqrt(math.log(3))
    np.testing.assert_allclose(run.t[first - 1 : first + 1] / t_end, onset, atol=2e-4)
    assert (run.jumps, run.z.max()) == ([], pytest.approx(2, rel=0.02))

    problem, end, figures = scalar_example(time=t_end)
    assert figures(rislab.solve(problem, end, 1e-2))[0] == pytest.approx(2, abs=5e-4)


def test_each_onset_of_a_cycle_is_located():
    history = rislab.LoadHistory([0, 1, 3, 5], [0, 4, -4, 4])
    run = rislab.solve(spring(history, corners=history.corners), 5.0)
    onsets = run.t[:-1][(run.regime[:-1] == "stick") & (run.regime[1:] == "slip")]
    np.testing.assert_allclose(onsets, [0.25, 1.5, 3.5], rtol=3e-4)


@pytest.mark.parametrize("steps", [{}, {"tol": 1e-4}])
@pytest.mark.parametrize("rate", [0.0, 4.0])
def test_a_step_in_the_load_is_a_jump(rate, steps):
    run = rislab.solve(spring(lambda t: rate * t + 5 * (t > 0.618)), 1.0, **steps)
    assert [jump.t for jump in run.jumps] == pytest.approx([0.618], abs=1e-4)
    assert run.z[-1, 0] == pytest.approx(4 + rate)


@pytest.mark.parametrize("steps", [{}, {"tol": 1e-2}])
def test_probes_interpolate_during_a_long_stick_and_through_slips(steps):
    def load(t):
        return (0.9 + 2 * (t > 6 * math.pi)) * math.sin(t)

    problem = spring(load, probes={"load": lambda t, z: load(t), "square": lambda t, z: z**2})
    run = rislab.solve(problem, 25.0, **steps)
    times = np.linspace(0, 25, 2001)
    loads = np.array(list(map(load, times)))
    z = play(loads, 1.0, 1.0)
    samples = [run.at(t=t) for t in times]
    for found, exact, share in [
        ([each.probes["load"] for each in samples], loads, 0.01),
        ([each.probes["square"] for each in samples], z**2, 0.015),
        ([each.energy for each in samples], z**2 / 2 - loads * z, 0.01),
    ]:
        assert abs(found - exact).max() < share * np.ptp(exact)


@parallel
@pytest.mark.parametrize("steps", [{}, {"tol": 4e-3}])
def test_a_crack_that_closes_draws_no_loop(steps):
    history = rislab.LoadHistory([0, 4, 7, 10], [0, 0.3, -0.1, 0.1])
    problem = bar(at1, history, pinned=True, E=100.0, Gc=1.0, ell=0.1, split=True)
    run = rislab.solve(problem, 10.0, **steps)
    times = np.linspace(4, 10, 601)
    forces = np.interp(times, run.t, run.probes["force"])
    exact = 100 * np.minimum(np.interp(times, history.corners, history.values), 0)
    assert abs(forces - exact).max() < 0.01 * np.ptp(run.probes["force"])


@parallel
def test_a_probe_that_is_all_rounding_costs_few_steps():
    def steps(noisy):
        z, t = state_and_time(unit_mesh(n=4))
        x = ufl.SpatialCoordinate(z.function_space.mesh)
        probes = {"zero": (x[0] - x[1]) * z * dx} if noisy else {}
        energy = (ufl.cosh(z) - 3 * t * x[0] * x[1] * z + ufl.inner(ufl.grad(z), ufl.grad(z))) * dx
        return rislab.solve(FormProblem(energy, z, t, rislab.L1(0.1), probes=probes), 1.0).steps

    assert steps(noisy=True) <= 1.3 * steps(noisy=False)


@parallel
@pytest.mark.parametrize("kind", ["constant", "function", "written", "mixed with space"])
def test_a_ramp_needs_few_nodes_and_a_pulse_is_still_seen(kind):
    def run(height):
        z, t = state_and_time(unit_mesh("interval", 4))
        domain, u = z.function_space.mesh, fem.Function(z.function_space.clone())

        def load(time, exp=np.exp):
            return 0.5 * time + height * exp(-(((time - 0.7713) / 0.002) ** 2))

        constant, function = fem.Constant(domain, 0.0), fem.Function(z.function_space)
        force, loads = {
            "constant": (constant, {constant: load}),
            "function": (function, {function: lambda time, x: load(time) + 0 * x[0]}),
            "written": (load(t, ufl.exp), {}),
            "mixed with space": (load(t + 1e-9 * ufl.SpatialCoordinate(domain)[0], ufl.exp), {}),
        }[kind]
        energy = (z**2 / 2 + (u - z) ** 2 / 2 - force * u) * dx
        problem = FormProblem(energy, z, t, rislab.L1(1.0), equilibrium=[u], loads=loads)
        return rislab.solve(problem, 1.0, keep_states=True)

    assert greatest(run(3.0).z) == pytest.approx(2.3857, rel=0.005)
    assert run(0.0).counters["auxiliary_iterations"] < 60


@parallel
def test_stop_ends_a_run_as_a_success_on_all_ranks(shared_path):
    problem, z = spring_field(unit_mesh(n=3), lambda t: 3 * t)

    def stop(step):
        return WORLD.rank == WORLD.size - 1 and step.z.max() > 1

    settings = {"t_end": 1.0, "out": shared_path, "resume": True, "plots": False}
    first, again = (rislab.solve(problem, **settings, stop=stop) for _ in range(2))
    assert first.dissipated[-2] <= 1 < first.dissipated[-1] < 2
    assert (again.steps, summary(shared_path)["status"]) == (first.steps, "finished")
    assert greatest(z.x.array) == pytest.approx(first.dissipated[-1])
    assert rislab.solve(problem, **settings).dissipated[-1] == pytest.approx(2)


def test_the_command_line_needs_no_tolerance(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from rislab.examples.scalar import problem\nsettings = {'t_end': 5.0}\n"
    )
    for name, flags in {"mine.py": [], "scalar": ["--rtol", 1e-2, "--no-stability"]}.items():
        execute(*RISLAB, "run", name, *flags, "--overwrite", "--no-plots", cwd=tmp_path)
        settings = summary(tmp_path / "results")["settings"]
        chosen = (settings["rtol"], settings["tol"], settings["stability"])
        assert chosen == ((1e-2, None, False) if flags else (1e-3, None, True))
