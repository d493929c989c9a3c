"""Which linear solver each system gets, unless the user has chosen one.

A preconditioner is stated as its PETSc options.
"""

from enum import Enum, auto

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.solvers import options
from rislab.fem.solvers.options import MUMPS, PREFIX
from rislab.fem.statement.statement import Statement

type Options = dict[str, str]

OWN_FACTOR: Options = {"pc_type": "python"}
"""That of `cholesky/`."""
COARSEST: Options = {"pc_type": "cholesky", **MUMPS}
"""For the last level of multigrid. It has an inertia, and bears empty aggregates."""
FOR_SADDLES: Options = {"ksp_type": "gmres", "ksp_pc_side": "right", "pc_type": "cholesky", **MUMPS}
"""With multipliers, the matrix is indefinite and its factor needs pivots."""

# Above these counts of unknowns, by dimension, multigrid beats a reused factor.
_DIRECT_LIMIT = {2: 50_000, 3: 8_000}
_OWN_FACTOR_LIMIT = {2: 1_000_000, 3: 8_000}  # the same for rislab's own, of equilibrium fields
_BY_DEGREES_LIMIT = 10_000  # the same for P2 in 3D
_OWN_FACTOR_RANKS = {1: 4, 2: 4, 3: 2}  # on more, its dense interface costs more than MUMPS
_LEAST_STALLED_RATE = 10  # thrice that on a compact body
_UNKNOWNS_A_CYCLE = 2_000  # a factor costs a cycle for 200 unknowns, and serves for ten digits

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
    # Whoever has asked for an iterative solver may have no room for a factor beside it.
    is_iterative = options.of_user(PREFIX).get("pc_type", "lu") not in ("lu", "cholesky")
    stands_apart = is_iterative and prefix == PREFIX + "equilibrium_"
    is_chosen = options.is_chosen(prefix) or (options.is_chosen(PREFIX) and not stands_apart)
    if is_chosen or dimension == 1 or set(statement.couplings) - {"Contact"}:
        return Method.WHOLE
    if nodal := statement.nodal:
        fits = _is_solid(nodal) and nodal.fields[0].ufl_element().degree > 1
        return Method.BY_DEGREES if fits and nodal.global_size > _BY_DEGREES_LIMIT else Method.WHOLE
    least = _PATCH_LIMIT if options.tunes_blocks() else _WHOLE_LIMIT[dimension]
    is_large = _weighted(whole, whole.global_size) >= least
    fits = bool(statement.equilibrium) and not statement.couplings
    return Method.BY_FIELDS if fits and is_large else Method.WHOLE


def _is_solid(unknowns: Unknowns) -> bool:
    """Whether they are one displacement in 3D."""
    first, *others = unknowns.fields
    return unknowns.mesh.topology.dim == 3 and not others and first.ufl_shape == (3,)


def has_patches(statement: Statement) -> bool:
    whole = statement.unknowns
    fits = statement.equilibrium and not statement.nodal and whole.mesh.topology.dim > 1
    fits = fits and not statement.couplings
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
    chosen = options.of_user(prefix)
    is_tuned = any(name.startswith(("pc_gamg_", "pc_mg_", "mg_")) for name in chosen)
    return chosen.get("pc_type", "gamg" if is_large or is_tuned else "") == "gamg"


def has_own_cycle(equilibrium: Unknowns, prefix: str) -> bool:
    """That of `multigrid/`. The user's options are meant for PETSc's."""
    fits = _is_solid(equilibrium) and needs_multigrid(equilibrium, prefix)
    return fits and not options.is_chosen(prefix) and not options.of_user(prefix + "mg_")


def for_equilibrium_block(equilibrium: Unknowns, prefix: str) -> Options:
    if needs_multigrid(equilibrium, prefix):
        return _aggregation(equilibrium.mesh.topology.dim)
    return direct(equilibrium, equilibrium.global_size, prefix)


def stalled_rate(unknowns: Unknowns) -> float:
    """The iterations a digit beyond which a factor, even of a compact body, beats multigrid."""
    return max(_LEAST_STALLED_RATE, unknowns.global_size / _UNKNOWNS_A_CYCLE)


def for_states_block(unknowns: Unknowns) -> Options:
    levels = "2" if unknowns.mesh.topology.dim == 2 else "0"
    return {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_levels": levels}


def for_levels() -> Options:
    """GAMG, with nothing to set up but its matrices."""
    idle = {"ksp_type": "preonly", "pc_type": "none"}
    return {
        **{name: value for name, value in _aggregation(3).items() if name.startswith("pc_")},
        **{f"mg_{level}_{name}": idle[name] for level in ("levels", "coarse") for name in idle},
    }


def _aggregation(dimension: int) -> Options:
    return {
        **{f"mg_coarse_{name}": value for name, value in COARSEST.items()},
        "pc_type": "gamg",
        "pc_gamg_reuse_interpolation": "false",
        "pc_gamg_threshold": "0.02",  # keeps aggregates from straddling a soft layer
        "pc_gamg_coarse_eq_limit": "1000",
        # On a graded mesh ten miss the greatest eigenvalue, and the cycle is then indefinite.
        "pc_gamg_esteig_ksp_max_it": "30",
        "mg_levels_ksp_max_it": "2" if dimension == 2 else "1",
    }
