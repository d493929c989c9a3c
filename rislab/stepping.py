"""The one loop: propose, measure, accept or retry."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rislab.control import Control, Doubling, Nested, ThirdOrder, Uniform
from rislab.errors import InputError, SolveError, StepFailure
from rislab.newton import NOT_FINITE
from rislab.predictor import Trace
from rislab.problem import Model, Point
from rislab.regimes import Regimes
from rislab.residuals import Residuals, measure
from rislab.schemes import SCHEMES, Memory, Segment
from rislab.settings import Settings
from rislab.solution import Step
from rislab.team import EPS, Vector

_RUNAWAY = 1e15  # a curve this many times longer than t_end will not end
_STALL_STEPS, _STALL_SHARE = 2000, 2e-6  # a pace at which the run would need 1e9 steps


class Stepper:
    """Walks along the curve. `step`, `point` and `change` alter only when a step is accepted."""

    step: Step
    point: Point
    change: Vector

    def __init__(self, model: Model, settings: Settings, grid: Vector | None = None) -> None:
        self.model, self.settings = model, settings
        self._scheme = SCHEMES[settings.scheme](model, settings.tol)
        self._control = _control(settings, grid)
        self._regimes = Regimes()
        self._stops = _stops(model.corners, settings.t_end)
        self._milestone = -math.inf

    @np.errstate(all="ignore")
    def begin(self) -> Step:
        """Go to the initial state."""
        model = self.model
        model.set_time(self.settings.t_end)  # a load that ends too early fails now
        try:
            point = model.point(0.0, model.initial)
            if not math.isfinite(point.energy):
                raise StepFailure(NOT_FINITE)
        except StepFailure as failure:
            raise InputError(f"At the initial state {failure}.") from None
        model.audit(point)
        self.point, self.change = point, np.zeros_like(point.x)
        self.step = Step(0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, point.energy, 0.0, "stick", 0.0, 0.0)
        self.step = replace(self.step, probes=model.probe(point), z=model.expose(point))
        return self.step

    # Trial points may overflow. That is caught on reduced values, so NumPy need not warn.
    @np.errstate(all="ignore")
    def advance(self) -> Step | None:
        """Take the next step, or return None at the end of the curve."""
        settings, control = self.settings, self._control
        index = int(np.searchsorted(self._stops, self.point.t, side="right"))
        stop = float(self._stops[min(index, len(self._stops) - 1)])
        while True:
            size = control.next_size(self.step.s)
            try:
                segment = self._scheme.propose(self.point, size, stop)
                if segment is None:
                    return None
                self._check_progress()
                if not math.isfinite(segment.end.energy):
                    raise StepFailure(NOT_FINITE)
                residuals = measure(self.model, segment, settings.tol, settings.load_spacing)
            except StepFailure as failure:
                cause = str(failure)
                control.reject(size, size)
            else:
                if residuals.acceptable:
                    return self._accept(segment, residuals)
                cause = (
                    f"the residual {residuals.largest:.2g} is not safely below tol = "
                    f"{settings.tol:g}. Raise tol, which is an energy, or lower tau_min"
                )
                control.reject(size, segment.length)
            self.model.team.work.rejected_steps += 1
            if control.size < max(settings.tau_min, 1e-15 * self.step.s):
                self.model.audit(self.point)
                raise self._error(f"Even with a step of {size:.2g}, {cause}.")

    def _accept(self, segment: Segment, residuals: Residuals) -> Step:
        model, last, end = self.model, self.step, segment.end
        model.audit(end, -segment.change if segment.norm > 0 else None)
        probes = model.probe(end)
        s = self._control.arrival(last.s, segment.length)
        # By the chain rule, what the state did not change in the energy, time did.
        work = end.energy - last.energy - residuals.power if segment.duration > 0 else 0.0
        self.step = Step(
            k=last.k + 1,
            s=s,
            t=end.t,
            tau=segment.length,
            I1=residuals.I1,
            I2=residuals.I2,
            multiplier=segment.multiplier,
            energy=end.energy,
            dissipated=last.dissipated + segment.dissipated,
            regime=self._regimes.classify(segment, residuals),
            viscous=last.viscous + residuals.viscous,
            work=last.work + work,
            probes=probes,
            z=model.expose(end),
        )
        self.point, self.change = end, segment.change
        self._scheme.accept(segment)
        cap = self.settings.tau_max or max(self.settings.t_end, s)
        self._control.accept(residuals.largest, cap)
        self._control.size = min(self._control.size, self._scheme.longest())
        return self.step

    def _check_progress(self) -> None:
        step, settings = self.step, self.settings
        if step.k >= settings.max_steps:
            raise self._error(
                f"It took max_steps = {settings.max_steps} steps. Raise max_steps, or take longer "
                "steps with a larger tol or tau."
            )
        spent = step.dissipated + step.viscous
        if settings.tol is not None and settings.tol < EPS * spent:
            raise self._error(
                f"tol = {settings.tol:g} is below the rounding error of the energy spent, "
                f"{spent:.3g}. Raise tol or, if the energy is unbounded below, bound the state."
            )
        if step.s > _RUNAWAY * settings.t_end:
            raise self._error(
                "The state runs away, so the energy seems unbounded below. Add a term that grows "
                "with the state, or bounds."
            )
        if settings.tol is not None and step.k % _STALL_STEPS == 1:
            if 0 < step.s - self._milestone < _STALL_SHARE * settings.t_end:
                raise self._error(
                    f"The last {_STALL_STEPS} steps covered only {step.s - self._milestone:.2g} "
                    "in s. Raise tol, which is an energy, or scale the state with a larger metric."
                )
            self._milestone = step.s

    def _error(self, reason: str) -> SolveError:
        step = self.step
        return SolveError(
            f"The run stopped after step {step.k}, at t = {step.t:.9g}, s = {step.s:.9g}. {reason}"
        )

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Vector]]:
        """The numbers and vectors from which `restore` goes on."""
        latest = self._scheme.predictor.latest
        numbers = {
            "size": self._control.size,
            "scheme": asdict(self._scheme.memory),
            "increment": [latest.extent, latest.on_sphere],
            "regimes": asdict(self._regimes),
        }
        vectors = {
            "x": self.point.x,
            "change": self.change,
            "increment": latest.v,
        }
        return numbers, vectors

    def restore(self, step: Step, numbers: dict[str, Any], vectors: dict[str, Vector]) -> None:
        self._control.size = numbers["size"]
        self._scheme.memory = Memory(**numbers["scheme"])
        self._scheme.predictor.latest = Trace(vectors["increment"], *numbers["increment"])
        self._regimes = Regimes(**numbers["regimes"])
        self.point, self.change = self.model.point(step.t, vectors["x"]), vectors["change"]
        self.step = replace(step, z=self.model.expose(self.point))


def _control(settings: Settings, grid: Vector | None) -> Control:
    if settings.tol is None:
        return Uniform(settings.tau0)
    if grid is not None:
        return Nested(settings.tau0, settings.tol, grid)
    return (Doubling if settings.scheme == "lagged" else ThirdOrder)(settings.tau0, settings.tol)


def _stops(corners: Vector, t_end: float) -> Vector:
    """The times to land on. Corners that differ from the next by rounding count once."""
    times = np.append(corners[(corners > 1e-12 * t_end) & (corners < t_end)], t_end)
    return times[np.append(np.diff(times) > 1e-12 * t_end, True)]
