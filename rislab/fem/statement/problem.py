"""Problems whose energy is a UFL form: the user's statement, checked and compiled."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from threadpoolctl import threadpool_limits

from rislab.errors import InputError, RislabError
from rislab.fem import litter
from rislab.fem.assembly import forms
from rislab.fem.assembly.derivatives import Derivatives
from rislab.fem.assembly.load_samples import Signals
from rislab.fem.assembly.unknowns import Unknowns, lives_on_cells, own_name, scalar_element
from rislab.fem.contact.condition import Contact
from rislab.fem.contact.surface import Surface
from rislab.fem.meshes.memory import check_size
from rislab.fem.model import FormModel
from rislab.fem.periodic.condition import Periodic, periodic_images
from rislab.fem.periodic.ties import Ties
from rislab.fem.private import holds, takes_values_from
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers import options
from rislab.fem.statement import accumulated, checks, forces, leftovers
from rislab.fem.statement.conditions import (
    Condition,
    compiled_probe,
    extended_reactions,
    held_unknowns,
)
from rislab.fem.statement.coupling import coupling
from rislab.fem.statement.metric import MetricSource
from rislab.fem.statement.outputs import checked_outputs
from rislab.fem.statement.points import PointProbe, ValueAt
from rislab.fem.statement.statement import Statement
from rislab.fem.statement.states import State
from rislab.system.dissipation import AnyDissipation, uneven_metric
from rislab.system.loads import LoadHistory
from rislab.system.model import Model, Problem, checked_corners, checked_probes
from rislab.system.ranks import Vector


class FormProblem(Problem):
    """A system whose energy is one UFL form. Its derivatives are derived.

    Args:
        energy: A scalar form in the states, the equilibrium fields, the time and the loads.
        state: A function on P1, DG0 or quadrature points, or a list of them. It holds the initial
            state before a run, and the final one after it. With `contact` it may be None.
        time: The constant that stands for t.
        dissipation: An `L1`, `Norm`, `Yield` or `Projection`, or a list with one for each state.
        bcs: Dirichlet conditions and `Periodic`, on any field. Only those on equilibrium fields may
            change in time.
        equilibrium: Lagrange or Real functions without dissipation, which are always at rest.
        contact: A `Contact` for each obstacle.
        loads: Maps constants to functions of `t`, and functions to functions of `(t, x)`.
        metric: The operator V: a factor on the lumped mass or, for one scalar state, a bilinear
            form or a PETSc matrix.
        bounds: `(lower, upper)` for the state, with None for no bound, or a list of such pairs.
        probes: Numbers to record at each step, by name: scalar forms, `value_at`, or functions
            of `t`. The steps are made short enough to draw them.
        corners: Further times to land on. Those of each `LoadHistory` are known already.
        outputs: UFL expressions, scalar forms and `value_at` to store in each frame, by name.
    """

    _keeps_states = False

    def __init__(
        self,
        energy: ufl.Form,
        state: fem.Function | Sequence[fem.Function] | None,
        time: fem.Constant,
        dissipation: AnyDissipation | Sequence[AnyDissipation] | None,
        bcs: Sequence[fem.DirichletBC | Periodic] = (),
        *,
        equilibrium: Sequence[fem.Function] = (),
        contact: Sequence[Contact] = (),
        loads: Mapping[Any, Callable[..., Any]] | None = None,
        metric: Any = 1.0,
        bounds: Any = (None, None),
        probes: Mapping[str, ufl.Form | ValueAt | Callable[[float], float]] | None = None,
        corners: Iterable[float] = (),
        outputs: Mapping[str, Any] | None = None,
    ) -> None:
        functions, in_equilibrium = _listed(state), _listed(equilibrium)
        fields = [*functions, *in_equilibrium]
        contacts = checks.checked_contacts(_listed(contact), in_equilibrium)
        is_stateless = contacts and not functions and not _listed(dissipation)
        per_state = [] if is_stateless else _per_state(state, dissipation, bounds)
        checks.check_fields(fields, len(functions))
        checks.check_form(energy)
        carriers = forces.carriers(energy, functions)
        solved = forces.with_forces(energy, carriers)
        checks.check_energy(solved, fields)
        loads = checks.checked_loads(time, loads or {}, fields)
        periodic = [each for each in _listed(bcs) if isinstance(each, Periodic)]
        dirichlet = [each for each in _listed(bcs) if not isinstance(each, Periodic)]
        conditions = _conditions(dirichlet, fields, len(functions), [time, *loads])
        mesh = fields[0].function_space.mesh
        self._comm = mesh.comm
        litter.make_room(mesh, litter.OF_A_PROBLEM)
        dofmaps = [each.function_space.dofmap for each in fields if not _on_cells(each)]
        count = sum(dofmap.index_map.size_global * dofmap.index_map_bs for dofmap in dofmaps)
        check_size(count, mesh.topology.dim, self._comm)

        ranks, unknowns = self._ranks(), Unknowns(fields)
        self._first_ranks = ranks
        states = [State(*each, unknowns, [time, *loads], ranks) for each in per_state]
        images = periodic_images(periodic, fields, energy)
        ties = Ties(unknowns, images, held_unknowns(unknowns, conditions))
        surfaces = [Surface(each, [time, *loads], unknowns, ties, ranks) for each in contacts]
        probes = checked_probes(probes)
        listed = [*probes.values(), *(outputs.values() if isinstance(outputs, Mapping) else ())]
        reacting = extended_reactions(listed, ties, unknowns)
        compiled = {name: _probe(name, each, mesh, ranks) for name, each in probes.items()}
        written = [energy, *(each for each in probes.values() if isinstance(each, ufl.Form))]
        written += [e.expression * ufl.dx(mesh) for e in probes.values() if isinstance(e, ValueAt)]
        thresholds = [each for state in states for each in state.written]
        thresholds += [each.written for each in surfaces if each.has_friction]
        quantities = accumulated.used_in([*written, *thresholds])
        outputs = checked_outputs(outputs, mesh)
        shown = [e.expression if isinstance(e, PointProbe) else e for e in outputs.values()]
        with_shown = accumulated.used_in([*written, *thresholds, *shown])
        checks.check_accumulated(with_shown, functions, mesh)
        in_rules = [scalar for each in with_shown for scalar in each.written]
        checks.check_tractions([energy, *thresholds, *in_rules], [*written, *shown], contacts)
        sources = [scalar * ufl.dx(mesh) for each in quantities for scalar in each.written]
        sources += [p * ufl.dx(mesh) for each in surfaces for p in each.obstacle.driven]
        degrees = {
            each: 1 if type(load) is LoadHistory and load._is_continuous else math.inf
            for each, load in loads.items()
        }
        degrees |= dict.fromkeys([*forms.views(energy, loads), *quantities], math.inf)
        coupled, estimates = coupling(states, energy, carriers)
        degrees |= {f: math.inf for each in estimates for f in (each.value, each.heading)}
        solved = solved + coupled if coupled else solved
        helpers = [each.anchor for each in carriers]
        helpers += [each.slope for each in quantities if type(each) is accumulated.History]
        degrees |= dict.fromkeys(helpers, math.inf)
        derivatives = Derivatives(solved, unknowns, {time: 1, **degrees}, ranks)
        varying = [time, *loads, *fields, *quantities]
        source = MetricSource(metric, functions or [surfaces[0].u], varying, ranks)
        if source.factors is None and (surfaces or images):
            raise InputError("Contact and Periodic need a lumped metric. Give metric as a number.")
        if source.factors is None and states[0].surface:
            raise uneven_metric()
        tables = [load.corners for load in loads.values() if isinstance(load, LoadHistory)]
        timed = [each for each in probes.values() if not isinstance(each, ufl.Form | ValueAt)]
        has_fields = any(isinstance(each, fem.Function) for each in loads)
        prescribed = [each.values for each in conditions if each.varies and has_fields]
        self._statement = Statement(
            source=energy,
            states=states,
            unknowns=unknowns,
            equilibrium=Unknowns(in_equilibrium) if in_equilibrium else None,
            nodal=_after_condensation(fields, len(functions), solved) if source.factors else None,
            time=time,
            loads=loads,
            conditions=conditions,
            ties=ties if images else None,
            periodic=[field for field, _ in images],
            reacting=reacting,
            contacts=surfaces,
            accumulated=with_shown,
            only_shown=len(with_shown) - len(quantities),
            estimates=estimates,
            derivatives=derivatives,
            hessian=functools.cache(derivatives.hessian_block),
            degree=math.inf if in_equilibrium else derivatives.gradient_degree(),
            metric=source,
            probes=compiled,
            outputs=outputs,
            signals=Signals([*written, *sources, *thresholds], [time, *loads], timed, prescribed),
            corners=checked_corners(itertools.chain(checked_corners(corners), *tables)),
        )
        self._initial: list[Vector] = []
        self._left: list[Vector] = []
        self._token = object()  # functions that held the problem itself would keep it alive
        self._lasting = [*functions, *(each.u for each in surfaces[:1])]  # what holds states
        leftovers.warn_of(self._lasting)

    def __repr__(self) -> str:
        statement, count = self._statement, len(self._statement.states)
        fields, topology = statement.unknowns.fields, statement.unknowns.mesh.topology
        names = [own_name(each, "z" if k < count else "u") for k, each in enumerate(fields)]
        return (
            f"<FormProblem: {statement.unknowns.global_size:,} unknowns on "
            f"{topology.index_map(topology.dim).size_global:,} {topology.cell_name()} cells; "
            f"states {names[:count]}; in equilibrium {names[count:]}; "
            f"probes {list(statement.probes)}>"
        )

    def _ranks(self) -> MpiRanks:
        return MpiRanks(self._comm)

    @contextmanager
    def _open(self) -> Iterator[Model]:
        ranks, statement = self._ranks(), self._statement
        self._first_ranks.report_to(ranks)
        litter.make_room(statement.unknowns.mesh, litter.OF_A_RUN)
        fields = [*statement.unknowns.fields, *statement.accumulated]
        functions = self._lasting
        states = [each.x.array for each in functions]
        leftovers.warn_of(functions, self._token)
        # A second run starts where the first did, unless the user has set a new state since.
        untouched = all(map(np.array_equal, states, self._left, itertools.repeat(True)))
        if all(ranks.gather(untouched)) and self._left:
            for field, values in zip(fields, self._initial, strict=True):
                field.x.array[:] = values
        self._initial = [field.x.array.copy() for field in fields]
        starts = [each.copy() for each in states]

        with session(ranks) as stack:
            try:
                yield FormModel(self._statement, ranks, stack)
            finally:
                self._left = [each.copy() for each in states]
                leftovers.note(functions, self._token, starts)


@contextmanager
def session(ranks: MpiRanks) -> Iterator[ExitStack]:
    """For the PETSc objects of one run."""
    options.read_command_line()
    with threadpool_limits(limits=1), ExitStack() as stack:
        try:
            yield stack
        except BaseException as error:
            if ranks.size > 1 and not isinstance(error, RislabError | GeneratorExit):
                stack.pop_all()  # clean-up is collective, and this rank may be alone
            raise
    if ranks.rank == 0:  # only now, when rislab's own defaults are gone
        options.warn_of_unused()


def _listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [] if items is None else [items]


def _per_state(state: Any, dissipation: Any, bounds: Any) -> list[tuple[Any, Any, Any]]:
    if state is None:
        raise InputError(
            "There is no state. Give one. Only a problem with contact may have None, and then "
            "None as its dissipation too."
        )
    if not isinstance(state, list | tuple):
        return [(state, dissipation, bounds)]
    if isinstance(bounds, tuple) and len(bounds) == 2 and all(each is None for each in bounds):
        bounds = [None] * len(state)
    if not state or any(len(_listed(each)) != len(state) for each in (dissipation, bounds)):
        raise InputError(
            f"There are {len(state)} states. Give one or more, with a list of as many dissipations "
            "and, if any has bounds, of as many pairs: bounds=[None, (0, 1)]."
        )
    pairs = [(None, None) if each is None else each for each in bounds]
    return list(zip(state, _listed(dissipation), pairs, strict=True))


def _on_cells(field: fem.Function) -> bool:
    return lives_on_cells(scalar_element(field))


def _after_condensation(
    fields: list[fem.Function], states: int, energy: ufl.Form
) -> Unknowns | None:
    """States on cells can be eliminated, unless they reach into other cells or are all there is."""
    local = [each for each in fields[:states] if _on_cells(each)]
    nodal = [each for each in fields if not _on_cells(each)]
    across = [
        each
        for each in energy.integrals()
        if each.integral_type() not in ("cell", "exterior_facet")
    ]
    if not local or not nodal or (across and forms.uses(ufl.Form(across), local)):
        return None
    return Unknowns(nodal)


def _conditions(
    bcs: list[Any], fields: list[fem.Function], states: int, varying: list[Any]
) -> list[Condition]:
    conditions = []
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(
                f"bcs holds a {type(bc).__name__}. Give results of fem.dirichletbc, or Periodic."
            )
        owners = [number for number, field in enumerate(fields) if holds(field, bc)]
        if len(owners) != 1:
            raise InputError(
                f"A Dirichlet condition fits {len(owners)} of the problem's fields. Give each "
                "field a space of its own (space.clone()), and build its conditions on that."
            )
        if owners[0] < states and any(takes_values_from(bc, each) for each in varying):
            raise InputError(
                "A Dirichlet value of the state depends on time, which would dissipate energy "
                "unaccounted. Keep it constant, and load the state through the energy."
            )
        if any(takes_values_from(bc, field) for field in fields):
            raise InputError(
                "A Dirichlet value is one of the problem's fields. Give a function of its own, or "
                "tie the fields together by a term in the energy."
            )
        conditions.append(Condition(fields[owners[0]], bc))
    return conditions


def _probe(
    name: str, probe: Any, mesh: Any, ranks: MpiRanks
) -> list[fem.Form] | PointProbe | Callable[[float], float]:
    if isinstance(probe, ValueAt):
        return PointProbe(name, probe, mesh)
    if isinstance(probe, ufl.Form) and not probe.arguments():
        return compiled_probe(probe, ranks)
    if isinstance(probe, ufl.Form | ufl.core.expr.Expr) or not callable(probe):
        raise InputError(
            f"The probe {name!r} is not usable. Give a scalar form, such as z * dx, a value at a "
            "point, such as value_at(z, (0, 1)), or a function of t."
        )
    return probe
