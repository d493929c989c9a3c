"""Checkpoints, signals and kills."""

import json
import os
import random
import runpy
import shutil
import signal
import subprocess
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
import pyvista
import ufl
from dolfinx import fem
from fem_support import MPI, WORLD, double_well, spring_field, state_and_time, unit_mesh
from support import (
    DATA,
    RISLAB,
    SCHEMES,
    assert_same_curve,
    execute,
    frame_lengths,
    on_ranks,
    spring,
    summary,
)

import rislab
from rislab.examples import damage_bar, scalar
from rislab.examples import double_well as paper
from rislab.fem import FormProblem
from rislab.increment.predictor import Predictor

LONG_RUN = ["run", "double-well", "--cells", 8, "--tol", 3e-4, "--scheme", "lagged", "--no-plots"]


def stop_early(solve, problem, steps, **settings):
    with pytest.raises(rislab.SolveError, match="max_steps"):
        solve(problem, max_steps=steps, **settings)


def start(folder, ranks, *flags):
    command = on_ranks(ranks, *RISLAB, *LONG_RUN, "--out", folder, "--quiet", *flags)
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=dict(os.environ))


def wait_for_rows(folder, rows, process):
    """Until this very process has written row number `rows`."""
    table, began = folder / "steps.csv", time.time()
    while not (
        table.exists() and table.stat().st_mtime > began and table.read_text().count("\n") > rows
    ):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    execute(*RISLAB, *LONG_RUN, "--out", folder)
    return folder


def assert_same_results(folder, expected):
    assert_same_curve(rislab.load(folder), rislab.load(expected), atol=1e-6)
    np.testing.assert_allclose(frame_lengths(folder), frame_lengths(expected))
    on_disk = {path.name[:8] for path in (folder / "fields").iterdir()}
    assert on_disk == {path.name[:8] for path in (expected / "fields").iterdir()}
    assert summary(folder)["status"] == "finished"


@pytest.mark.slow
@pytest.mark.exclusive
def test_twenty_kills_at_random_moments(uninterrupted, tmp_path):
    chance = random.Random(0)
    rows = sorted(chance.sample(range(1, rislab.load(uninterrupted).steps - 100), 20))
    for attempt, row in enumerate(rows):
        # Checkpoints come so often that many kills strike one half-written.
        flags = ["--resume", "--checkpoint-seconds", chance.choice([0, 0, 0.1])]
        with start(tmp_path, 1 + attempt % 2, *flags) as process:
            wait_for_rows(tmp_path, row, process)
            family = [*psutil.Process(process.pid).children(recursive=True)[::-1], process]
            time.sleep(chance.uniform(0, 0.02))
            for member in family:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        assert rislab.load(tmp_path).steps >= 1
        reader = pyvista.get_reader(tmp_path / "fields.pvd")
        reader.set_active_time_value(reader.time_values[-1])
        assert len(reader.read()[0]["z"]) >= 81
    execute(*RISLAB, *LONG_RUN, "--out", tmp_path, "--resume")
    assert_same_results(tmp_path, uninterrupted)


@pytest.mark.exclusive
def test_each_signal_ends_the_run_with_a_checkpoint(uninterrupted, tmp_path):
    rows = 0
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        for ranks in (1, 2):
            with start(tmp_path, ranks, "--resume") as process:
                wait_for_rows(tmp_path, rows + 20, process)
                process.send_signal(number)
                message = process.communicate(timeout=30)[1]
            assert message.count(f"{number.name} stopped the run") == 1, message
            assert process.returncode == 128 + number
            assert summary(tmp_path)["status"] == "interrupted"
            rows = rislab.load(tmp_path).steps
            assert json.loads((tmp_path / "checkpoint" / "manifest.json").read_text())["k"] == rows
    execute(*RISLAB, *LONG_RUN, "--out", tmp_path, "--resume")
    assert_same_results(tmp_path, uninterrupted)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_array_run_resumes_from_any_step(scheme, tmp_path):
    settings = {"t_end": 5.0, "tol": 1e-2, "scheme": scheme, "plots": False}
    whole = rislab.solve(scalar.problem(), **settings)
    settings |= {"out": tmp_path, "resume": True}
    for steps in range(1, min(whole.steps, 25)):
        stop_early(rislab.solve, scalar.problem(), steps, **settings)
    for _ in range(2):  # the second time, it is finished already
        resumed = rislab.solve(scalar.problem(), **settings)
        assert_same_curve(whole, resumed)
        np.testing.assert_allclose(resumed.z, whole.z)


