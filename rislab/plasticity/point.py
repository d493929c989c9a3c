"""A material point: one cell with a uniform strain, for each set of parameters."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from rislab.api import iterate
from rislab.errors import InputError, SolveError
from rislab.fem import FormProblem
from rislab.fem.assembly.expressions import AtPoints
from rislab.fem.pointwise.formulas import components
from rislab.plasticity.bodies import NeedsTrace, plastic_strain
from rislab.system.constants import DEFAULT_RTOL
from rislab.system.loads import LoadHistory
from rislab.system.ranks import Vector

_COMPONENTS = {"xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}


@dataclass(frozen=True)
class Response:
    """Each array has an entry for each row of the history, after one for each set of parameters."""

    strain: Vector
    stress: Vector
    outputs: dict[str, Vector]


def material_point(
    model: Callable[..., Any],
    *,
    strain: Mapping[str, ArrayLike] | None = None,
    stress: Mapping[str, ArrayLike] | None = None,
    dilatant: bool = False,
    rtol: float = DEFAULT_RTOL,
    **parameters: Any,
) -> Response:
    """Take a model through a history, from rest and along straight lines between its rows.

    Args:
        model: Such as `von_mises`: a function of `(u, p, **parameters)`.
        strain: Values by component, as in `{"xx": [0.01, -0.01]}`. `"xy"` is the tensor's entry.
        stress: The same for other components. Those named in neither are free of stress.
        dilatant: Whether a model of your own needs a plastic strain with a trace.
        rtol: As in `solve`.
        parameters: For the model. Arrays of one length give several sets, which are solved at once.
    """
    histories = _checked(strain or {}, stress or {})
    cells = _Cells(parameters)
    try:
        states, material = cells.material(model, dilatant)
    except NeedsTrace:
        states, material = cells.material(model, True)
    density, dissipation = material
    results = {"strain": ufl.sym(ufl.grad(cells.u)), **_outputs(material, states[0], cells.u)}

    energy, bcs, loads = density, cells.supports(), {}
    for name, values in histories.items():
        (i, j), load = _COMPONENTS[name], fem.Constant(cells.mesh, 0.0)
        if name in (strain or {}):
            bcs.append(cells.held(load, i, [j + 1]))
            values = values * (1 if i == j else 2)
        else:
            energy -= load * cells.u[i].dx(j)
        loads[load] = LoadHistory(np.arange(len(values) + 1), np.append(0.0, values))
    problem = FormProblem(
        energy * ufl.dx,
        states,
        fem.Constant(cells.mesh, 0.0),
        dissipation if isinstance(dissipation, list) else [dissipation],
        bcs,
        equilibrium=[cells.u],
        loads=loads,
        bounds=[None, (0, 1)][: len(states)],
        probes={"stress": _slanted(results["stress"]) * ufl.dx},
        outputs=results,
        corners=range(1, len(values)),
    )
    found = cells.follow(problem, results, len(values), rtol)
    return Response(found.pop("strain"), found.pop("stress"), found)


def _checked(strain: Any, stress: Any) -> dict[str, Vector]:
    try:
        histories = {name: np.asarray(each, float) for name, each in {**strain, **stress}.items()}
        rows = np.broadcast_arrays(*histories.values())
        is_sound = rows[0].ndim == 1 and rows[0].size > 0 and np.isfinite(rows).all()
    except (TypeError, ValueError, IndexError):
        is_sound = False
    if not is_sound or set(histories) - set(_COMPONENTS) or set(strain) & set(stress):
        raise InputError(
            'The history is not usable. Give it as in strain={"xx": [0.01, 0]}, with lists of one '
            f"length, and name each of {', '.join(_COMPONENTS)} at most once."
        )
    return dict(zip(histories, rows, strict=True))


def _outputs(material: Any, p: fem.Function, u: fem.Function) -> dict[str, Any]:
    """A model of the user's own may be a plain pair. Its stress is then derived."""
    if hasattr(material, "outputs"):
        return {k: v for k, v in material.outputs.items() if not isinstance(v, ufl.Form)} | {"p": p}
    gradient = ufl.variable(ufl.grad(u))
    density = ufl.replace(ufl.algorithms.expand_derivatives(material[0]), {ufl.grad(u): gradient})
    return {"stress": ufl.algorithms.expand_derivatives(ufl.diff(density, gradient)), "p": p}


def _slanted(stress: Any) -> Any:
    """One number that shows an error in any component, for the steps to answer to."""
    return sum(np.sqrt(2 + k) * stress[index] for k, index in enumerate(_COMPONENTS.values()))


class _Cells:
    """Unit tetrahedra that share no node. A corner moves by a column of the strain."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        arrays = {k: v for k, v in parameters.items() if isinstance(v, np.ndarray) and v.ndim == 1}
        arrays.pop("coefficients", None)
        if len(counts := {len(each) for each in arrays.values()}) > 1 or 0 in counts:
            raise InputError("The arrays among the parameters differ in length. Give them one.")
        self._has_sets, count = bool(counts), max(counts, default=1)
        element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
        corners, nodes = np.tile(np.eye(4)[:, 1:], (count, 1)), np.arange(4 * count).reshape(-1, 4)
        self.mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, nodes, element, corners)
        self.u = fem.Function(fem.functionspace(self.mesh, ("Lagrange", 1, (3,))), name="u")
        self._order = np.argsort(self.mesh.topology.original_cell_index)
        self._parameters = parameters | {name: self._scalar(each) for name, each in arrays.items()}

    def _scalar(self, values: Any) -> fem.Function:
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        function.x.array[function.function_space.dofmap.list[self._order, 0]] = values
        return function

    def material(self, model: Callable[..., Any], dilatant: bool) -> tuple[list[fem.Function], Any]:
        states = [plastic_strain(self.mesh, 1, dilatant=dilatant)]
        if list(inspect.signature(model).parameters)[2:3] == ["alpha"]:
            states += [] if "alpha" in self._parameters else [self._scalar(0.0)]
        return states, model(self.u, *states, **self._parameters)

    def held(self, value: Any, component: int, corners: list[int]) -> fem.DirichletBC:
        space = self.u.function_space
        numbers = space.tabulate_dof_coordinates() @ [1, 2, 3]
        nodes = np.flatnonzero(np.isin(np.rint(numbers), corners))
        return fem.dirichletbc(
            value, (3 * nodes + component).astype(np.int32), space.sub(component)
        )

    def supports(self) -> list[fem.DirichletBC]:
        """They leave a triangular gradient, which cannot turn."""
        return [self.held(0.0, k, list(range(k + 1))) for k in range(3)]

    def follow(
        self, problem: FormProblem, results: dict[str, Any], rows: int, rtol: float
    ) -> dict[str, Vector]:
        scalars = [scalar for each in results.values() for scalar in components(each)]
        compiled = AtPoints(ufl.as_vector(scalars), np.full((1, 3), 0.25), self.mesh)
        table = np.full((len(self._order), rows + 1, len(scalars)), np.nan)
        try:
            for step in iterate(problem, rows, rtol=rtol):
                if step.t == int(step.t):
                    table[:, int(step.t)] = compiled.on(self._order)[0][:, 0]
        except SolveError as error:
            error.add_note("At a material point, the time t is the number of the row, from 1.")
            raise
        found, table = {}, table[:, 1:] if self._has_sets else table[0, 1:]
        for name, each in results.items():
            part, table = np.split(table, [len(components(each))], axis=-1)
            found[name] = part.reshape(part.shape[:-1] + each.ufl_shape)
        return found
