"""The frames and checkpoints of contact, periodic cells and global unknowns."""

import os
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
import ufl
from contact_support import box, displacement, dragged_block, elastic, held, side
from fem_support import MPI, WORLD
from periodic_support import cracking_cell, fed_crack
from support import ROOT, execute, on_ranks

import rislab
from rislab.fem import Contact, FormProblem

pytestmark = pytest.mark.long


def ironed(comm=WORLD, friction=0.3, radius=2.0):
    """A ball sinks into a block in 3D, and moves along it."""
    grid = box([1, 1, 0.5], [3, 3, 1], "hexahedron", comm)
    u, t = displacement(grid)
    centre = ufl.as_vector([0.3 + 0.2 * t**2, 0.4 + 0.1 * t**2, 0.5 + radius - 0.05 * t])
    top = side(grid, 2, 0.5)
    ball = Contact(u, top, lambda x: ufl.sqrt((x - centre) ** 2) - radius, friction)
    options = {
        "probes": {"force": ball.pressure * top},
        "outputs": {"pressure": ball.pressure, "total": ball.pressure * top},
    }
    bcs = [held(u, k, 0.0, 2, 0) for k in range(3)]
    energy = elastic(u) * ufl.dx
    return FormProblem(energy, None, t, None, bcs, equilibrium=[u], contact=[ball], **options)


PROBLEMS = {
    "contact": (ironed, 1.0, "force"),
    "cell": (lambda comm=WORLD: cracking_cell(1.0, 12, by_force=True, comm=comm)[0], 2.0, "stress"),
    "fed": (lambda comm=WORLD: fed_crack(1 / 10, comm=comm), 3.5, "pressure"),
}
SETTINGS = {"rtol": 1e-2, "plots": False}


def assert_same_end(run, whole, probe):
    assert run.t[-1] == whole.t[-1]
    assert run.dissipated[-1] == pytest.approx(whole.dissipated[-1], rel=2e-3)
    size = np.ptp(whole.probes[probe])
    assert run.probes[probe][-1] == pytest.approx(whole.probes[probe][-1], abs=1e-3 * size)


@pytest.mark.parallel
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_coupled_run_resumes_on_other_ranks(name, shared_path):
    make, t_end, probe = PROBLEMS[name]
    whole, options = rislab.solve(make(), t_end, **SETTINGS), {"out": shared_path, "resume": True}
    with pytest.raises(rislab.SolveError, match="max_steps"):
        rislab.solve(make(), t_end, max_steps=2 * whole.steps // 3, **SETTINGS, **options)
    if WORLD.rank == 0:
        assert_same_end(
            rislab.solve(make(MPI.COMM_SELF), t_end, **SETTINGS, **options), whole, probe
        )


@pytest.mark.slow
@pytest.mark.exclusive
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_coupled_run_resumes_after_a_kill(name, tmp_path):
    make, t_end, probe = PROBLEMS[name]
    whole, table = rislab.solve(make(), t_end, **SETTINGS), tmp_path / "steps.csv"
    code = (
        f"import rislab.fem, sys; sys.path.insert(0, {str(ROOT / 'tests')!r}); "
        f"from test_coupled_results import *; rislab.solve(PROBLEMS[{name!r}][0](), {t_end}, "
        f"out={str(tmp_path)!r}, resume=True, checkpoint_seconds=0, **SETTINGS)"
    )
    with subprocess.Popen(on_ranks(1, sys.executable, "-c", code), env=dict(os.environ)) as process:
        while not (table.exists() and table.read_text().count("\n") > whole.steps // 2):
            assert process.poll() is None
            time.sleep(0.002)
        with suppress(psutil.NoSuchProcess):
            process.kill()
    assert 0 < rislab.load(tmp_path).steps < whole.steps
    execute(sys.executable, "-c", code, ranks=2)
    assert_same_end(rislab.load(tmp_path), whole, probe)


@pytest.mark.parametrize(
    ("change", "part"), [({"friction": 0.31}, "contact"), ({"radius": 2.1}, "contact")]
)
def test_another_contact_does_not_resume(change, part, tmp_path):
    with pytest.raises(rislab.SolveError, match="max_steps"):
        rislab.solve(ironed(), 1.0, max_steps=2, out=tmp_path, **SETTINGS)
    with pytest.raises(rislab.RislabError, match=f"has changed.*{part}"):
        rislab.solve(ironed(**change), 1.0, out=tmp_path, resume=True, **SETTINGS)


def test_each_frame_has_the_displacement_and_the_pressure_of_its_own_step(tmp_path):
    run = rislab.solve(ironed(), 1.0, out=tmp_path, **SETTINGS)
    for s in run.s[run.frames][1::3]:
        frame, row = run.fields(s=s), np.argmin(abs(run.s - s))
        assert frame.field_data["total"] == pytest.approx(run.probes["force"][row], rel=1e-9)
        t = run.t[row]
        centre = [0.3 + 0.2 * t**2, 0.4 + 0.1 * t**2, 2.5 - 0.05 * t]
        gaps = np.linalg.norm(frame.points + frame["u"] - centre, axis=1) - 2
        assert gaps.min() > -1e-13 < -np.abs(gaps[frame["pressure"] > 0]).max(initial=0.0)


def test_the_frames_of_a_cell_are_periodic_and_have_its_global_unknown(tmp_path):
    problem, _ = cracking_cell(0.5, 12, by_force=True)
    frame = rislab.solve(problem, 1.0, out=tmp_path, **SETTINGS).fields()
    left, right = (np.flatnonzero(np.isclose(frame.points[:, 0], x)) for x in (0, 1))
    left, right = (each[np.argsort(frame.points[each, 1])] for each in (left, right))
    assert np.array_equal(frame["u"][left], frame["u"][right])
    assert np.ptp(frame["global"]) == 0 > frame["global"][0]


def test_a_second_run_with_contact_starts_where_the_first_did():
    problem, _, _ = dragged_block(box([2, 1], [4, 2]), [2, 1])
    first, second = (rislab.solve(problem, 3.0, rtol=1e-2) for _ in range(2))
    assert np.array_equal(first.dissipated, second.dissipated)
