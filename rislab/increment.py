"""One increment: a local minimiser of the energy plus the dissipation, within a ball."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from rislab.curvature import Curvature, Examination
from rislab.errors import StepFailure
from rislab.newton import Descent, NotConvex
from rislab.problem import Model, Point
from rislab.saddles import Push, push
from rislab.subproblem import Iterate, Subproblem
from rislab.team import Vector

_GUESS_REDUCTION = 0.03  # Newton on the coupled system does the rest
# Near a symmetric saddle, each shifted iteration amplifies rounding, which differs between ranks.
_SHIFTS_BEFORE_LEAVING = 3
_MAX_DEPARTURES = 20


class Saddle(StepFailure):
    """The increment has met a saddle that it may not leave."""

    def __init__(self) -> None:
        super().__init__("the energy loses its convexity within the step. Lower tau_min")


class Outcome(NamedTuple):
    found: Iterate
    curvature: float = math.nan
    mode: Vector | None = None  # along which it left a saddle with two ways down
    on_saddle: bool = False  # one from which it found no way down


class Increment:
    """The increments that set out from one point, at its time."""

    def __init__(self, model: Model, start: Point, curvature: Curvature | None = None) -> None:
        """With `curvature`, each is checked to be a local minimiser."""
        self._model, self.start, self._curvature = model, start, curvature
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
        return Examination(curvature, self._unlimited, found).value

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

    def stabilise_rest(self, leaves: bool) -> Outcome:
        """For a drive that is too small to count."""
        self._model.set_time(self.start.t)
        return self._stabilised(self._unlimited, self.rest, True, leaves, widens=True)

    def _stabilised(
        self, problem: Subproblem, found: Iterate, converged: bool, leaves: bool, widens: bool
    ) -> Outcome:
        if self._curvature is None:
            return Outcome(found)
        mode = None
        for _ in range(_MAX_DEPARTURES):
            here = Examination(self._curvature, problem, found)
            pushes = []
            if here.is_saddle:
                if not leaves:
                    raise Saddle
                shape = here.way_down.shape
                pushes = self._pushes(problem, found, shape, widens and found.multiplier == 0)
            if not pushes and converged:
                return Outcome(found, here.value, mode, here.is_saddle)
            if not pushes:
                found, converged = self._resume(problem, found)[0], True
                continue
            curvature = here.value
            problem, lower, choice = self._lowest_end(problem, found, pushes)
            if lower is None and converged:
                return Outcome(found, curvature, mode, True)
            if choice is not None and mode is None:
                mode = choice * shape
            found, converged = lower or self._resume(problem, found)[0], True
        raise StepFailure("the increment goes from one saddle to the next. Lower tau_min")

    def _pushes(
        self, problem: Subproblem, saddle: Iterate, shape: Vector, widens: bool
    ) -> list[tuple[float, Push]]:
        assert self._curvature is not None
        room = self._unlimited if widens else problem
        both = ((s, push(room, self._curvature.tangent, saddle, s * shape)) for s in (1.0, -1.0))
        return [(sign, each) for sign, each in both if each is not None]

    def _lowest_end(
        self, problem: Subproblem, saddle: Iterate, pushes: list[tuple[float, Push]]
    ) -> tuple[Subproblem, Iterate | None, float | None]:
        """The ball, the lowest minimiser beyond the pushes, and its side if there was a choice."""
        # Both sides get the same ball. A jump is held at once, and a new branch has room.
        wanted = min(each.iterate.norm * (1 if each.steepens else 4) for _, each in pushes)
        outside = max(each.iterate.norm for _, each in pushes) > problem.radius
        if wanted > 0 and (outside or problem.radius == math.inf):
            problem = replace(problem, radius=wanted)

        ends = []
        for sign, each in pushes:
            start = each.iterate
            if start.norm >= problem.radius:
                start = problem.at(*problem.retract(start.v, problem.limits, True))
            rounding = self._model.tangent.scales(problem, self.rest, 0.0).rounding
            if start.objective <= saddle.objective + rounding:
                ends.append((sign, *self._resume(problem, start)))
        if not ends:
            return problem, None, None
        sign, end, rounding = ends[0]
        if len(ends) == 1:
            return problem, end, None
        # In a tie the first side wins, which the unknowns' keys have chosen.
        other_sign, other, _ = ends[1]
        tie = rounding + 1e-6 * abs(saddle.objective - end.objective)
        if other.objective < end.objective - tie:
            return problem, other, other_sign
        return problem, end, sign

    def _resume(self, problem: Subproblem, start: Iterate) -> tuple[Iterate, float]:
        """The minimiser, and the rounding of its energy."""
        descent = self._descent(problem)
        try:
            return descent.resume(start), descent.rounding
        finally:
            self._model.team.work.newton_iterations += descent.iterations
