"""From the user's UFL to compiled forms.

Each integral keeps the quadrature rule that FFCx gives it when it stands alone. And each compiled
form holds one rule on one kind of entity, with one kernel for each entity, because FFCx 0.11
miscompiles others: it reuses values from a one-point rule under other rules, and gives two
kernels one id.
"""

import fcntl
import functools
import operator
import os
from collections.abc import Collection, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ffcx.analysis import analyze_ufl_objects
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from rislab.errors import InputError, SetupError
from rislab.fem.ranks import MpiRanks
from rislab.output.files import writing

# These change rounding only. They keep NaN and infinity, and tie the cache to no processor.
COMPILER_FLAGS = [
    *("-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros"),
    *("-fassociative-math", "-freciprocal-math"),
]
# Most entries in the tables of linear elements are zero. With these the compiler unrolls the loops
# over them and drops those terms, for a third of the time. NaN still spreads through the others,
# but a branch could no longer be trusted to keep it out.
UNROLLING_FLAGS = [
    "-ffinite-math-only",
    *("--param=max-completely-peeled-insns=20000", "--param=max-completely-peel-times=16"),
]
_UNTAGGED = ("everywhere", "otherwise")
_RULES: dict[Hashable, dict[str, Any] | None] = {}


def with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """Name each integral's rule, so that derivatives are exactly those of the discrete energy."""
    integrals = []
    for integral in form.integrals():
        if integral.subdomain_id() not in _UNTAGGED and integral.subdomain_data() is None:
            raise InputError(
                f"The integral over subdomain {integral.subdomain_id()} has no mesh tags. Give its "
                "measure subdomain_data, or use Domain.dx and Domain.ds."
            )
        if rule := _rule(integral):
            integrals.append(integral.reconstruct(metadata=rule))
    return ufl.Form(integrals)


def _rule(integral: ufl.Integral) -> dict[str, Any] | None:
    """As FFCx chooses it. None for an integrand that is zero."""
    with compiling():
        form, given = ufl.Form([integral]), integral.metadata().values()
        # A signature is the same on all meshes, but rounds the points of a rule.
        key = form.signature(), *(np.asarray(value).tobytes() for value in given)
        if key not in _RULES:
            _RULES[key] = _chosen_rule(form)
    return _RULES[key]


def _chosen_rule(form: ufl.Form) -> dict[str, Any] | None:
    (data,) = analyze_ufl_objects([form], np.float64).form_data
    if not data.integral_data:
        return None
    chosen = data.integral_data[0].integrals[0].metadata()
    scheme = chosen["quadrature_rule"]
    if scheme == "custom":
        names = ("quadrature_rule", "quadrature_points", "quadrature_weights")
        return {name: chosen[name] for name in names}
    degree = 1 if scheme == "vertex" else chosen["quadrature_degree"]
    return {"quadrature_rule": scheme, "quadrature_degree": degree}


def terms(integral: ufl.Integral) -> Iterator[ufl.Integral]:
    """An integral for each term of a sum, with the metadata of the whole."""
    if isinstance(integral.integrand(), ufl.classes.Sum):
        for term in integral.integrand().ufl_operands:
            yield from terms(integral.reconstruct(term))
    else:
        yield integral


def views(form: ufl.Form, functions: Collection[Any]) -> list[fem.Function]:
    """Other functions in `form` that share the values of these, as `u.sub(0)` does."""
    arrays = [each.x.array for each in functions if isinstance(each, fem.Function)]
    return [
        each
        for each in form.coefficients()
        if not any(each is other for other in functions)
        and each.function_space.mesh.comm.allreduce(
            sum(np.shares_memory(each.x.array, array) for array in arrays)
        )
    ]


def uses(form: ufl.Form, terminals: Collection[Any]) -> bool:
    used = (*form.coefficients(), *form.constants())
    return bool(views(form, terminals)) or any(a is b for a in used for b in terminals)


def weighted(form: ufl.Form, weight: Any) -> ufl.Form:
    """With a factor in each integrand."""
    return ufl.Form(
        [
            each.reconstruct(
                each.integrand()
                * (ufl.avg(weight) if each.integral_type() == "interior_facet" else weight)
            )
            for each in form.integrals()
        ]
    )


