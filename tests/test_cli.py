"""The command line, and how it fails."""

import os
import re
import resource
import shutil
import sys
import textwrap
from pathlib import Path

import pytest
from support import RISLAB, ROOT, assert_same_curve, execute, summary

import rislab

ON_A_MESH = """
    import dolfinx, ufl, rislab
    from dolfinx import fem
    from mpi4py import MPI
    from rislab.fem import FormProblem
    last_rank = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    z, t = fem.Function(fem.functionspace(mesh, ("P", 1))), fem.Constant(mesh, 0.0)
    force = fem.Constant(mesh, 0.0)
    energy, one = (z**2 / 2 - force * z) * ufl.dx, rislab.L1(1.0)
    settings = {"t_end": 1.0, "tol": 1e-3}
"""
IN_ARRAYS = """
    import rislab
    settings = {"t_end": 1.0, "tol": 1e-3}
    def spring(energy=lambda t, z: z**2 / 2 - 3 * t * z, gradient=lambda t, z: z - 3 * t):
        return rislab.ArrayProblem(energy, gradient, lambda t, z: 1, [0.0], rislab.L1(1.0))
"""


def problem_file(folder, head, *lines):
    (folder / "mine.py").write_text(textwrap.dedent(head) + "\n".join(lines) + "\n")
    return "mine.py"


def refusal(folder, *words, ranks=1, **options):
    """The message of a command that must end soon, with an error and no traceback."""
    result = execute(*RISLAB, *words, ranks=ranks, cwd=folder, check=False, timeout=60, **options)
    assert result.returncode != 0
    assert "Traceback" not in result.stderr
    return result.stderr


@pytest.mark.exclusive
def test_one_two_and_three_ranks_give_the_same_curve(tmp_path):
    words = [*RISLAB, "run", "double-well", "--cells", 6, "--tol", 1e-2, "--no-plots"]
    for ranks in (1, 2, 3):
        execute(*words, "--out", tmp_path / str(ranks), ranks=ranks)
        assert summary(tmp_path / str(ranks))["ranks"] == ranks
        assert_same_curve(rislab.load(tmp_path / "1"), rislab.load(tmp_path / str(ranks)), 1e-6)


@pytest.mark.long
def test_several_tolerances_give_levels_and_one_rank_solves_arrays(tmp_path):
    execute(*RISLAB, "run", "scalar", "--tol", 1e-1, 1e-2, "--no-plots", cwd=tmp_path, ranks=2)
    execute(*RISLAB, "plot", "results", cwd=tmp_path)
    for number, tol in ((1, 1e-1), (2, 1e-2)):
        level = tmp_path / "results" / f"level-{number}"
        assert (summary(level)["settings"]["tol"], summary(level)["status"]) == (tol, "finished")
        assert (level / "time.png").exists()


def test_an_own_file_takes_the_flags_and_petsc_options(tmp_path):
    name = problem_file(
        tmp_path,
        ON_A_MESH,
        "def problem(cells=1):",
        "    return FormProblem(energy, z, t, one, loads={force: lambda t: cells * t})",
    )
    flags = ["--cells", 3, "--tau", 0.5, "--t-end", 2, "--no-plots"]
    petsc = ["-ris_ksp_type", "gmres", "-ris_pc_type", "jacobi", "-ris_snes_view", "-ris_typo"]
    result = execute(*RISLAB, "run", name, *petsc, *flags, cwd=tmp_path)
    run = rislab.load(tmp_path / "results")
    assert (run.steps, run.dissipated[-1]) == (4, pytest.approx(5))
    assert all(f"type: {kind}" in result.stdout for kind in ("newtonls", "gmres", "jacobi"))
    assert result.stderr.count("has not used") == result.stderr.count("-ris_typo") == 1


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["run", "scalar", "--tol", "-1e-3"], "tol is -0.001. Give a positive"),
        (["run", "scalar", "--tol", "nan"], "tol is nan"),
        (["run", "scalar", "--tol", "1e-30"], "Raise tol"),
        (["run", "scalar", "--tol", "small"], "invalid float"),
        (["run", "scalar", "--tol", 1, 0.1, "--scheme", "implicit"], "need the scheme 'lagged'"),
        (["run", "scalar", "--cells", 4], "takes no --cells"),
        (["run", "scalar", "--out", "file/below"], "Choose a folder that you may write to"),
        (["run", "doublewell"], "Choose from scalar, double-well"),
        (["run", "absent.py"], "Cannot read absent.py"),
        (["run", "double-well", "--cells", 10**6], "too large.*Coarsen"),
        (["plot", "."], "holds no steps.csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_commands(words, named, tmp_path):
    (tmp_path / "file").touch()
    assert re.search(named, refusal(tmp_path, *words))


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("problem = spring(gradient=lambda t, z: 2 * z - 3 * t)", "not the derivative"),
        ("problem = spring(energy=lambda t, z: 1 / z)", "not finite"),
        ("problem = spring(energy=lambda t, z: undefined)", "mine.py, line 6: NameError"),
        ("problem = (", "SyntaxError"),
        ("problem = None", "not a problem file"),
    ],
)
def test_bad_files(line, named, tmp_path):
    assert named in refusal(tmp_path, "run", problem_file(tmp_path, IN_ARRAYS, line))


