"""PETSc options: rislab's defaults, which the user's own override."""

import re
import sys
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

PREFIX = "ris_"
_BLOCKS = ("further_", "states_", "moving_")

ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"

WORKSPACE, _MOST_WORKSPACE = "mat_mumps_icntl_14", 2000  # in per cent over its own estimate
MUMPS = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": "1",  # with 24, counts the inertia
    "mat_mumps_icntl_24": "1",
    WORKSPACE: "50",
}


def declare_symmetric(matrix: Any) -> None:
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)


class Defaults:
    """They fill the gaps in the user's options, and are never taken for the user's.

    PETSc has one table for all runs, and reads some options only when it sets up. So a solver puts
    its own in force before that, in place of those of another with its prefix.
    """

    def __init__(self, stack: ExitStack, prefix: str, values: Mapping[str, str]) -> None:
        """They are withdrawn when `stack` closes."""
        chosen, usual = of_user(prefix), values.get("pc_type", "")
        if (kind := chosen.get("pc_type", usual)) != usual:
            values = MUMPS if kind in ("lu", "cholesky") else {}
        elif chosen.get("pc_factor_mat_solver_type") == "mumps":
            values = {**MUMPS, **values}
        self.prefix = prefix
        self.values = {name: value for name, value in values.items() if name not in chosen}
        stack.callback(self._withdraw)
        self.enforce()

    def enforce(self) -> None:
        if (other := _IN_FORCE.get(self.prefix)) is not self:
            if other:
                other._withdraw()
            options, _IN_FORCE[self.prefix] = PETSc.Options(self.prefix), self
            for name, value in self.values.items():
                options[name] = value

    def _withdraw(self) -> None:
        if _IN_FORCE.get(self.prefix) is self:
            options, chosen = PETSc.Options(self.prefix), of_user(self.prefix)
            for name in self.values.keys() - chosen.keys():
                options.delValue(name)
            del _IN_FORCE[self.prefix]

    def widen_workspace(self) -> bool:
        """Of MUMPS, unless the user has set it or it is vast already."""
        percent = int(self.values.get(WORKSPACE, _MOST_WORKSPACE))
        if percent < _MOST_WORKSPACE:
            self._withdraw()
            self.values[WORKSPACE] = str(2 * percent + 100)  # twice the room
            self.enforce()
        return percent < _MOST_WORKSPACE


_IN_FORCE: dict[str, Defaults] = {}


def of_user(prefix: str) -> dict[str, str]:
    """Without the prefix."""
    ours = {
        (d.prefix + name, value) for d in _IN_FORCE.values() for name, value in d.values.items()
    }
    options = PETSc.Options(prefix).getAll()
    return {name: value for name, value in options.items() if (prefix + name, value) not in ours}


def is_chosen(prefix: str) -> bool:
    """Whether the user has chosen a solver, or tuned PETSc's."""
    starts = ("pc_", "mat_", "ksp_type", "ksp_norm")
    return any(name.startswith(starts) for name in of_user(prefix))


def tunes_blocks() -> bool:
    """Whether the user has given options to the preconditioner by fields."""
    return any(name.removeprefix("equilibrium_").startswith(_BLOCKS) for name in of_user(PREFIX))


def keeps_blocks_definite(prefix: str) -> bool:
    """Whether the preconditioner by fields is definite or knows that it is not, as by default."""
    names = [name for block in _BLOCKS for name in of_user(prefix + block)]
    return not any("pc_type" in name or "pc_factor_" in name for name in names)


def counts_inertia(prefix: str, package: str) -> bool:
    """Whether a Cholesky factor is that of the matrix itself, and tells the signs of its pivots."""
    harmless = ("pc_factor_mat_solver_type", "pc_factor_mat_ordering_type")
    usual = {**MUMPS, "mat_mumps_icntl_8": "0"}
    altered = any(
        name.startswith(("pc_factor_", "mat_mumps_"))
        and name not in (*harmless, WORKSPACE)
        and usual.get(name) != value
        for name, value in of_user(prefix).items()
    )
    return package in ("petsc", "mumps") and not altered


def read_command_line() -> None:
    """Take `-ris_…` options from any script's command line, which petsc4py does not read."""
    options, words = PETSc.Options(), sys.argv[1:]
    for word, following in zip(words, [*words[1:], "-end"], strict=False):
        if word.startswith(f"-{PREFIX}") and word[1:] not in options.getAll():
            options[word] = None if re.match(r"--?[a-zA-Z]", following) else following


def warn_of_unused() -> None:
    options = PETSc.Options()
    for name in (PREFIX + each for each in of_user(PREFIX)):
        if not options.used(name):
            warnings.warn(f"PETSc has not used the option -{name}. Check its name.", stacklevel=1)
