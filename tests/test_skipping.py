"""Runs with a period, against closed forms and against runs that follow each cycle."""

import csv
import math

from mpi4py import MPI

import cycling_support as specimens
import numpy as np
import pytest
import ufl
from dolfinx import fem
from fem_support import WORLD, bar, state_and_time, unit_mesh
from generated import comparison, cycled_bars, cycles
from generated.specimens import split_uniformly
from support import RISLAB, execute, spring, summary

import rislab
from rislab.fem import AdaptiveProblem, FormProblem, PathLength
from rislab.fracture import at1

parallel, long, slow = pytest.mark.parallel, pytest.mark.long, pytest.mark.slow
coarse = pytest.mark.filterwarnings("ignore:A crack runs through cells")
SWING = rislab.LoadHistory([0, 0.25, 0.75, 1], [0, 3, -2, 0])


def slider(load=SWING, **options):
    """After its first cycle it slips by 3 each way."""
    corners = getattr(load, "corners", ())
    return spring(load, corners=corners, probes={"z": lambda t, z: z[0]}, **options)


@pytest.fixture(scope="module")
def looped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("looped")
    return rislab.solve(slider(), 1e6, period=1.0, out=folder, frame_times=[5000.25]), folder


def test_a_stable_loop_dissipates_its_area_in_each_cycle(looped):
    run, _ = looped
    assert run.t[-1] == 1e6
    assert run.dissipated[-1] == pytest.approx(6e6 - 1, rel=1e-9)
    assert run.work[-1] == pytest.approx(run.dissipated[-1] + run.energy[-1], rel=1e-6)
    assert run.s[-1] == pytest.approx(1e6 + run.dissipated[-1], rel=1e-6)
    assert run.counters["cycles"] < 60


def test_nothing_is_known_within_a_skip(looped):
    run, _ = looped
    end = np.flatnonzero(run.regime == "skip")[-1]
    inside = run.at(t=run.t[end] - 0.75)
    assert inside.t == run.t[end] - 0.75
    assert np.isnan([inside.energy, inside.dissipated, inside.probes["z"], inside.z[0]]).all()
    known = run.at(t=[run.t[end - 1], run.t[end], 5000.25, 1e6 - 0.75]).probes["z"]
    assert known == pytest.approx([-1, -1, 2, 2])


def test_each_resolved_cycle_has_a_row_and_a_chart(looped):
    run, folder = looped
    table = rislab.load(folder).cycles()
    assert [*table["cycle"][:2], table["cycle"][-1]] == [1, 2, 10**6]
    assert (table["z min"], table["z max"]) == (pytest.approx(-1), pytest.approx(2))
    assert not np.isnan(run.at(t=table["cycle"] - 0.5).energy).any()
    skipped = np.diff(run.t)[run.regime[1:] == "skip"].sum()
    assert len(table["cycle"]) + skipped == 10**6
    with (folder / "resolved_cycles.csv").open() as file:
        assert [int(row["cycle"]) for row in csv.DictReader(file)] == list(table["cycle"])
    assert (folder / "resolved_cycles.png").exists()
    assert run.plot("resolved_cycles").get_xlabel() == "cycle"
    assert summary(folder)["settings"]["period"] == 1


def test_a_run_without_a_period_has_no_table_of_cycles():
    with pytest.raises(rislab.InputError, match="Give period"):
        rislab.solve(slider(), 1.0).cycles()


@pytest.mark.parametrize(("t_end", "z"), [(0.25, 2), (1.0, -1), (3.75, -1), (1000.2, 1.4)])
def test_a_run_may_end_anywhere_in_a_cycle(t_end, z):
    *_, last = rislab.iterate(slider(), t_end, period=1.0)
    assert (last.t, last.z[0]) == (t_end, pytest.approx(z))


def test_each_cycle_is_counted():
    assert rislab.solve(slider(), 3.0, period=1.0).counters["cycles"] == 3


def test_tau_max_caps_a_skip():
    run = rislab.solve(slider(), 100.0, period=1.0, tau_max=70.0)
    assert 0 < np.diff(run.t)[run.regime[1:] == "skip"].max() <= 10 + 2  # and its hidden cycles