class _PowersAsProducts(MultiFunction):
    """C's `pow` costs more than the rest of a typical kernel."""

    expr = MultiFunction.reuse_if_untouched

    def power(self, original: Any, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, ufl.classes.RealValue) and exponent.value() in range(3, 9):
            return functools.reduce(operator.mul, [base] * int(exponent.value()))
        return self.reuse_if_untouched(original, base, exponent)


def compiled(form: ufl.Form, ranks: MpiRanks, diagonal: bool = False) -> list[fem.Form]:
    """Compiled forms that add up to `form`, whose rules are fixed, or to its `diagonal`."""
    if form.empty():
        return []
    groups: dict[Hashable, list[ufl.Integral]] = {}
    for integral in map_integrand_dags(_PowersAsProducts(), expand_derivatives(form)).integrals():
        tags = None if integral.subdomain_id() in _UNTAGGED else id(integral.subdomain_data())
        rule = tuple(np.asarray(value).tobytes() for value in integral.metadata().values())
        groups.setdefault((integral.integral_type(), tags, rule), []).append(integral)

    degrees = [each.ufl_element().embedded_superdegree for each in form.arguments()]
    unrolls = degrees == [1, 1] and form.ufl_domain().ufl_cell().is_simplex
    part = {"part": "diagonal"} if diagonal else None
    with compiler(ranks, unrolls and not _has_branches(form)) as options:
        return [
            fem.form(_with_own_tags(each), form_compiler_options=part, jit_options=options)
            for each in groups.values()
        ]


@contextmanager
def compiler(ranks: MpiRanks, unrolls: bool = False) -> Iterator[dict[str, Any]]:
    """Gives DOLFINx's options for compiling into rislab's cache, and holds that meanwhile."""
    cache, flags = cache_folder(), COMPILER_FLAGS + UNROLLING_FLAGS * unrolls
    with _exclusive(cache, ranks), compiling():
        yield {"cache_dir": cache, "cffi_extra_compile_args": flags}


def _has_branches(form: ufl.Form) -> bool:
    kinds = ufl.classes.Conditional, ufl.classes.MaxValue, ufl.classes.MinValue
    return any(extract_type(form, kind) for kind in kinds)


def _with_own_tags(integrals: list[ufl.Integral]) -> ufl.Form:
    """Untagged integrals may carry different tags, which DOLFINx would refuse."""
    first = integrals[0]
    return ufl.Form(
        [
            ufl.Integral(
                each.integrand(),
                each.integral_type(),
                each.ufl_domain(),
                each.subdomain_id(),
                each.metadata(),
                first.subdomain_data(),
            )
            for each in integrals
        ]
    )


def cache_folder() -> Path:
    return dolfinx.jit.get_options()["cache_dir"] / "rislab"


def writing_to_cache(ranks: MpiRanks) -> AbstractContextManager[None]:
    remedy = "Set XDG_CACHE_HOME to a folder with room for compiled forms"
    return writing(cache_folder(), ranks, remedy)


@contextmanager
def compiling() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise SetupError(
            f"A form cannot be compiled ({error}). Check that it is valid UFL, and that a C "
            "compiler and Python's headers are installed."
        ) from error


@contextmanager
def _exclusive(cache: Path, ranks: MpiRanks) -> Iterator[None]:
    """Hold the cache, and clear the marks of killed compilations, which would time this one out."""
    with ExitStack() as stack:
        with writing_to_cache(ranks):
            if ranks.rank == 0:
                cache.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context((cache / "lock").open("a"))
                with suppress(OSError):  # without locks, a mark may belong to a living process
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    _clear_marks(cache, cache.stat().st_mtime_ns)
        yield


@functools.lru_cache(maxsize=1)
def _clear_marks(cache: Path, _changed: int) -> None:
    """Once for each change of the folder, which may hold many thousands of files."""
    names = {entry.name for entry in os.scandir(cache)}  # faster than iterdir
    for name in names:
        if name.endswith(".c") and f"{name}.cached" not in names:
            (cache / name).unlink()