@pytest.mark.long
@pytest.mark.parallel
def test_nested_grids_resume_inside_a_level_on_other_ranks(shared_path):
    settings = {"t_end": 1.0, "tols": [1e-1, 3e-2, 1e-2], "plots": False}
    whole = rislab.solve_nested(double_well()[0], **settings)
    settings |= {"out": shared_path, "resume": True}
    if WORLD.rank == 0:
        alone = double_well(comm=MPI.COMM_SELF)[0]
        stop_early(rislab.solve_nested, alone, whole[0].steps + 5, **settings)
    WORLD.barrier()
    resumed = rislab.solve_nested(double_well()[0], **settings)
    for expected, level in zip(whole, resumed, strict=True):
        assert_same_curve(expected, level, atol=1e-6)
    assert set(resumed[1].s[resumed[1].s <= resumed[2].s[-1]]) <= set(resumed[2].s)


@pytest.mark.parallel
def test_a_changed_run_is_refused(shared_path):
    load = rislab.LoadHistory([0, 0.5, 1], [0, 3, 1])
    settings = {"t_end": 1.0, "tol": 1e-3, "out": shared_path, "resume": True, "plots": False}
    stop_early(rislab.solve, spring_field(unit_mesh(n=3), load)[0], 5, **settings)
    before = (shared_path / "steps.csv").read_bytes()

    moved, (started, z) = unit_mesh(n=3), spring_field(unit_mesh(n=3), load)
    moved.geometry.x[:, 0] **= 1.001
    z.x.array[:] = 0.01
    y, t = state_and_time(unit_mesh(n=3))
    force = fem.Constant(y.function_space.mesh, 0.0)
    stiffer = FormProblem((y**2 - force * y) * ufl.dx, y, t, rislab.L1(1.0), loads={force: load})
    other_load = rislab.LoadHistory([0, 0.5, 1], [0, 3, 1.001])
    for named, problem, changes in [
        ("the mesh", spring_field(unit_mesh(n=4), load)[0], {}),
        ("the mesh", spring_field(moved, load)[0], {}),
        ("the loads", spring_field(unit_mesh(n=3), other_load)[0], {}),
        ("the initial state", started, {}),
        (
            "the dissipation or the Dirichlet nodes",
            spring_field(unit_mesh(n=3), load, dissipation=rislab.L1(1.1))[0],
            {},
        ),
        ("the metric", spring_field(unit_mesh(n=3), load, metric=2.0)[0], {}),
        ("the bounds", spring_field(unit_mesh(n=3), load, bounds=(None, 9))[0], {}),
        ("the energy", stiffer, {}),
        ("tol .from 0.001 to 0.01.", spring_field(unit_mesh(n=3), load)[0], {"tol": 1e-2}),
        (
            "scheme .from implicit to lagged.",
            spring_field(unit_mesh(n=3), load)[0],
            {"scheme": "lagged"},
        ),
    ]:
        with pytest.raises(rislab.InputError, match=rf"has changed: {named}\. Undo"):
            rislab.solve(problem, **settings | changes)
    assert (shared_path / "steps.csv").read_bytes() == before