@pytest.mark.long
@pytest.mark.parametrize(
    ("lines", "named"),
    [
        (["if last_rank: raise KeyError('alone')", "mesh.comm.barrier()"], "KeyError: 'alone'"),
        (["rislab.fem.read_mesh('absent.msh')"], "Cannot read absent.msh"),
        (
            [
                "z = fem.Function(fem.functionspace(mesh, ('P', 2)))",
                "FormProblem(energy, z, t, one)",
            ],
            "unsupported element",
        ),
        (
            [
                "import os",
                "def fill(t):  # the disk of the last rank fills up",
                "    if t == 1 and last_rank:",
                "        for k in range(1, 99):",
                "            if not os.path.lexists(name := f'results/fields/{k:08d}-1.vtu'):",
                "                os.symlink('/dev/full', name)",
                "    return t",
                "problem = FormProblem(energy, z, t, one, loads={force: abs}, probes={'p': fill})",
            ],
            "No space left on device. Free disk space",
        ),
    ],
    ids=["alone", "mesh", "element", "disk"],
)
def test_an_error_ends_all_ranks_and_is_told_once(lines, named, tmp_path):
    name = problem_file(tmp_path, ON_A_MESH, *lines)
    assert refusal(tmp_path, "run", name, ranks=2).count(named) == 1


@pytest.mark.long
def test_an_error_on_one_rank_ends_a_script_too(tmp_path):
    name = problem_file(
        tmp_path,
        "import rislab.fem" + textwrap.dedent(ON_A_MESH),
        "1 / last_rank",
        "mesh.comm.barrier()",
    )
    result = execute(sys.executable, name, ranks=2, cwd=tmp_path, check=False, timeout=60)
    assert result.returncode != 0
    assert "ZeroDivisionError" in result.stderr


@pytest.mark.long
def test_a_full_disk_loses_nothing(tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    words = ["run", "scalar", "--scheme", "lagged", "--no-plots"]
    assert "Free disk space" in refusal(tmp_path, *words, preexec_fn=limit_files)
    assert summary(tmp_path / "results")["status"] == "failed"
    assert rislab.load(tmp_path / "results").steps > 100
    execute(*RISLAB, *words, "--resume", cwd=tmp_path)
    execute(*RISLAB, *words, "--out", "whole", cwd=tmp_path)
    assert_same_curve(rislab.load(tmp_path / "results"), rislab.load(tmp_path / "whole"))


@pytest.mark.exclusive
def test_the_wrong_mpirun(tmp_path):
    if not shutil.which("mpirun.openmpi") and "CI" not in os.environ:
        pytest.skip("Open MPI is not installed")
    launcher = ["mpirun.openmpi", "--allow-run-as-root", "--oversubscribe", "-n", 2]
    result = execute(*launcher, *RISLAB, "run", "double-well", cwd=tmp_path, check=False)
    assert result.returncode != 0
    assert "This mpirun does not belong" in result.stderr
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "results").exists()


def test_a_missing_dolfinx(tmp_path):
    """In an environment that has all installed packages but that one."""
    folders = (Path(each) for each in sys.path if each.endswith("-packages"))
    for entry in (entry for folder in folders for entry in folder.glob("*")):
        if entry.name != "dolfinx" and not os.path.lexists(tmp_path / entry.name):
            (tmp_path / entry.name).symlink_to(entry)
    # Without its site packages, Python would not know where the environment's MPI library is.
    libraries = [str(Path(sys.prefix, "lib")), *filter(None, [os.environ.get("LD_LIBRARY_PATH")])]
    environment = os.environ | {
        "PYTHONPATH": f"{tmp_path}:{ROOT}",
        "LD_LIBRARY_PATH": ":".join(libraries),
    }
    words = [sys.executable, "-S", "-m", "rislab", "run", "--out", tmp_path / "out"]
    result = execute(*words, "double-well", env=environment, check=False)
    assert result.returncode == 1
    assert re.fullmatch(
        r"rislab: DOLFINx .*No module named 'dolfinx'.*\[fenics\].*\n", result.stderr
    )
    execute(*words, "scalar", "--no-plots", env=environment)


@pytest.mark.long
def test_a_killed_compilation_does_not_block_later_runs(tmp_path):
    name = problem_file(tmp_path, ON_A_MESH, "problem = FormProblem(z**2 * ufl.dx, z, t, one)")
    words = [*RISLAB, "run", name, "--overwrite", "--no-plots"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    execute(*words, cwd=tmp_path, env=environment)
    mark = next(tmp_path.rglob("*.c.cached"))
    mark.unlink()
    execute(*words, cwd=tmp_path, env=environment)
    assert mark.exists()
