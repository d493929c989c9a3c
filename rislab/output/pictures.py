"""`rislab plot`: all pictures of a results folder."""

import importlib.util
import json
import math
import subprocess
import sys
from pathlib import Path

from rislab.errors import InputError, SetupError
from rislab.output import charts, frames, summary, table
from rislab.output.files import writing
from rislab.output.folder import levels, read_solution
from rislab.output.view import View
from rislab.system.ranks import Ranks


def draw_folder(folder: Path, view: View) -> None:
    if view.deformed is not None and not math.isfinite(view.deformed):
        raise InputError(f"The factor of --deformed is {view.deformed}. Give a finite one.")
    if view.picture and Path(view.picture).suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise InputError(f"{view.picture} is not the name of a picture. End it in .png or .jpg.")
    for each in levels(folder) or [folder]:
        solution = read_solution(each)
        tol = summary.read(each)["settings"]["tol"] if (each / summary.NAME).exists() else None
        with writing(each, Ranks()):
            table.write_cycles(each, solution)
            charts.save_all(each, solution, tol)
        if (each / frames.INDEX).exists():
            _render(each, view)
        elif view._replace(animate=False, show_mesh=False) != View():
            raise InputError(f"{each} holds no fields. Leave out the options that choose one.")


def _render(folder: Path, view: View) -> None:
    """In a process of its own, since VTK crashes where it finds no OpenGL."""
    if importlib.util.find_spec("pyvista") is None:
        raise SetupError("The charts are drawn, but the field needs PyVista: pip install pyvista.")
    view.check(folder)
    if view.picture:
        with writing(Path(view.picture).parent, Ranks()):
            Path(view.picture).parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-P", "-m", "rislab.output.render", str(folder), json.dumps(view)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if result.returncode != 0:
        cause = result.stderr.strip().splitlines()[-1] if result.returncode == 1 else "VTK crashed"
        raise SetupError(
            f"The charts are drawn, but the field is not ({cause}). Check that the frames are "
            "whole. Without a display, install OSMesa or EGL: on Debian, libosmesa6 or libegl1."
        )
