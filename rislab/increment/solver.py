"""One increment: a local minimiser of the energy plus the dissipation, within a ball."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from rislab.errors import StepFailure
from rislab.increment.curvature import Curvature, Examination
from rislab.increment.newton import Descent, NotConvex
from rislab.increment.saddles import Push, push
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.system.model import Model, Point
from rislab.system.team import Vector

_GUESS_REDUCTION = 0.03  # Newton on the coupled system does the rest
# Near a symmetric saddle, each shifted iteration amplifies rounding, which differs between ranks.
_SHIFTS_BEFORE_LEAVING = 3
_MAX_ROUNDS = 20


class Saddle(StepFailure):
    """The increment has met a saddle that it may not leave."""

    def __init__(self) -> None:
        super().__init__("the energy loses its convexity within the step. Lower tau_min")


class Outcome(NamedTuple):
    found: Iterate
    curvature: float = math.nan
    mode: Vector | None = None  # along which it left a bifurcation
    on_saddle: bool = False  # one from which it found no way down


class Increment:
    """The increments that set out from one point, at its time."""

    def __init__(self, model: Model, start: Point, curvature: Curvature | None = None) -> None:
        """With `curvature`, each is checked to be a local minimiser."""
        self._model, self.start, self._curvature = model, start, curvature
        self._outdated = curvature.tangent.x if curvature else None
        settle = None
        if model.has_further_fields:
            settle = lambda x: model.settle(start.t, x, _GUESS_REDUCTION)  # noqa: E731
        self._unlimited = Subproblem(
            lambda x: model.evaluate(start.t, x),
            start.x,
            model.friction,
            model.metric,
            math.inf,
            model.team,
            settle,
        )
        self.rest = self._unlimited.at_rest(start.energy, start.gradient)

    def _descent(self, problem: Subproblem) -> Descent:
        self._model.set_time(self.start.t)
        return Descent(self._model.tangent, problem, self.rest)

    @cached_property
    def stays(self) -> bool:
        """Whether the forces balance without a move."""
        return self._descent(self._unlimited).stays

    @cached_property
    def drive(self) -> float:
        """The distance of the force from the stable set."""
        return self._model.distance_at(self.start)

    @cached_property
    def natural_length(self) -> float:
        """Over which the drive changes by as much as itself, in its own direction."""
        model, residual = self._model, self.rest.residual
        model.set_time(self.start.t)
        model.tangent.assemble(self.start.x)
        direction = residual * model.metric.inverse_diagonal
        slope, bend, squared = model.team.sum(
            direction @ residual,
            direction @ model.tangent.engine.curve(direction),
            direction @ model.metric.apply(direction),
        )
        return slope / abs(bend) * math.sqrt(squared) if abs(bend) > 0 else 0.0

    def least_curvature(self, found: Iterate, curvature: Curvature) -> float:
        self._model.set_time(self.start.t)
        return Examination(curvature, self._unlimited, found, curvature.tangent.x).value

    def solve(
        self,
        radius: float,
        guess: Vector | None = None,
        on_sphere: bool = False,
        *,
        leaves: bool = True,
        widens: bool = False,
    ) -> Outcome:
        """Unless it `leaves` saddles, it raises `Saddle`. It `widens` the ball to follow a mode."""
        problem = replace(self._unlimited, radius=radius)
        descent, work = self._descent(problem), self._model.team.work
        shifts = math.inf if self._curvature is None else _SHIFTS_BEFORE_LEAVING * leaves
        found, converged = None, True
        try:
            found = descent.solve(guess, on_sphere, shifts)
        except NotConvex:
            found, converged = descent.current, False
        finally:
            work.increments += found is not self.rest or not converged
            work.newton_iterations += descent.iterations
        return self._stabilised(problem, found, converged, leaves, widens)

    def stabilise_rest(self, leaves: bool, radius: float = math.inf) -> Outcome:
        """For a drive that is too small to count."""
        self._model.set_time(self.start.t)
        problem = replace(self._unlimited, radius=radius)
        return self._stabilised(problem, self.rest, True, leaves, widens=radius == math.inf)

    def _stabilised(
        self, problem: Subproblem, found: Iterate, converged: bool, leaves: bool, widens: bool
    ) -> Outcome:
        if self._curvature is None:
            return Outcome(found)
        mode = None
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            here = Examination(self._curvature, problem, found, self._outdated)
            pushes = []
            if here.is_saddle:
                if not leaves:
                    raise Saddle
                shape = here.way_down.shape
                pushes = self._pushes(problem, found, shape, widens and found.multiplier == 0)
            outcome = Outcome(found, here.value, mode, here.is_saddle) if converged else None
            problem, lower, side = self._lowest_end(problem, found, pushes, converged)
            if outcome is not None:
                # A further way down that gains nothing is below what Newton's method resolves.
                gain = 0.0 if lower is None else found.objective - lower.objective
                if lower is None or (mode is not None and gain <= self._rounding(problem)):
                    return outcome
            if mode is None and side is not None:
                mode = side * shape
            shifts = _SHIFTS_BEFORE_LEAVING if rounds_left > _MAX_ROUNDS / 2 else math.inf
            found, converged = (lower, True) if lower else self._resume(problem, found, shifts)
        raise StepFailure("the increment goes from one saddle to the next. Lower tau_min")

    def _pushes(
        self, problem: Subproblem, saddle: Iterate, shape: Vector, widens: bool
    ) -> list[tuple[float, Push]]:
        assert self._curvature is not None
        room = self._unlimited if widens else problem
        both = ((s, push(room, self._curvature.tangent, saddle, s * shape)) for s in (1.0, -1.0))
        return [(sign, each) for sign, each in both if each is not None]

    def _lowest_end(
        self,
        problem: Subproblem,
        saddle: Iterate,
        pushes: list[tuple[float, Push]],
        stationary: bool,
    ) -> tuple[Subproblem, Iterate | None, float | None]:
        """The ball, the lowest minimiser beyond the pushes, and its side if it bifurcates."""
        if not pushes:
            return problem, None, None
        # Both sides get the same ball. A jump is held at once, and a new branch has room.
        wanted = min(each.iterate.norm * (1 if each.steepens else 4) for _, each in pushes)
        outside = max(each.iterate.norm for _, each in pushes) > problem.radius
        if wanted > 0 and (outside or problem.radius == math.inf):
            problem = replace(problem, radius=wanted)

        ends, rounding = [], self._rounding(problem)
        for way, each in pushes:
            start = each.iterate
            if start.norm >= problem.radius:
                start = problem.at(*problem.retract(start.v, problem.limits, True))
            if start.objective <= saddle.objective + rounding:
                ends.append((self._resume(problem, start, math.inf)[0], way))
        if len(ends) < 2:
            end, side = ends[0] if ends else (None, None)
            return problem, end, side if stationary else None
        # In a tie the first side wins, which the unknowns' keys have chosen.
        (first, _), (second, _) = ends
        tie = rounding + 1e-6 * abs(saddle.objective - first.objective)
        return problem, *ends[second.objective < first.objective - tie]

    def _rounding(self, problem: Subproblem) -> float:
        return self._model.tangent.scales(problem, self.rest, 0.0).rounding

    def _resume(self, problem: Subproblem, start: Iterate, shifts: float) -> tuple[Iterate, bool]:
        """Where Newton's method gets from `start`, and whether it has converged."""
        descent = self._descent(problem)
        try:
            return descent.resume(start, shifts), True
        except NotConvex:
            return descent.current, False
        finally:
            self._model.team.work.newton_iterations += descent.iterations
