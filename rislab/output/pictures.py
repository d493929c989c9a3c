"""`rislab plot`: all pictures of a results folder."""

import importlib.util
import subprocess
import sys
from pathlib import Path

from rislab.errors import SetupError
from rislab.output import charts, frames, summary
from rislab.output.files import writing
from rislab.output.folder import levels, read_solution
from rislab.system.ranks import Ranks


def draw_folder(folder: Path, animate: bool, show_mesh: bool) -> None:
    for each in levels(folder) or [folder]:
        solution = read_solution(each)
        tol = summary.read(each)["settings"]["tol"] if (each / summary.NAME).exists() else None
        with writing(each, Ranks()):
            charts.save_all(each, solution, tol)
        if (each / frames.INDEX).exists():
            _render(each, animate, show_mesh)


def _render(folder: Path, *flags: bool) -> None:
    """In a process of its own, since VTK crashes where it finds no OpenGL."""
    if importlib.util.find_spec("pyvista") is None:
        raise SetupError("The charts are drawn, but the field needs PyVista: pip install pyvista.")
    command = [sys.executable, "-P", "-m", "rislab.output.render", str(folder)]
    command += [str(int(flag)) for flag in flags]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if result.returncode != 0:
        cause = result.stderr.strip().splitlines()[-1] if result.returncode == 1 else "VTK crashed"
        raise SetupError(
            f"The charts are drawn, but the field is not ({cause}). Check that the frames are "
            "whole. Without a display, install OSMesa or EGL: on Debian, libosmesa6 or libegl1."
        )
