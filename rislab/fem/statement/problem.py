"""Problems whose energy is a UFL form: the user's statement, checked and compiled."""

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
from rislab.fem.assembly import forms
from rislab.fem.assembly.derivatives import Derivatives
from rislab.fem.assembly.load_samples import Signals
from rislab.fem.assembly.unknowns import LinearForm
from rislab.fem.meshes.memory import check_size
from rislab.fem.model import FormModel, Statement
from rislab.fem.solvers import options
from rislab.fem.statement.conditions import Condition, holds
from rislab.fem.statement.nodal import MetricSource, Threshold
from rislab.fem.team import MpiTeam
from rislab.system.dissipation import L1, check_model
from rislab.system.loads import LoadHistory
from rislab.system.model import Model, Problem, checked_corners, checked_probes
from rislab.system.team import Vector

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


class FormProblem(Problem):
    """A system whose energy is one UFL form. Its derivatives are derived.

    `state` is a scalar P1 function, which holds the initial state before a run and the final one
    after it. `time` is the constant that stands for t. The `equilibrium` fields carry no
    dissipation and always minimise the energy. `loads` maps further constants to functions of t,
    or functions to functions of (t, x). docs/api.md has the details.
    """

    _keeps_states = False

    def __init__(
        self,
        energy: ufl.Form,
        state: fem.Function,
        time: fem.Constant,
        dissipation: L1,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        equilibrium: Sequence[fem.Function] = (),
        loads: Mapping[Any, Callable[..., Any]] | None = None,
        metric: Any = 1.0,
        bounds: tuple[Any, Any] = (None, None),
        probes: Mapping[str, ufl.Form | Callable[[float], float]] | None = None,
        corners: Iterable[float] = (),
    ) -> None:
        fields = [state, *_listed(equilibrium)]
        _check_fields(fields)
        _check_energy(energy, fields)
        loads = _checked_loads(time, loads or {}, fields)
        conditions = _conditions_by_field(_listed(bcs), fields, [time, *loads])
        lower, upper = check_model(dissipation, bounds)
        space = state.function_space
        self._comm = space.mesh.comm
        dofmaps = [field.function_space.dofmap for field in fields]
        count = sum(dofmap.index_map.size_global * dofmap.index_map_bs for dofmap in dofmaps)
        check_size(count, space.mesh.topology.dim, self._comm)

        team = self._team()
        varying = [time, *loads, *fields]
        mass = forms.with_fixed_rules(ufl.TestFunction(space) * ufl.dx)
        degrees = {
            each: 1 if type(load) is LoadHistory else math.inf for each, load in loads.items()
        }
        degrees |= dict.fromkeys(forms.views(energy, loads), math.inf)
        tables = [load.corners for load in loads.values() if isinstance(load, LoadHistory)]
        probes = checked_probes(probes)
        compiled_probes = {name: _probe(name, each, team) for name, each in probes.items()}
        written = [energy, *(each for each in probes.values() if isinstance(each, ufl.Form))]
        timed = [each for each in probes.values() if not isinstance(each, ufl.Form)]
        self._statement = Statement(
            source=energy,
            fields=fields,
            time=time,
            loads=loads,
            conditions=conditions,
            derivatives=Derivatives(energy, fields, {time: 1, **degrees}, team),
            mass=LinearForm(forms.compiled(mass, team), space),
            up=Threshold(dissipation.up, space, varying, team),
            down=Threshold(dissipation.down, space, varying, team),
            bounds=(lower, upper),
            metric=MetricSource(metric, space, varying, team),
            probes=compiled_probes,
            signals=Signals(written, [time, *loads], timed),
            corners=checked_corners(itertools.chain(checked_corners(corners), *tables)),
        )
        self._initial: list[Vector] = []
        self._left: Vector | None = None

    def _team(self) -> MpiTeam:
        return MpiTeam(self._comm)

    @contextmanager
    def _open(self) -> Iterator[Model]:
        team, fields = self._team(), self._statement.fields
        # A second run starts where the first did, unless the user has set a new state since.
        untouched = self._left is not None and np.array_equal(fields[0].x.array, self._left, True)
        if all(team.gather(untouched)):
            for field, values in zip(fields, self._initial, strict=True):
                field.x.array[:] = values
        self._initial = [field.x.array.copy() for field in fields]

        options.read_command_line()
        with threadpool_limits(limits=1), ExitStack() as stack:
            try:
                yield FormModel(self._statement, team, stack)
            except BaseException as error:
                if team.size > 1 and not isinstance(error, RislabError | GeneratorExit):
                    stack.pop_all()  # clean-up is collective, and this rank may be alone
                raise
            finally:
                self._left = fields[0].x.array.copy()
        if team.rank == 0:  # only now, when rislab's own defaults are gone
            options.warn_of_unused()


