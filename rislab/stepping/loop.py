"""The one loop: propose, measure, accept or retry."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rislab.errors import NOT_FINITE, InputError, SolveError, StepFailure
from rislab.increment.predictor import Trace
from rislab.stepping.adaptive import AdaptiveImplicit
from rislab.stepping.control import Doubling, Nested, Uniform
from rislab.stepping.guards import Guards
from rislab.stepping.regimes import Regimes
from rislab.stepping.residuals import Residuals
from rislab.stepping.schemes import Lagged, Scheme, UniformImplicit
from rislab.stepping.segment import Segment
from rislab.stepping.settings import Settings
from rislab.system.curve import Step
from rislab.system.model import Model, Point, Refiner, Successor
from rislab.system.team import Vector


@dataclass(slots=True)
class _Refinement:
    """What changes of mesh have taken from the energy since the last step."""

    dissipated: float = 0.0
    released: float = 0.0


class Stepper:
    """Walks along the curve. `step`, `point`, `change` and `mode` alter with a new step or mesh."""

    step: Step
    point: Point
    change: Vector
    mode: Vector | None = None

    @np.errstate(all="ignore")
    def __init__(self, model: Model, settings: Settings, grid: Vector | None = None) -> None:
        self.model, self.settings = model, settings
        if model.refiner:
            _check_refinable(settings)
        model.prepare(settings.t_end)
        self._scheme = _scheme(model, settings, grid)
        self._regimes = Regimes()
        self._stops = _stops(model.corners, settings.t_end)
        self._guards = Guards(model, settings, self._scheme)
        self.was_stopped = False  # by the user's test
        self._refinement = _Refinement()

    def adopt(self, model: Model) -> None:
        """Another mesh, before the first point."""
        model.prepare(self.settings.t_end)
        self._scheme.bind(model)
        self.model, self._guards = model, Guards(model, self.settings, self._scheme)

    @np.errstate(all="ignore")
    def begin(self) -> Step:
        """Go to the initial state, as it is stated on a mesh that resolves it."""
        point = self._initial_point()
        while (refiner := self.model.refiner) and refiner.is_too_coarse(point):
            try:
                self.adopt(refiner.refine(self.settings.max_nodes).model)
            except StepFailure as failure:
                raise InputError(f"The initial state cannot be resolved. {failure}.") from None
            point = self._initial_point()
        model = self.model
        model.audit(point)
        model.commit(point)
        self.point, self.change = point, np.zeros_like(point.x)
        self._guards.size_before_jump = self._guards.size(point)
        curvature = self._scheme.curvature_at_rest(point)
        self.step = Step(0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, point.energy, 0.0, "stick", 0.0, 0.0)
        self.step = replace(
            self.step,
            probes=model.probe(point),
            z=model.expose(point),
            curvature=curvature,
            nodes=model.nodes,
        )
        return self.step

    def _initial_point(self) -> Point:
        model = self.model
        try:
            point = model.point(0.0, model.initial)
            if not math.isfinite(point.energy):
                raise StepFailure(NOT_FINITE)
        except StepFailure as failure:
            cause = model.singularity(0.0, model.initial) or failure
            raise InputError(f"At the initial state {cause}.") from None
        return point

    # Trial points may overflow. That is caught on reduced values, so NumPy need not warn.
    @np.errstate(all="ignore")
    def advance(self) -> Step | None:
        """Take the next step, or return None at the end of the curve."""
        if self._user_stops():
            return None
        scheme = self._scheme
        index = int(np.searchsorted(self._stops, self.point.t, side="right"))
        stop = float(self._stops[min(index, len(self._stops) - 1)])
        while True:
            try:
                segment = scheme.propose(self.point, self.step.s, stop)
                if segment is None:
                    self.model.expose(self.point)  # the last proposal may have tried others
                    return None
                if reason := self._guards.objection(self.step):
                    raise self._error(reason)
                if not math.isfinite(segment.end.energy):
                    raise StepFailure(NOT_FINITE)
                if self.model.refiner and self.model.refiner.is_too_coarse(segment.end):
                    self._refine(self.model.refiner)
                    continue
                residuals = scheme.judge(segment)
                if residuals.acceptable:
                    return self._accept(segment, residuals)
                cause = self._objection(residuals)
            except StepFailure as failure:
                cause = str(failure)
            self.model.team.work.rejected_steps += 1
            if not scheme.shorten(self.step.s):
                self.model.audit_around(self.point)
                cause = self.model.singularity(self.point.t, self.point.x) or cause
                raise self._error(f"Even with a step of {scheme.tried:.2g}, {cause}.")

    def _refine(self, refiner: Refiner) -> None:
        """Carry the last point to a finer mesh, from which the step will be taken again."""
        before, guards = self.point, self._guards
        size = guards.size(before)
        try:
            finer = refiner.refine(self.settings.max_nodes)
        except StepFailure as failure:
            raise self._error(f"{failure}.") from None
        model = finer.model
        model.prepare(self.settings.t_end)
        try:
            point, dissipated, is_stable = self._scheme.move_to(finer, _carried(before, finer))
        except StepFailure as failure:
            raise self._error(f"On the refined mesh {failure}.") from None
        model.commit(point)
        model.team.work.refinements += 1
        self._regimes.jumping |= not is_stable
        self._refinement.dissipated += dissipated
        self._refinement.released += before.energy - point.energy - dissipated
        self.model, self.point, self.change = model, point, finer.carry(self.change)
        self.mode = None if self.mode is None else finer.carry(self.mode)
        self._guards = Guards(model, self.settings, self._scheme)
        growth = self._guards.size(point) / size if size else 1.0  # it counts the nodes
        self._guards.size_before_jump = growth * guards.size_before_jump

    def _accept(self, segment: Segment, residuals: Residuals) -> Step:
        model, last, end = self.model, self.step, segment.end
        model.audit(end, -segment.change if segment.norm > 0 else None)
        probes = model.probe(end)
        # By the chain rule, what the state did not change in the energy, time did.
        work = end.energy - self.point.energy - residuals.power if segment.duration > 0 else 0.0
        refinement, self._refinement = self._refinement, _Refinement()
        self.step = Step(
            k=last.k + 1,
            s=self._scheme.accept(segment, residuals, last.s),
            t=end.t,
            tau=segment.length,
            I1=residuals.I1,
            I2=residuals.I2,
            multiplier=segment.multiplier,
            energy=end.energy,
            dissipated=last.dissipated + refinement.dissipated + residuals.dissipated,
            regime=self._regimes.classify(segment, residuals),
            viscous=last.viscous + residuals.viscous,
            work=last.work + work,
            probes=probes,
            z=model.expose(end),
            curvature=segment.curvature,
            bifurcation=segment.mode is not None,
            nodes=model.nodes,
            released=last.released + refinement.released,
        )
        model.commit(end)
        self.point, self.change, self.mode = end, segment.change, segment.mode
        self._guards.note(segment)
        return self.step

    def _user_stops(self) -> bool:
        """On any rank, since the test may look at a rank's own part of the state."""
        test, team = self.settings.stop, self.model.team
        if test is not None and self.step.k > 0:
            met = False
            with team.together():
                met = bool(test(self.step))
            self.was_stopped = bool(team.sum(met)[0])
        return self.was_stopped

    def _objection(self, residuals: Residuals) -> str:
        tol = self.settings.tol
        if tol is None:
            return f"the error is not safely below rtol = {self.settings.rtol:g}. Raise rtol"
        return (
            f"the residual {residuals.largest:.2g} is not safely below tol = {tol:g}. Raise tol, "
            "which is an energy, or lower tau_min"
        )

    def _error(self, reason: str) -> SolveError:
        step = self.step
        return SolveError(
            f"The run stopped after step {step.k}, at t = {step.t:.9g}, s = {step.s:.9g}. {reason}"
        )

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Vector]]:
        """The numbers and vectors from which `restore` goes on."""
        latest = self._scheme.predictor.accepted
        numbers = {
            **self._scheme.snapshot(),
            "increment": [latest.extent, latest.on_sphere],
            "regimes": asdict(self._regimes),
            "refinement": asdict(self._refinement),
            "size_before_jump": self._guards.size_before_jump,
        }
        vectors = {"x": self.point.x, "change": self.change, "increment": latest.v}
        return numbers, vectors | ({} if self.mode is None else {"mode": self.mode})

    def restore(self, step: Step, numbers: dict[str, Any], vectors: dict[str, Vector]) -> None:
        self.model.recall(step.t, vectors["x"], vectors)
        self.point, self.change = self.model.point(step.t, vectors["x"]), vectors["change"]
        self.mode = vectors.get("mode")
        self._scheme.restore(numbers, self.point)
        self._scheme.predictor.restore(Trace(vectors["increment"], *numbers["increment"]))
        self._regimes = Regimes(**numbers["regimes"])
        self._refinement = _Refinement(**numbers.get("refinement", {}))
        self._guards.size_before_jump = numbers.get(
            "size_before_jump", self._guards.size(self.point)
        )
        self.step = replace(step, z=self.model.expose(self.point))


