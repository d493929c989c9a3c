"""`summary.json`. Its format version stands for the whole results folder."""

import platform
from pathlib import Path
from typing import Any

import numpy as np

from rislab.output.files import read_json, write_json
from rislab.output.solution import Solution
from rislab.stepping.settings import Settings
from rislab.system.model import Model
from rislab.version import __version__

NAME = "summary.json"
FORMAT_VERSION = 8


def write(
    folder: Path, solution: Solution, settings: Settings, model: Model, **outcome: Any
) -> None:
    versions = {"rislab": __version__, "python": platform.python_version(), "numpy": np.__version__}
    content = {
        "format_version": FORMAT_VERSION,
        **outcome,
        "state": model.storage.state_name,
        "steps": solution.steps,
        "s": solution.s[-1],
        "t": solution.t[-1],
        "energy": solution.energy[-1],
        "dissipated": solution.dissipated[-1],
        "work": solution.work[-1],
        "balance_gap": solution.balance_gap[-1],
        "mesh_error": np.fmax.reduce(solution.mesh_error),
        "residual_sum": solution.residual_sum,
        "residual_max": solution.residual_max,
        "jumps": [jump._asdict() for jump in solution.jumps],
        "bifurcations": [each._asdict() for each in solution.bifurcations],
        "solve_seconds": solution.solve_seconds,
        "ranks": model.ranks.size,
        "counters": solution.counters,
        "settings": settings.for_record(),
        "versions": versions | model.storage.versions(),
    }
    write_json(folder / NAME, content)


def read(folder: Path) -> dict[str, Any]:
    return read_json(folder / NAME, FORMAT_VERSION)