def test_a_changed_array_problem_is_refused(tmp_path):
    stop_early(rislab.solve, spring(abs), 2, t_end=3.0, tol=1e-3, out=tmp_path)
    with pytest.raises(rislab.InputError, match="has changed: the energy"):
        rislab.solve(spring(abs, stiffness=1.001), 3.0, 1e-3, out=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("pattern", "content", "named"),
    [
        ("checkpoint/*.npz", b"PK", "damaged"),
        ("checkpoint/manifest.json", b"{", "damaged"),
        ("checkpoint/manifest.json", None, "no checkpoint"),
        ("checkpoint/manifest.json", b'{"format_version": 99}', "Upgrade rislab"),
        ("steps.csv", b"", "ends before the checkpoint"),
    ],
)
def test_a_damaged_folder_is_refused(pattern, content, named, tmp_path):
    stop_early(rislab.solve, scalar.problem(), 5, t_end=5.0, tol=1e-3, out=tmp_path)
    (path,) = tmp_path.glob(pattern)
    path.unlink() if content is None else path.write_bytes(content)
    with pytest.raises(rislab.InputError, match=named):
        rislab.solve(scalar.problem(), 5.0, 1e-3, out=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("name", "problem", "settings"),
    [
        ("scalar", scalar.problem, {"t_end": 5.0, "tol": 1e-4}),
        ("double-well", lambda: paper.problem(4), {"t_end": 1.0, "tol": 1e-2, "scheme": "lagged"}),
        ("damage-bar", lambda: damage_bar.problem(21), {"t_end": 0.3, "tol": 1e-3}),
    ],
)
def test_folders_of_format_1_open_and_resume(name, problem, settings, tmp_path):
    """tests/data/format-1 was written by release 0.1. It must never be written again."""
    folder = shutil.copytree(DATA / "format-1" / name, tmp_path / name)
    stored = rislab.load(folder)
    assert stored.steps == 12
    resumed = rislab.solve(problem(), **settings, out=folder, resume=True, plots=False)
    np.testing.assert_array_equal(resumed.energy[:13], stored.energy)
    assert np.isnan(resumed.curvature[:13]).all()
    np.testing.assert_equal(rislab.load(folder).energy, resumed.energy)
    fresh = rislab.solve(problem(), **settings, stability=False)  # as the stored steps were
    if name == "damage-bar":  # the stored steps entered the jump 3% late, and a new run does not
        assert [jump.t for jump in resumed.jumps] == [stored.t[-1]]
        ends = [run.energy[-1] + run.dissipated[-1] for run in (resumed, fresh)]
        assert ends[0] == pytest.approx(ends[1], rel=0.03)
    else:
        assert resumed.energy[-1] == pytest.approx(fresh.energy[-1], 1e-3)


def test_format_1_with_its_own_rules_and_a_probe_named_as_a_new_column(tmp_path):
    folder = shutil.copytree(DATA / "format-1" / "sum-of-terms", tmp_path / "run")
    file = runpy.run_path(DATA / "format-1" / "sum_of_terms.py")
    stored = rislab.load(folder)
    assert np.isnan(stored.curvature).all()
    rislab.solve(file["problem"](), **file["settings"], out=folder, resume=True, plots=False)
    run = rislab.load(folder)
    np.testing.assert_array_equal(run.probes["curvature"][:13], stored.probes["curvature"])
    z = run.probes["curvature"][-1]
    assert np.exp(z) + 6 * z**5 == pytest.approx(5 - 1)
    assert 0 < run.curvature[-1] < np.inf


def test_format_2_opens_and_resumes_with_its_plastic_history(tmp_path, monkeypatch):
    """tests/data/format-2 must never be written again. Its steps are of first order in slip."""
    monkeypatch.setattr(Predictor, "lead", lambda self, duration: 0 * self.accepted.v)
    folder = shutil.copytree(DATA / "format-2" / "hardening", tmp_path / "run")
    file = runpy.run_path(DATA / "format-2" / "hardening.py")
    stored = rislab.load(folder)
    assert stored.t[-1] < 2
    assert stored.dissipated[-1] > 0
    run = rislab.solve(file["problem"](), **file["settings"], out=folder, resume=True, plots=False)
    np.testing.assert_array_equal(run.energy[: stored.steps + 1], stored.energy)
    fresh = rislab.solve(file["problem"](), **file["settings"])
    assert run.probes["shear"][-1] == pytest.approx(fresh.probes["shear"][-1], rel=1e-6)


