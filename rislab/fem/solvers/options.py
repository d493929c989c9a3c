"""PETSc options: rislab's defaults, which the user's own override."""

import math
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from petsc4py import PETSc

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.owning import owned

PREFIX = "ris_"

# Above these counts of unknowns, by dimension, multigrid beats a reused factorisation.
_DIRECT_LIMIT = {2: 50_000, 3: 8_000}
# Below this count, weighted by the density of the rows, PETSc's own Cholesky beats MUMPS.
_NATIVE_LIMIT = 50_000
_ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"

_MUMPS = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": "1",  # with 24, counts the inertia
    "mat_mumps_icntl_24": "1",
    "mat_mumps_icntl_14": "50",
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
    return bool(PETSc.Options(prefix).getAll())


def goes_by_fields(unknowns: Unknowns, prefix: str) -> bool:
    """Whether a system with equilibrium fields is large, and the user has chosen no solver."""
    names = PETSc.Options(prefix).getAll()
    chosen = any(name.startswith(("pc_", "mat_", "ksp_type", "ksp_norm")) for name in names)
    large = unknowns.global_size * unknowns.row_density**2 >= _NATIVE_LIMIT
    return large and unknowns.mesh.topology.dim > 1 and not chosen


def needs_multigrid(equilibrium: Unknowns) -> bool:
    return equilibrium.global_size > _DIRECT_LIMIT[equilibrium.mesh.topology.dim]


def gains_by_twin(equilibrium: Unknowns, prefix: str) -> bool:
    """Whether to solve with PETSc's LU in blocks. It is thrice as fast, but tells no inertia."""
    first, *others = equilibrium.groups
    in_blocks = first.width > 1 and not others and equilibrium.mesh.topology.dim == 2
    serial = equilibrium.comm.size == 1 and not needs_multigrid(equilibrium)
    return in_blocks and serial and not given(prefix)


def twin_defaults() -> dict[str, str]:
    return {"pc_type": "lu", "pc_factor_mat_ordering_type": _ORDERING}


def equilibrium_defaults(equilibrium: Unknowns, has_twin: bool) -> dict[str, str]:
    """For their block. If a factor serves many solves, PETSc's own is the faster."""
    if not needs_multigrid(equilibrium):
        return direct_defaults(equilibrium, math.inf if has_twin else equilibrium.global_size / 4)
    return {
        **{f"mg_coarse_{name}": value for name, value in _COARSE.items()},
        "pc_type": "gamg",
        "pc_gamg_reuse_interpolation": "false",
        "pc_gamg_threshold": "0.02",  # keeps aggregates from straddling a soft layer
        "pc_gamg_coarse_eq_limit": "1000",
        "mg_levels_ksp_max_it": "2" if equilibrium.mesh.topology.dim == 2 else "1",
    }


def states_defaults(unknowns: Unknowns) -> dict[str, str]:
    levels = "2" if unknowns.mesh.topology.dim == 2 else "0"
    return {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_levels": levels}


def patch_limit(unknowns: Unknowns) -> float:
    """The most unknowns whose factor costs less than an iteration on all."""
    share = 0.3 if unknowns.mesh.topology.dim == 2 else 0.08
    return min(share * unknowns.global_size, _DIRECT_LIMIT[2])


def preconditioner(stack: ExitStack, prefix: str, values: Mapping[str, str], matrix: Any) -> Any:
    """With these defaults. It lives until `stack` closes."""
    pc = owned(stack, PETSc.PC().create(matrix.comm))
    pc.setOptionsPrefix(prefix)
    stack.enter_context(defaults(prefix, values))
    pc.setOperators(matrix)
    pc.setFromOptions()
    return pc


def declare_symmetric(matrix: Any) -> None:
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)


def clear_failure(pc: Any, *operators: Any) -> None:
    """Or PETSc's own Cholesky would report its zero pivot for ever."""
    failed = pc.getFailedReason()
    if failed if pc.comm.size == 1 else pc.comm.tompi4py().allreduce(failed):
        pc.reset()
        pc.setOperators(*operators)


def negative_pivots(pc: Any, or_zero: bool = True) -> int:
    """Of a Cholesky factor."""
    count = 1
    if not pc.getFailedReason():
        factor = pc.getFactorMatrix()
        count = int(sum(factor.getInertia()[: 1 + or_zero]))
        factor.destroy()
    # MUMPS tells the first rank only.
    return count if pc.comm.size == 1 else int(pc.comm.tompi4py().bcast(count))


@contextmanager
def defaults(prefix: str, values: Mapping[str, str]) -> Iterator[None]:
    """Fill the gaps in the user's options. PETSc reads some only when it first solves."""
    options = PETSc.Options(prefix)
    usual = values.get("pc_type", "")
    kind = options.getString("pc_type", usual)
    package = options.getString("pc_factor_mat_solver_type", "")
    if kind != usual:
        values = _MUMPS if kind in ("lu", "cholesky") else {}
    elif package == "mumps":
        values = {**_MUMPS, **values}
    added = [name for name in values if not options.hasName(name)]
    for name in added:
        options[name] = values[name]
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)


def counts_inertia(prefix: str, package: str) -> bool:
    """Whether a Cholesky factor is that of the matrix itself, and tells the signs of its pivots."""
    options = PETSc.Options(prefix)
    harmless = ("pc_factor_mat_solver_type", "pc_factor_mat_ordering_type")
    usual = {**_MUMPS, "mat_mumps_icntl_8": "0"}
    altered = any(
        name.startswith(("pc_factor_", "mat_mumps_"))
        and name not in (*harmless, "mat_mumps_icntl_14")
        and usual.get(name) != value
        for name, value in options.getAll().items()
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
    for name in options.getAll():
        if name.startswith(PREFIX) and not options.used(name):
            warnings.warn(f"PETSc has not used the option -{name}. Check its name.", stacklevel=1)
