"""Carrying a run to a finer mesh."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from rislab.errors import InputError, StepFailure
from rislab.stepping import guards, landing
from rislab.stepping.scheme import Scheme
from rislab.stepping.settings import Settings
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model, Successor


def check_refinable(settings: Settings) -> None:
    if settings.scheme == "lagged":
        raise InputError(
            "Under the scheme 'lagged' the state is never in balance, so what a refinement "
            "releases could not be told from its slip. Leave out the scheme, or the cell size."
        )
    if settings.keep_states:
        raise InputError(
            "States on different meshes make no array. Leave out keep_states, and give out for "
            "the frames."
        )


def tolerance(settings: Settings) -> float:
    """Of the error in the equilibrium fields, as a share of their energy."""
    return c.MESH_SHARE * math.sqrt(settings.rtol or c.MESH_BESIDE_TOL)


def first_meshes(scheme: Scheme, model: Model, settings: Settings) -> Iterator[Model]:
    """Each is to be bound to the `scheme`, until one resolves the start and the elastic answer."""
    if not model.refiner:
        return
    yield (model := model.refiner.with_data(settings.span, settings.max_nodes))
    # A great load that the mesh resolves must not hide a slight one that comes after it.
    allowed, times = tolerance(settings), [scheme.stops.after(0.0)]
    while len(times) < c.FIRST_STAGES and times[-1] < settings.span:
        times.append(scheme.stops.after(times[-1]))
    times = times if len(times) > 1 else [settings.tau0]
    while refiner := model.refiner:
        is_coarse = refiner.is_too_coarse(before := scheme.initial_point(), allowed)
        with suppress(StepFailure):  # the steps will be shorter, and are judged too
            for t in times:
                after = scheme.solver.point(t, before.x)
                is_coarse |= refiner.misses_answer(before, after, allowed)
                before = after
        if not is_coarse:
            return
        yield (model := refiner.refine(settings.max_nodes).model)


def move(scheme: Scheme, before: Point, size: float, finer: Successor) -> Point:
    """Take the `scheme` over, with all that it has learnt. `size` is that of the point `before`."""
    model, course = finer.model, scheme.course
    predictor, mode = scheme.predictor, scheme.solver.curvature and scheme.solver.curvature.last
    point = _carried(before, finer)
    scheme.bind(model)
    scheme.predictor.take_over(predictor, finer.carry)
    if scheme.solver.curvature and mode:
        scheme.solver.curvature.last = mode._replace(shape=finer.carry(mode.shape))

    course.size_before_jump *= guards.size(model, point) / size if size else 1.0  # it counts nodes
    point, dissipated = landing.balance(scheme, model, point)
    model.history.commit(point)
    course.dissipated += dissipated
    course.released += before.energy - point.energy - dissipated
    return point


def _carried(point: Point, finer: Successor) -> Point:
    """The same state, with the equilibrium fields at rest."""
    model, dissipation = finer.model, finer.model.dissipation.initial
    # A bound or a Dirichlet value may be a curve, which the new nodes see better.
    x = dissipation.box.clip(finer.carry(point.x))
    x = np.where(dissipation.is_held & model.metric.measured, model.initial, x)
    return landing.put(model, point.t, x, finer.accumulated)
