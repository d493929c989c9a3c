"""The damage beside a broken layer: that which the energy leaves at rest."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

from rislab.errors import InputError, StepFailure
from rislab.fem.statement import leftovers
from rislab.fem.statement.accumulated import used_in
from rislab.fem.statement.problem import FormProblem
from rislab.increment.solver import Increment, Solver
from rislab.system import constants as c
from rislab.system.dissipation import L1
from rislab.system.model import Model
from rislab.system.ranks import Vector

_MAX_SOLVES = 8


def relax(alpha: fem.Function, energy: ufl.Form, dissipation: Any, ell: float) -> None:
    """Move `alpha` to where its forces balance, with all other fields as they are."""
    time, own = fem.Constant(alpha.function_space.mesh, 0.0), _of_damage(dissipation)
    energy, *thresholds = _frozen([energy, own.up, own.down])
    held = L1(up=thresholds[0], down=thresholds[1])
    with FormProblem(energy, alpha, time, held, bounds=(0, 1))._open() as model:
        solver = Solver(model)
        point, guess = solver.point(0.0, model.initial), _guess(alpha, model, ell)
        # Each solve takes its tolerance from the forces at its start, and so will a run.
        for count in range(_MAX_SOLVES):
            increment = Increment(solver, point)
            try:
                if increment.stays:
                    break
                found = increment.solve(math.inf, (None if count else guess, False)).found
                point = solver.point(0.0, found.x)
            except StepFailure as failure:
                raise InputError(f"The initial state cannot be relaxed: {failure}.") from None
        model.expose(point)
    leftovers.forget(alpha)


def _of_damage(dissipation: Any) -> L1:
    """Of a model with several states, the one that forbids healing."""
    if isinstance(dissipation, list | tuple):
        one_way = [e for e in dissipation if isinstance(e, L1) and isinstance(e.down, float)]
        found = [each for each in one_way if each.down == math.inf]
        dissipation = found[0] if len(found) == 1 else None
    if not isinstance(dissipation, L1):
        raise InputError(
            "The dissipation of the damage is not clear. Give its own, such as "
            "L1(up=threshold, down=math.inf)."
        )
    return dissipation


def _frozen(written: list[Any]) -> list[Any]:
    """With plain copies of the accumulated quantities, to which making the crack adds nothing."""
    copies = {each: fem.Function(each.function_space, each.x) for each in used_in(written)}
    is_ufl = (ufl.Form, ufl.core.expr.Expr)
    return [ufl.replace(e, copies) if copies and isinstance(e, is_ufl) else e for e in written]


def _guess(alpha: fem.Function, model: Model, ell: float) -> Vector:
    """AT1's profile, and a trace beyond it. Newton's method frees one layer of nodes at a time."""
    space, now = alpha.function_space, model.initial
    points = space.tabulate_dof_coordinates()[: len(now)]
    broken = np.concatenate(space.mesh.comm.allgather(points[now == 1]))
    distances = KDTree(broken).query(points, distance_upper_bound=2 * ell)[0]
    profile = np.maximum(1 - distances / (2 * ell), 0.0) ** 2 if ell else 0.0
    return np.maximum(profile - now, c.TOLERANCE * (model.dissipation.initial.box.up == 0))
