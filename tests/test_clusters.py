"""Batch systems, their launchers and their limits."""

import fcntl
import json
import os
import signal
import subprocess
from pathlib import Path

from mpi4py import MPI

import psutil
import pytest
from support import RISLAB, execute, on_ranks, spring, summary
from test_cli import refusal
from test_resume import LONG_RUN, wait_for_rows

import rislab
from rislab.fem.meshes.memory import group_limits


@pytest.mark.long
def test_tasks_that_srun_starts_apart_are_refused(tmp_path):
    task = os.environ | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4", "SLURM_PROCID": "1"}
    words = ["run", "double-well", "--cells", 2, "--no-plots"]
    assert "srun --mpi=pmi2" in refusal(tmp_path, *words, env=task)
    execute(*RISLAB, "run", "scalar", cwd=tmp_path, env=task)  # which the first task solves
    assert not (tmp_path / "results").exists()
    del task["SLURM_STEP_NUM_TASKS"]  # as in a batch script
    execute(*RISLAB, *words, cwd=tmp_path, env=task)
    assert summary(tmp_path / "results")["status"] == "finished"


@pytest.mark.parametrize(
    "limit",
    [{"SLURM_MEM_PER_NODE": "500"}, {"SLURM_MEM_PER_CPU": "250", "SLURM_CPUS_ON_NODE": "2"}],
)
def test_the_memory_of_a_job_is_heeded(limit, monkeypatch):
    from rislab.examples import double_well

    for name, value in limit.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(rislab.InputError, match="there are 0.5 GB"):
        double_well.problem(1000)


def test_the_limits_of_a_control_group_and_of_those_above_it(tmp_path):
    for name, text in {
        "proc/self/cgroup": "3:cpu:/other\n2:memory:/slurm/job_7/step_0\n0::/jobs/job_7/task\n",
        "sys/fs/cgroup/jobs/job_7/task/memory.max": "max\n",
        "sys/fs/cgroup/jobs/job_7/memory.max": "2000\n",
        "sys/fs/cgroup/jobs/job_8/memory.max": "1\n",
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "3000\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert set(group_limits(tmp_path)) == {2000, 3000}


def test_the_lock_is_on_a_file_that_is_open_for_writing(tmp_path):
    """That is what NFS needs."""

    def look(step):
        (own,) = (each for each in psutil.Process().open_files() if Path(each.path).name == ".lock")
        modes.add(own.flags & os.O_ACCMODE)
        with (tmp_path / ".lock").open("a") as file, pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    modes = set()
    rislab.solve(spring(abs), 1.0, out=tmp_path, stop=look, plots=False)
    assert modes == {os.O_RDWR}


@pytest.mark.long
@pytest.mark.exclusive
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_open_mpi_loses_few_steps(number, tmp_path):
    """Beside another MPI, its mpirun can still start a problem in R^n."""
    words = [*RISLAB, "run", "scalar", "--scheme", "lagged", "--tau", 1e-4, "--no-plots"]
    if MPI.get_vendor()[0] == "Open MPI":
        command = on_ranks(2, *RISLAB, *LONG_RUN)
    elif Path("/usr/bin/mpirun.openmpi").exists() or "CI" in os.environ:
        command = on_ranks(1, "mpirun.openmpi", "--allow-run-as-root", "-n", 1, *words)
    else:
        pytest.skip("Open MPI is not installed")
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "env": dict(os.environ)}
    with subprocess.Popen(command, **options) as process:
        wait_for_rows(tmp_path / "results", 1000, process)
        process.send_signal(number)
    manifest = json.loads((tmp_path / "results" / "checkpoint" / "manifest.json").read_text())
    assert manifest["generation"] > 2
    assert manifest["k"] > 0.5 * rislab.load(tmp_path / "results").steps