def _listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [] if items is None else [items]


def _check_fields(fields: list[fem.Function]) -> None:
    for number, field in enumerate(fields):
        role = "An equilibrium field" if number else "The state"
        if not isinstance(field, fem.Function) or any(field is other for other in fields[:number]):
            raise InputError(f"{role} is not a function of its own. Give a dolfinx.fem.Function.")
        space, element = field.function_space, field.ufl_element()
        linear = not element.is_mixed and element.family_name == "P" and element.degree == 1
        if (
            not linear
            or element.discontinuous
            or space.component()
            or (field.ufl_shape and not number)
        ):
            raise InputError(
                f"{role} has the unsupported element {element}. Use "
                f"{'a' if number else 'a scalar'} continuous P1 space of its own: "
                'fem.functionspace(mesh, ("Lagrange", 1)).'
            )
        if space.mesh is not fields[0].function_space.mesh:
            raise InputError(f"{role} is on another mesh than the state. Use one mesh.")
        if space.mesh.topology.cell_name() not in _CELLS or field.dtype != np.float64:
            raise InputError(
                f"{role} has {field.dtype} values on {space.mesh.topology.cell_name()} cells. "
                f"Use float64, and one of: {', '.join(_CELLS)}."
            )


def _check_energy(energy: Any, fields: list[fem.Function]) -> None:
    if not isinstance(energy, ufl.Form) or energy.arguments():
        raise InputError(
            "The energy is not a scalar UFL form. Multiply it by a measure such as dx, and use no "
            "test or trial function in it."
        )
    for field in fields:
        if field not in energy.coefficients():
            raise InputError(
                f"The energy does not depend on the function {field.name!r}. Pass the very "
                "functions that it is written in."
            )
    if forms.views(energy, fields):
        raise InputError(
            "The energy uses a view of a field, such as u.sub(0), which UFL cannot differentiate. "
            "Write its components as u[0]."
        )


def _checked_loads(time: Any, loads: Any, fields: list[fem.Function]) -> dict[Any, Any]:
    if not isinstance(time, fem.Constant) or time.ufl_shape:
        raise InputError("time is not a scalar constant. Give fem.Constant(mesh, 0.0).")
    valid = isinstance(loads, Mapping) and all(
        isinstance(target, fem.Constant | fem.Function)
        and callable(load)
        and not any(target is taken for taken in (time, *fields))
        for target, load in loads.items()
    )
    if not valid:
        raise InputError(
            "loads is not usable. Map each constant, other than time, to a function of t, "
            "as in {force: lambda t: 2 * t}."
        )
    return dict(loads)


def _conditions_by_field(
    bcs: list[Any], fields: list[fem.Function], varying: list[Any]
) -> list[list[Condition]]:
    conditions: list[list[Condition]] = [[] for _ in fields]
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs holds a {type(bc).__name__}. Give results of fem.dirichletbc.")
        owners = [number for number, field in enumerate(fields) if holds(field, bc)]
        if len(owners) != 1:
            raise InputError(
                f"A Dirichlet condition fits {len(owners)} of the problem's fields. Give each "
                "field a space of its own (space.clone()), and build its conditions on that."
            )
        if owners == [0] and any(bc.g is each._cpp_object for each in varying):
            raise InputError(
                "A Dirichlet value of the state depends on time, which would dissipate energy "
                "unaccounted. Keep it constant, and load the state through the energy."
            )
        if any(bc.g is field._cpp_object for field in fields):
            raise InputError(
                "A Dirichlet value is one of the problem's fields. Give a function of its own, or "
                "tie the fields together by a term in the energy."
            )
        conditions[owners[0]].append(Condition(fields[owners[0]], bc))
    return conditions


def _probe(name: str, probe: Any, team: MpiTeam) -> list[fem.Form] | Callable[[float], float]:
    if isinstance(probe, ufl.Form) and not probe.arguments():
        return forms.compiled(forms.with_fixed_rules(probe), team)
    if isinstance(probe, ufl.Form | ufl.core.expr.Expr) or not callable(probe):
        raise InputError(
            f"The probe {name!r} is not usable. Give a scalar form, such as z * dx, or a function "
            "of t."
        )
    return probe