def test_a_later_end_extends_a_run(tmp_path):
    options = {"period": 1.0, "out": tmp_path, "resume": True, "plots": False}
    rislab.solve(slider(), 100.5, **options)
    assert rislab.solve(slider(), 1e4, **options).dissipated[-1] == pytest.approx(6e4 - 1)
    with pytest.raises(rislab.InputError, match="period"):
        rislab.solve(slider(), 1e4, **options | {"period": 2.0})


@long
def test_the_command_line_takes_a_period_as_a_fraction(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import math, rislab\n"
        "def load(t): return 3 * math.sin(30 * math.tau * t)\n"
        "problem = rislab.ArrayProblem(lambda t, z: z[0] ** 2 / 2 - load(t) * z[0],\n"
        "    lambda t, z: z - load(t), lambda t, z: [[1.0]], 0.0, rislab.L1(1.0))\n"
    )
    flags = "--period", "1/30", "--t-end", 10, "--no-plots", "--out", tmp_path / "run"
    execute(*RISLAB, "run", tmp_path / "mine.py", *flags)
    assert rislab.load(tmp_path / "run").dissipated[-1] == pytest.approx(8 * 300 - 1, rel=5e-3)


def overloaded(period=1):
    turns = np.arange(2001)
    return rislab.LoadHistory(period * turns / 2, 3.0 * (turns % 2) + (turns == 1235))


IN_SECONDS, LATE = overloaded(60), rislab.LoadHistory([5, 20, 50, 65], [0, 3, -2, 0])


@pytest.mark.parametrize(
    "load",
    [
        lambda t: 3 * math.sin(math.tau * t) * (1 + t / 1e4),
        lambda t: 3 * math.sin(6.283 * t),
        lambda t: 3 * math.sin(math.pi * t),
        rislab.LoadHistory([0, 0.5, 1], [0, 3, 1]),
        rislab.LoadHistory([0, 0.4, 0.8], [0, 3, 0]),
        overloaded(),
        lambda t: IN_SECONDS(60 * t),
    ],
    ids=["growing", "rounded", "half", "open", "short", "overload", "scaled"],
)
def test_loads_that_do_not_repeat_are_refused(load):
    with pytest.raises(rislab.InputError, match=r"does not repeat|a period that it covers"):
        rislab.solve(slider(load), 1000.0, period=1.0)


@pytest.mark.parametrize(
    "load",
    [
        rislab.LoadHistory([0, 0.25, 0.75, 1, 1.25], [0, 3, -2, 0, 3]),
        lambda t: SWING(t % 1),
        lambda t: LATE(5 + 60 * t),
    ],
    ids=["longer", "wrapped", "shifted"],
)
def test_a_table_may_be_read_in_any_way_that_repeats(load):
    run = rislab.solve(spring(load, corners=[0.25, 0.75]), 1000.0, period=1.0)
    assert run.dissipated[-1] == pytest.approx(5999)


def test_a_term_that_ages_only_in_contact_is_refused():
    def pull(t):
        return 1 - math.cos(math.tau * t)

    ageing = rislab.ArrayProblem(
        lambda t, z: np.sum(z**2 / 2 - pull(t) * z + t * np.maximum(z - 0.5, 0) ** 2 / 2),
        lambda t, z: z - pull(t) + t * np.maximum(z - 0.5, 0),
        lambda t, z: np.diag(1 + t * (z > 0.5)),
        0.0,
        rislab.L1(0.3),
    )
    with pytest.raises(rislab.InputError, match="does not repeat"):
        rislab.solve(ageing, 9.5, period=1.0)


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"tau": 0.1}, {"period": 0.0}], ids=str)
def test_settings_that_cannot_skip_are_refused(options):
    with pytest.raises(rislab.InputError, match=r"under rtol|period"):
        rislab.solve(slider(), 10.0, **{"period": 1.0} | options)