RUNS_OF_FORMAT_3 = runpy.run_path(DATA / "format-3" / "problems.py")["RUNS"]


@pytest.mark.parametrize(
    ("stored_as", "problem", "settings"),
    [
        ("format-2/early-scalar", scalar.problem, {"t_end": 5.0}),
        *((f"format-3/{name}", *each[:2]) for name, each in RUNS_OF_FORMAT_3.items()),
    ],
    ids=["format-2", *RUNS_OF_FORMAT_3],
)
def test_adaptive_runs_of_formats_2_and_3_open_and_resume(stored_as, problem, settings, tmp_path):
    """tests/data/format-3 must never be written again."""
    folder = shutil.copytree(DATA / stored_as, tmp_path / "run")
    stored = rislab.load(folder)
    middle = stored.at(s=stored.s[-2:].mean()).energy
    assert middle == pytest.approx(stored.energy[-2:].mean())
    rislab.solve(problem(), **settings, out=folder, resume=True, plots=False)
    run, fresh = rislab.load(folder), rislab.solve(problem(), **settings)
    np.testing.assert_array_equal(run.energy[: stored.steps + 1], stored.energy)
    assert run.at(s=stored.s[-2:].mean()).energy == middle
    assert [jump.t for jump in run.jumps] == pytest.approx([jump.t for jump in fresh.jumps], 2e-3)
    ends = [each.energy[-1] + each.dissipated[-1] for each in (run, fresh)]
    assert ends[0] == pytest.approx(ends[1], rel=0.01)
    recorded = summary(folder)
    assert recorded["format_version"] == 8
    assert sum(recorded["rejections"].values()) == recorded["counters"]["rejected_steps"]


def test_a_run_of_format_3_goes_on_from_its_own_initial_crack(tmp_path):
    """This version breaks other cells for that crack. The stored state counts."""
    folder = shutil.copytree(DATA / "format-3" / "cracked", tmp_path / "run")
    stored, problem = (
        rislab.load(folder),
        runpy.run_path(DATA / "format-3" / "problems.py")["cracked"],
    )
    run = rislab.solve(problem(), 0.02, rtol=1e-2, out=folder, resume=True, plots=False)
    assert rislab.solve(problem(), 1e-6).energy[0] != pytest.approx(stored.energy[0], rel=0.1)
    elastic = run.energy - run.energy[0]
    assert run.t[-1] == 2 * stored.t[-1]
    assert elastic[-1] == pytest.approx(4 * elastic[stored.steps], rel=1e-2)


PLASTIC = """
import rislab
from test_plasticity import CYCLE, shell, roller, E, NU, YIELD, FormProblem, fem, ufl
from rislab.plasticity import plastic_strain, von_mises
mesh = shell(2)
u, p = fem.Function(fem.functionspace(mesh, ("P", 3, (2,)))), plastic_strain(mesh, 4)
t, pull = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
density, dissipation = von_mises(u, p, E=E, nu=NU, yield_stress=YIELD, isotropic=3e3)
bcs = [roller(u, 0, 0.0, pull), roller(u, 1)]
problem = FormProblem(
    (density + 1e4 * u[0] ** 2) * ufl.dx, p, t, dissipation, bcs, equilibrium=[u],
    loads={pull: lambda time: 5 * CYCLE(time)},
)
settings = {"t_end": 5.0, "rtol": 1e-2}
"""
TIRED = """
import rislab.fem
from test_dissipations import tired_bar
problem, settings = tired_bar(0.8, 7), {"t_end": 7.0}
"""
SKIPPING = """
from test_dissipations import tired_bar
problem, settings = tired_bar(0.1, 1), {"t_end": 8000.0, "period": 1.0, "rtol": 0.03}
"""


