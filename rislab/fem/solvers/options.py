"""PETSc options: rislab's defaults, which the user's own override."""

import math
import re
import sys
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

from rislab.fem.assembly.unknowns import Unknowns

PREFIX = "ris_"

# Above these counts of unknowns, by dimension, multigrid beats a reused factorisation.
_DIRECT_LIMIT = {2: 50_000, 3: 8_000}
# Below this count, weighted by the density of the rows, PETSc's own Cholesky beats MUMPS.
_NATIVE_LIMIT = 50_000
_WHOLE_LIMIT = 30_000  # and below this one, a factor of all fields beats the solver by fields
_BY_DEGREES_LIMIT = 10_000  # unknowns of P2 in 3D, above which multigrid beats MUMPS
LEAST_SHARE = 1e-6  # of one mode in a random force
_ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"

WORKSPACE, _MOST_WORKSPACE = "mat_mumps_icntl_14", 2000  # in per cent over its own estimate
_MUMPS = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": "1",  # with 24, counts the inertia
    "mat_mumps_icntl_24": "1",
    WORKSPACE: "50",
}
_COARSE = {"pc_type": "cholesky", **_MUMPS}  # it has an inertia, and bears empty aggregates


def solver_defaults(unknowns: Unknowns) -> dict[str, str]:
    """The preconditioner for a whole system. There multigrid serves single scalar fields only."""
    count, dimension = unknowns.global_size, unknowns.mesh.topology.dim
    scalar = sum(group.width for group in unknowns.groups) == 1
    if scalar and dimension > 1 and count > _DIRECT_LIMIT[dimension]:
        return {
            "pc_type": "gamg",
            "pc_use_amat": "false",
            "pc_gamg_reuse_interpolation": "false",  # the active set changes the graph
        }
    return direct_defaults(unknowns, count)


def direct_defaults(unknowns: Unknowns, count: float) -> dict[str, str]:
    """For `count` of these unknowns."""
    if unknowns.comm.size == 1 and count * unknowns.row_density**2 < _NATIVE_LIMIT:
        return {"pc_type": "cholesky", "pc_factor_mat_ordering_type": _ORDERING}
    return {"pc_type": "cholesky", **_MUMPS, "mat_mumps_icntl_8": "0"}  # J is scaled already


def given(prefix: str) -> bool:
    return bool(of_user(prefix))


def goes_by_fields(unknowns: Unknowns, prefix: str) -> bool:
    """Whether a system with equilibrium fields is large, and the user has chosen no solver."""
    large = unknowns.global_size * unknowns.row_density**2 >= _WHOLE_LIMIT
    return large and unknowns.mesh.topology.dim > 1 and not _is_chosen(prefix)


def goes_by_degrees(nodal: Unknowns, prefix: str) -> bool:
    """Whether they are one large vector field of higher order in 3D, with no solver chosen."""
    (first, *others), is_solid = nodal.fields, nodal.mesh.topology.dim == 3
    fits = is_solid and not others and first.ufl_shape == (3,) and first.ufl_element().degree > 1
    is_chosen = _is_chosen(prefix) or _is_chosen(PREFIX)
    return fits and nodal.global_size > _BY_DEGREES_LIMIT and not is_chosen


def _is_chosen(prefix: str) -> bool:
    starts = ("pc_", "mat_", "ksp_type", "ksp_norm")
    return any(name.startswith(starts) for name in of_user(prefix))


def needs_multigrid(equilibrium: Unknowns, prefix: str) -> bool:
    is_large = equilibrium.global_size > _DIRECT_LIMIT[equilibrium.mesh.topology.dim]
    return of_user(prefix).get("pc_type", "gamg" if is_large else "") == "gamg"


def keeps_blocks_definite(prefix: str) -> bool:
    """Whether the preconditioner by fields is definite or knows that it is not, as by default."""
    names = [
        name for block in ("further_", "states_", "moving_") for name in of_user(prefix + block)
    ]
    return not any("pc_type" in name or "pc_factor_" in name for name in names)


def gains_by_twin(equilibrium: Unknowns, prefix: str) -> bool:
    """Whether to solve with PETSc's LU in blocks. It is thrice as fast, but tells no inertia."""
    first, *others = equilibrium.groups
    in_blocks = first.width > 1 and not others and equilibrium.mesh.topology.dim == 2
    serial = equilibrium.comm.size == 1 and not needs_multigrid(equilibrium, prefix)
    return in_blocks and serial and not given(prefix)


def twin_defaults() -> dict[str, str]:
    return {"pc_type": "lu", "pc_factor_mat_ordering_type": _ORDERING}


def equilibrium_defaults(equilibrium: Unknowns, prefix: str, has_twin: bool) -> dict[str, str]:
    """For their block. If a factor serves many solves, PETSc's own is the faster."""
    if not needs_multigrid(equilibrium, prefix):
        return direct_defaults(equilibrium, math.inf if has_twin else equilibrium.global_size / 4)
    return _aggregation(equilibrium.mesh.topology.dim)


def by_degrees_defaults() -> dict[str, str]:
    return {
        "pc_type": "mg",
        "pc_mg_levels": "2",
        "pc_use_amat": "false",
        "mg_levels_pc_type": "pbjacobi",
        "mg_levels_ksp_max_it": "2",
        "mg_levels_esteig_ksp_type": "cg",
        "mg_levels_esteig_ksp_max_it": "20",
        **{f"mg_coarse_{name}": value for name, value in _aggregation(3).items()},
        "mg_coarse_mg_levels_ksp_max_it": "2",
    }


def _aggregation(dimension: int) -> dict[str, str]:
    return {
        **{f"mg_coarse_{name}": value for name, value in _COARSE.items()},
        "pc_type": "gamg",
        "pc_gamg_reuse_interpolation": "false",
        "pc_gamg_threshold": "0.02",  # keeps aggregates from straddling a soft layer
        "pc_gamg_coarse_eq_limit": "1000",
        # On a graded mesh ten miss the greatest eigenvalue, and the cycle is then indefinite.
        "pc_gamg_esteig_ksp_max_it": "30",
        "mg_levels_ksp_max_it": "2" if dimension == 2 else "1",
    }


def states_defaults(unknowns: Unknowns) -> dict[str, str]:
    levels = "2" if unknowns.mesh.topology.dim == 2 else "0"
    return {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_levels": levels}


def patch_limit(unknowns: Unknowns) -> float:
    """The most unknowns whose factor costs less than an iteration on all."""
    share = 0.3 if unknowns.mesh.topology.dim == 2 else 0.08
    return min(share * unknowns.global_size, _DIRECT_LIMIT[2])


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
            values = _MUMPS if kind in ("lu", "cholesky") else {}
        elif chosen.get("pc_factor_mat_solver_type") == "mumps":
            values = {**_MUMPS, **values}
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


def counts_inertia(prefix: str, package: str) -> bool:
    """Whether a Cholesky factor is that of the matrix itself, and tells the signs of its pivots."""
    harmless = ("pc_factor_mat_solver_type", "pc_factor_mat_ordering_type")
    usual = {**_MUMPS, "mat_mumps_icntl_8": "0"}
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