def test_the_jumps_of_skipped_cycles_are_counted():
    """A double well that the load takes over both of its folds."""
    load = rislab.LoadHistory([0, 0.25, 0.75, 1], [0, 1, -1, 0])
    well = rislab.ArrayProblem(
        lambda t, z: np.sum(z**4 / 4 - z**2 / 2 - load(t) * z),
        lambda t, z: z**3 - z - load(t),
        lambda t, z: np.diag(3 * z**2 - 1),
        -1.0,
        rislab.L1(0.1),
        corners=load.corners,
    )
    run = rislab.solve(well, 1e4, period=1.0)
    assert len(run.jumps) == 2 * len(run.cycles()["cycle"]) < 50
    assert run.released_in_jumps[-1] == pytest.approx(2e4 * 0.75, rel=5e-3)
    assert abs(run.balance_gap[-1]) < 1e-3 * run.work[-1]


def worm(back=math.inf, tether=0.0, wall=math.inf, beside=0.0):
    """Two sliders that resist going back, joined by a spring whose length goes to and fro.

    A third slips `beside` them, and has nothing to do with them.
    """
    length, pair = rislab.LoadHistory([0, 0.5, 1], [0, 5, 0]), np.array([-1.0, 1.0, 0.0])
    springs = np.outer(pair, pair) + np.diag([tether, tether, 1.0])
    pulls = pair + np.array([0, 0, beside])

    def overlap(z):
        return np.maximum(z - [math.inf, wall, math.inf], 0)

    return rislab.ArrayProblem(
        lambda t, z: (z @ springs @ z + overlap(z) @ overlap(z)) / 2 - length(t) * pulls @ z,
        lambda t, z: springs @ z + overlap(z) - length(t) * pulls,
        lambda t, z: springs + np.diag(overlap(z) > 0),
        np.zeros(3),
        rislab.L1(np.array([1, 1, beside or 1.0]), down=np.array([back, back, beside or 1.0])),
        corners=length.corners,
    )


def test_a_ratchet_is_not_carried_through_a_wall():
    run = rislab.solve(worm(wall=1000.0, beside=30.0), 2000.0, period=1.0)
    assert run.z[-1, 0] == pytest.approx(1002, rel=comparison.PROBES * 1e-3)


@pytest.mark.parametrize("goal", [18, 21])
def test_an_event_in_a_late_hidden_cycle_is_reached(goal):
    problem = worm(back=3.0, tether=1e-3)
    run = rislab.solve(problem, 1000.0, period=1.0, stop=lambda step: step.z[0] > goal)
    assert run.z[-2, 0] <= goal < run.z[-1, 0]


def test_a_run_that_is_stopped_ends_in_a_resolved_cycle():
    run = rislab.solve(worm(), 1e7, period=1.0, stop=lambda step: step.z[0] > 3e5)
    assert run.regime[-1] != "skip"
    assert run.cycles()["cycle"][-1] == math.ceil(run.t[-1]) == pytest.approx(1e5, rel=1e-3)


def test_pawls_creep_on_by_their_stroke():
    run = rislab.solve(worm(), 1e5, period=1.0)
    assert run.z[-1] == pytest.approx([3e5, 3e5 + 1, 0], rel=1e-5)
    assert run.dissipated[-1] == pytest.approx(6e5, rel=1e-4)
    assert np.diff(run.z, axis=0).min() >= 0
    assert run.counters["cycles"] < 100


@parallel
def test_a_slider_that_hardens_with_its_path_shakes_down():
    """Each turn takes the same share off what the amplitude exceeds the threshold by."""
    z, t = state_and_time(unit_mesh("interval", 4))
    force, path = fem.Constant(z.function_space.mesh, 0.0), PathLength(z)
    problem = FormProblem(
        (z**2 / 2 - force * z) * ufl.dx,
        z,
        t,
        rislab.L1(1 + path / 1000),
        loads={force: rislab.LoadHistory([0, 0.25, 0.75, 1], [0, 2, -2, 0])},
        probes={"path": path * ufl.dx},
    )
    run = rislab.solve(problem, 1e5, period=1.0, rtol=1e-2)
    ends = run.cycles()["cycle"]
    exact = 1000 * (1 - (0.999 / 1.001) ** (2 * ends - 0.5))
    assert run.at(t=ends).probes["path"] == pytest.approx(exact, rel=0.05)
    assert run.probes["path"][-1] == pytest.approx(1000, rel=1e-2)
    assert run.dissipated[-1] == pytest.approx(1500, rel=0.02)
    assert run.counters["cycles"] < 150