def _check_refinable(settings: Settings) -> None:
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


def _carried(point: Point, finer: Successor) -> Point:
    """The same state, with the further fields in equilibrium."""
    model, resistance = finer.model, finer.model.resistance
    # A bound or a Dirichlet value may be a curve, which the new nodes see better.
    x = np.clip(finer.carry(point.x), resistance.lower, resistance.upper)
    x = np.where(resistance.is_held & model.metric.measured, model.initial, x)
    for _ in range(2 if finer.accumulated else 1):  # the way into equilibrium accumulates nothing
        model.recall(point.t, x, finer.accumulated)
        carried = model.point(point.t, x)
        x = carried.x
    if not math.isfinite(carried.energy):
        raise StepFailure(NOT_FINITE)
    return carried


def _scheme(model: Model, settings: Settings, grid: Vector | None) -> Scheme:
    size, tol = settings.tau0, settings.tol
    if settings.scheme == "implicit":
        if settings.tau is None:
            return AdaptiveImplicit(model, settings)
        return UniformImplicit(model, settings, Uniform(size))
    if tol is None:
        return Lagged(model, settings, Uniform(size))
    return Lagged(model, settings, Doubling(size, tol) if grid is None else Nested(size, tol, grid))


def _stops(corners: Vector, t_end: float) -> Vector:
    """The times to land on. Corners that differ from the next by rounding count once."""
    times = np.append(corners[(corners > 1e-12 * t_end) & (corners < t_end)], t_end)
    return times[np.append(np.diff(times) > 1e-12 * t_end, True)]
