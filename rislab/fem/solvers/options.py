"""PETSc options: rislab's defaults, which the user's own override."""

import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from rislab.fem.assembly.unknowns import Unknowns

PREFIX = "ris_"

# Above these counts of unknowns, by dimension, multigrid beats a reused factorisation.
_DIRECT_LIMIT = {2: 50_000, 3: 8_000}
# Below this count, weighted by the density of the rows, PETSc's own Cholesky beats MUMPS.
_NATIVE_LIMIT = 50_000


_MUMPS = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": "1",  # with 24, counts the inertia
    "mat_mumps_icntl_24": "1",
    "mat_mumps_icntl_14": "50",
}


def solver_defaults(unknowns: Unknowns) -> dict[str, str]:
    """The preconditioner. Multigrid serves single scalar fields only."""
    count, dimension = unknowns.global_size, unknowns.mesh.topology.dim
    width = sum(group.width * max(group.element.degree, 1) for group in unknowns.groups)
    scalar, ranks = sum(group.width for group in unknowns.groups) == 1, unknowns.comm.size
    if scalar and dimension > 1 and count > _DIRECT_LIMIT[dimension]:
        return {
            "pc_type": "gamg",
            "pc_use_amat": "false",
            "pc_gamg_reuse_interpolation": "false",  # the active set changes the graph
        }
    if ranks == 1 and count * width**2 < _NATIVE_LIMIT:
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        return {"pc_type": "cholesky", "pc_factor_mat_ordering_type": ordering}
    return {"pc_type": "cholesky", **_MUMPS, "mat_mumps_icntl_8": "0"}  # J is scaled already


@contextmanager
def defaults(prefix: str, values: Mapping[str, str]) -> Iterator[None]:
    """Fill the gaps in the user's options. PETSc reads some only when it first solves."""
    options = PETSc.Options(prefix)
    kind = options.getString("pc_type", values["pc_type"])
    package = options.getString("pc_factor_mat_solver_type", "")
    if kind != values["pc_type"]:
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
