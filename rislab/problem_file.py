"""Loading what `rislab run` names: a built-in problem, or a user's file."""

import importlib
import inspect
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rislab import examples
from rislab.errors import InputError
from rislab.input.text import read_bytes
from rislab.launcher import announced_size
from rislab.system.model import Problem


def load(name: str, flags: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """The problem and its settings. `flags` go to the function that builds it."""
    if flags.get("cells", 1) < 1:
        raise InputError(f"--cells is {flags['cells']}. Give 1 or more.")
    module = _module(name)
    problem, settings = getattr(module, "problem", None), getattr(module, "settings", {})
    accepted = inspect.signature(problem).parameters if callable(problem) else {}
    for flag in flags.keys() - accepted.keys():
        raise InputError(
            f"{name} takes no --{flag.replace('_', '-')}. Leave the flag out or, in a file of your "
            f"own, make problem a function with the argument {flag}."
        )
    if callable(problem):
        problem = problem(**flags)
    if not isinstance(problem, Problem) or not isinstance(settings, Mapping):
        raise InputError(
            f"{name} is not a problem file. Define problem, as an ArrayProblem, a FormProblem or a "
            'function that returns one, and settings, such as {"t_end": 1.0}.'
        )
    return problem, dict(settings)


def _module(name: str) -> types.ModuleType:
    if name in examples.NAMES:
        path = Path(examples.__file__).with_name(name.replace("-", "_") + ".py")
    elif name.endswith(".py"):
        path = Path(name)
    else:
        raise InputError(
            f"There is no problem {name!r}. Choose from {', '.join(examples.NAMES)}, or give a "
            "FILE.py."
        )
    source = read_bytes(path)
    # rislab's own start of MPI and DOLFINx has the clearer errors, so it goes before the file's.
    if b"dolfinx" in source or (announced_size() > 1 and b"ArrayProblem" not in source):
        importlib.import_module("rislab.fem")
    if name in examples.NAMES:
        return importlib.import_module(f"{examples.__name__}.{path.stem}")

    module = sys.modules["_rislab_problem"] = types.ModuleType("_rislab_problem")
    module.__file__ = str(path.resolve())
    sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script
    exec(compile(source, name, "exec"), vars(module))
    return module