@parallel
@pytest.mark.parametrize("by_force", [False, pytest.param(True, marks=long)])
def test_a_bar_first_damages_after_a_million_cycles(by_force):
    load, threshold = rislab.LoadHistory([0, 0.5, 1], [0, 0.5, 0]), 1e6 * 0.125 / 3
    material = {"E": 1.0, "Gc": 8 / 3, "ell": 1.0, "fatigue": threshold}
    problem = bar(at1, load, cells=4, by_force=by_force, **material)
    run = rislab.solve(problem, 1e7, period=1.0, stop=lambda step: step.probes["moment"] > 0)
    assert run.t[-1] == pytest.approx(1e6, rel=1e-3)
    assert run.steps < 200


@slow
def test_a_bar_ratchets_through_ten_thousand_cycles():
    steel = {"strengths": (255.0,), "backstresses": ((17e3, 157.0), (1.8e3, 3.5))}
    rod = cycles.Steel(10_000, True, (290.0, -250.0), 185e3, **steel)
    run = cycled_bars.solve(rod)
    assert cycled_bars.faults(rod, run) == []
    assert run.counters["cycles"] < 200


@pytest.mark.slow
def test_short_skips_calm_a_state_that_long_ones_disturb():
    """Without them, the memory of the back stresses caps each skip at some ten cycles."""
    steel = {"strengths": (255.0,), "backstresses": ((17e3, 157.0), (3e3, 30.0))}
    rod = cycles.Steel(10_000, True, (310.0, -280.0), 185e3, **steel)
    run = cycled_bars.solve(rod, rtol=1e-2)
    assert run.probes["strain"][-1] == pytest.approx(rod.exact()[0][1, -1], rel=0.01)
    assert run.counters["cycles"] < 120


@slow
@parallel
@pytest.mark.parametrize("seed", range(9))
def test_a_generated_bar_agrees_with_its_reference(seed):
    drawn = cycles.draw(seed)
    assert cycled_bars.faults(drawn, cycled_bars.solve(drawn)) == []


def test_the_references_meet_their_closed_forms():
    rod = cycles.Steel(3, True, (3.3, -2.9), 2e3, strengths=(2.5,), backstresses=((160.0, 160.0),))
    assert np.diff(rod.exact()[0][1]) == pytest.approx(math.log((1 - 0.4**2) / (1 - 0.8**2)) / 160)
    (stresses, _), _ = cycles.Brittle(30, False, (0.5, 0.0), 1.0, threshold=1.1).exact()
    assert np.argmax(stresses < 0.5) + 1 == math.ceil(1.1 * 3 / 0.125)


@long
@coarse
@parallel
def test_a_crack_has_the_life_that_it_has_in_each_cycle():
    """Beyond some cycles a life is in proportion to the threshold, so a short one tells a long."""
    followed = specimens.each_cycle(specimens.half_square(10, MPI.COMM_SELF), 0.02, 70, rtol=1e-2)
    run = specimens.cycles_to_break(specimens.half_square(10, WORLD), 400.0, rtol=1e-2)
    assert run.t[-1] == pytest.approx(400 / 0.02 * followed.t[-1], rel=0.03)
    assert run.dissipated[-1] == pytest.approx(followed.dissipated[-1], rel=0.05)
    assert np.diff(run.probes["crack"]).min() >= 0
    assert run.counters["cycles"] < 150


@slow
@parallel
def test_a_crack_on_the_adaptive_mesh_has_the_life_of_the_fine_one():
    grid = specimens.half_square(10)
    adaptive = AdaptiveProblem(lambda each: specimens.notched(each, 40.0, 0.08), grid, 0.04)
    run = rislab.solve(adaptive, 1e8, period=1.0, stop=specimens.is_broken, rtol=1e-2)
    fine = specimens.cycles_to_break(split_uniformly(grid, 0.04), 40.0, 0.08, rtol=1e-2)
    assert run.t[-1] == pytest.approx(fine.t[-1], rel=0.03)
    assert run.nodes[0] < run.nodes[-1] < fine.nodes[-1]
    assert run.counters["cycles"] < 300
