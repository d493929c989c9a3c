"""Which linear solver each system gets, unless the user has chosen one.

A preconditioner is stated as its PETSc options.
"""

from enum import Enum, auto

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.solvers import options
from rislab.fem.solvers.options import MUMPS, PREFIX
from rislab.fem.statement.statement import Statement

type Options = dict[str, str]

OWN_FACTOR: Options = {}
"""That of `cholesky/`, which has no options."""

# Above these counts of unknowns, by dimension, multigrid beats a reused factor.
_DIRECT_LIMIT = {2: 50_000, 3: 8_000}
_OWN_FACTOR_LIMIT = {2: 1_000_000, 3: 8_000}  # the same for rislab's own, of equilibrium fields
_BY_DEGREES_LIMIT = 10_000  # the same for P2 in 3D
_OWN_FACTOR_RANKS = {1: 4, 2: 4, 3: 2}  # on more, its dense interface costs more than MUMPS

# These counts are weighted by the square of the rows' density.
_TINY_LIMIT = 2_000  # below it, calls into Python outweigh a factor
_PATCH_LIMIT = 30_000  # above it, patches pay
_WHOLE_LIMIT = {2: 250_000, 3: 30_000}  # above it, the solver by fields beats a factor of all


class Method(Enum):
    WHOLE = auto()
    BY_FIELDS = auto()
    BY_DEGREES = auto()


def method(statement: Statement, prefix: str) -> Method:
    """For the increment, or for the equilibrium fields beside it."""
    whole, dimension = statement.unknowns, statement.unknowns.mesh.topology.dim
    if options.is_chosen(PREFIX) or options.is_chosen(prefix) or dimension == 1:
        return Method.WHOLE
    if nodal := statement.nodal:
        first, *others = nodal.fields
        is_solid = dimension == 3 and not others and first.ufl_shape == (3,)
        fits = is_solid and first.ufl_element().degree > 1
        return Method.BY_DEGREES if fits and nodal.global_size > _BY_DEGREES_LIMIT else Method.WHOLE
    least = _PATCH_LIMIT if options.tunes_blocks() else _WHOLE_LIMIT[dimension]
    is_large = _weighted(whole, whole.global_size) >= least
    return Method.BY_FIELDS if statement.equilibrium and is_large else Method.WHOLE


def has_patches(statement: Statement) -> bool:
    whole = statement.unknowns
    fits = statement.equilibrium and not statement.nodal and whole.mesh.topology.dim > 1
    is_large = _weighted(whole, whole.global_size) >= _PATCH_LIMIT
    return bool(fits and is_large) and not options.is_chosen(PREFIX)


def greatest_patch(unknowns: Unknowns) -> float:
    """The most unknowns whose factor costs less than an iteration on all."""
    share = 0.3 if unknowns.mesh.topology.dim == 2 else 0.08
    return min(share * unknowns.global_size, _DIRECT_LIMIT[2])


def _weighted(unknowns: Unknowns, count: int) -> int:
    return count * unknowns.row_density**2


def for_whole(unknowns: Unknowns, prefix: str) -> Options:
    """Here multigrid serves single scalar fields only."""
    count, dimension = unknowns.global_size, unknowns.mesh.topology.dim
    scalar = sum(group.width for group in unknowns.groups) == 1
    if scalar and dimension > 1 and count > _DIRECT_LIMIT[dimension]:
        return {
            "pc_type": "gamg",
            "pc_use_amat": "false",
            "pc_gamg_reuse_interpolation": "false",  # the active set changes the graph
        }
    return direct(unknowns, count, prefix)


def direct(unknowns: Unknowns, count: int, prefix: str) -> Options:
    """For `count` of these unknowns."""
    ranks, dimension = unknowns.comm.size, unknowns.mesh.topology.dim
    if ranks == 1 and (dimension == 1 or _weighted(unknowns, count) < _TINY_LIMIT):
        return {"pc_type": "cholesky", "pc_factor_mat_ordering_type": options.ORDERING}
    if ranks <= _OWN_FACTOR_RANKS[dimension] and not options.is_chosen(prefix):
        return OWN_FACTOR
    return {"pc_type": "cholesky", **MUMPS, "mat_mumps_icntl_8": "0"}  # J is scaled already


def needs_multigrid(equilibrium: Unknowns, prefix: str) -> bool:
    dimension, ranks = equilibrium.mesh.topology.dim, equilibrium.comm.size
    limits = _OWN_FACTOR_LIMIT if ranks <= _OWN_FACTOR_RANKS[dimension] else _DIRECT_LIMIT
    is_large = equilibrium.global_size > limits[dimension]
    return options.of_user(prefix).get("pc_type", "gamg" if is_large else "") == "gamg"


def for_equilibrium_block(equilibrium: Unknowns, prefix: str) -> Options:
    if needs_multigrid(equilibrium, prefix):
        return _aggregation(equilibrium.mesh.topology.dim)
    return direct(equilibrium, equilibrium.global_size, prefix)


def for_states_block(unknowns: Unknowns) -> Options:
    levels = "2" if unknowns.mesh.topology.dim == 2 else "0"
    return {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_levels": levels}


def by_degrees() -> Options:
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


def _aggregation(dimension: int) -> Options:
    coarsest = {"pc_type": "cholesky", **MUMPS}  # it has an inertia, and bears empty aggregates
    return {
        **{f"mg_coarse_{name}": value for name, value in coarsest.items()},
        "pc_type": "gamg",
        "pc_gamg_reuse_interpolation": "false",
        "pc_gamg_threshold": "0.02",  # keeps aggregates from straddling a soft layer
        "pc_gamg_coarse_eq_limit": "1000",
        # On a graded mesh ten miss the greatest eigenvalue, and the cycle is then indefinite.
        "pc_gamg_esteig_ksp_max_it": "30",
        "mg_levels_ksp_max_it": "2" if dimension == 2 else "1",
    }
