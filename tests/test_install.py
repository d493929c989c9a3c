"""The package as users install it, and the wrapper that sets it up."""

import os
import shutil
import sys

import pytest
from support import ROOT, execute, summary


@pytest.mark.exclusive
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(source, tmp_path):
    """Only rislab is installed anew. It borrows this environment's other packages."""
    uv, target = shutil.which("uv"), tmp_path / "site"
    if (
        not (uv and shutil.which("git")) or not (ROOT / ".git").exists()
    ) and "CI" not in os.environ:
        pytest.skip("this needs uv, git and a git checkout")
    requirement = f"rislab @ git+{ROOT.as_uri()}"
    if source == "wheel":
        execute(uv, "build", "--python", sys.executable, "--out-dir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    execute(
        uv,
        "pip",
        "install",
        "--python",
        sys.executable,
        "--no-deps",
        "--target",
        target,
        requirement,
    )

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    execute(target / "bin" / "rislab", "run", "double-well", "--no-plots", ranks=2, **options)
    assert summary(tmp_path / "results")["energy"] == pytest.approx(-166.21271)
    code = "from rislab.examples.notched_tension import default_mesh; print(default_mesh())"
    assert execute(sys.executable, "-c", code, **options).stdout.startswith(str(target))


def test_the_wrapper_says_what_is_missing(tmp_path):
    for name in ("run", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    result = execute(
        tmp_path / "run", "true", env=os.environ | {"RISLAB_PYTHON": "false"}, check=False
    )
    assert result.returncode == 1
    assert "no Python 3.12 or later" in result.stderr