@pytest.mark.exclusive
@pytest.mark.parametrize("source", [PLASTIC, TIRED, SKIPPING], ids=["plastic", "fatigue", "skips"])
def test_a_run_with_a_history_is_killed_and_resumed_on_other_ranks(source, tmp_path):
    (tmp_path / "mine.py").write_text("import rislab.fem" + source)
    words = [*RISLAB, "run", tmp_path / "mine.py", "--no-plots", "--quiet", "--out"]
    environment = os.environ | {"PYTHONPATH": str(DATA.parent)}
    execute(*words, tmp_path / "whole", env=environment)
    whole, folder = rislab.load(tmp_path / "whole"), tmp_path / "parts"
    for ranks, share in ((2, 0.4), (1, 0.8)):
        command = on_ranks(ranks, *words, folder, "--resume", "--checkpoint-seconds", 0)
        with subprocess.Popen(command, stderr=subprocess.PIPE, env=environment) as process:
            wait_for_rows(folder, share * whole.steps, process)
            for member in [*psutil.Process(process.pid).children(recursive=True)[::-1], process]:
                member.kill()
    assert rislab.load(folder).steps < whole.steps
    execute(*words, folder, "--resume", env=environment, ranks=2)
    assert whole.dissipated[-1] > 0
    assert_same_curve(rislab.load(folder), whole, atol=1e-5)


@pytest.mark.parametrize("steps", [{}, {"tol": 1e-2, "scheme": "lagged"}, {"tau": 0.1}], ids=str)
def test_a_later_end_extends_a_finished_run(steps, tmp_path):
    settings = {**steps, "out": tmp_path, "resume": True, "plots": False}
    first = rislab.solve(scalar.problem(), 1.0, **settings)
    run = rislab.solve(scalar.problem(), 5.0, **settings)
    np.testing.assert_array_equal(run.s[: first.steps + 1], first.s)
    assert run.z[-1, 0] == pytest.approx(9, abs=0.15)  # lagged steps trail by √(2 tol)
    assert run.jumps[0].t == pytest.approx(2, abs=0.15)
    assert summary(tmp_path)["t"] == summary(tmp_path)["settings"]["t_end"] == 5
    with pytest.raises(rislab.InputError, match=r"changed: t_end \(from 5.0 to 3.0\)\. "):
        rislab.solve(scalar.problem(), 3.0, **settings)


@pytest.mark.parallel
def test_a_later_end_may_bring_a_longer_table(shared_path):
    settings = {"out": shared_path, "resume": True, "plots": False}
    times, values = [0, 0.5, 1, 2], [0, 3, 2, -4]
    short, long = (rislab.LoadHistory(times[:n], values[:n]) for n in (3, 4))
    rislab.solve(spring_field(unit_mesh(n=2), short)[0], 1.0, **settings)
    run = rislab.solve(spring_field(unit_mesh(n=2), long)[0], 2.0, **settings)
    assert run.dissipated[-1] == pytest.approx(2 + 5)


@pytest.mark.parametrize(
    ("name", "problem", "settings"),
    [
        ("finished-scalar", scalar.problem, {"t_end": 5.0, "tol": 1e-3}),
        ("finished-double-well", lambda: paper.problem(4), {"t_end": 1.0, "tol": 1e-2}),
    ],
)
def test_a_finished_run_of_format_1_is_extended(name, problem, settings, tmp_path):
    folder = shutil.copytree(DATA / "format-1" / name, tmp_path / name)
    stored = rislab.load(folder)
    assert summary(folder)["status"] == "finished"
    run = rislab.solve(problem(), **settings, out=folder, resume=True, plots=False)
    np.testing.assert_array_equal(run.energy[: stored.steps + 1], stored.energy)
    assert run.t[-1] == settings["t_end"] > stored.t[-1]
    assert run.energy[-1] == pytest.approx(rislab.solve(problem(), **settings).energy[-1], 1e-6)


def test_nested_grids_are_not_extended(tmp_path):
    settings = {"tols": [1e-1, 3e-2], "out": tmp_path, "resume": True, "plots": False}
    rislab.solve_nested(scalar.problem(), 1.0, **settings)
    with pytest.raises(rislab.InputError, match=r"changed: t_end \(from 1.0 to 3.0\)\. "):
        rislab.solve_nested(scalar.problem(), 3.0, **settings)
    assert rislab.load(tmp_path / "level-1").t[-1] == 1
