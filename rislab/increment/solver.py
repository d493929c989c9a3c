"""One increment: a local minimiser of the energy plus the dissipation, within a ball."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from rislab.errors import StepFailure
from rislab.increment.curvature import Curvature, Examination
from rislab.increment.distance import Distance
from rislab.increment.fixed_point import Anderson
from rislab.increment.local import LocalSolver
from rislab.increment.newton import Descent, NotConvex
from rislab.increment.saddles import Push, push
from rislab.increment.scaling import Tangent
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.system.engine import Engine
from rislab.system.model import Model, Point
from rislab.system.noise import noise
from rislab.system.resistance import clip
from rislab.system.team import Vector

_GUESS_REDUCTION = 0.03  # Newton on the coupled system does the rest
# Near a symmetric saddle, each shifted iteration amplifies rounding, which differs between ranks.
_SHIFTS_BEFORE_LEAVING = 3
_MAX_ROUNDS = 20
_MAX_THRESHOLD_ROUNDS, _THRESHOLD_SHARE = 12, 1e-3  # of the drive


class Saddle(StepFailure):
    """The increment has met a saddle that it may not leave."""

    def __init__(self) -> None:
        super().__init__("the energy loses its convexity within the step. Lower tau_min")


class Outcome(NamedTuple):
    found: Iterate
    curvature: float = math.nan
    mode: Vector | None = None  # along which it left a bifurcation
    on_saddle: bool = False  # one from which it found no way down
    mismatch: float = 0.0  # of the forces, because the thresholds were estimated


class Solvers:
    """What the increments of one run share."""

    def __init__(self, model: Model) -> None:
        self.model, self.distance = model, Distance(model)
        self.tangent = self._tangent(model.engine)
        self.local = LocalSolver(model) if model.has_patches else None

    def _tangent(self, engine: Engine) -> Tangent:
        return Tangent(engine, self.model.team, len(self.model.initial), self.model.blocks)

    def curvature(self, shared: bool) -> Curvature:
        """If `shared`, it may leave its Hessian and its factor to Newton's method."""
        engine = self.model.curvature_engine(shared)
        tangent = self.tangent if engine is self.model.engine else self._tangent(engine)
        return Curvature(tangent, noise(self.model.keys))

    def distance_at(self, point: Point) -> float:
        resistance = self.model.resistance_at(point.t, point.x)
        return self.distance(point.gradient, resistance.between(point.x, point.x))


class Increment:
    """The increments that set out from one point, at its time.

    Where thresholds depend on the move, they are frozen at an estimate of it, which is iterated.
    """

    def __init__(self, solvers: Solvers, start: Point, curvature: Curvature | None = None) -> None:
        """With `curvature`, each is checked to be a local minimiser."""
        self._solvers, self._model = solvers, solvers.model
        self.start, self._curvature = start, curvature
        self._outdated = curvature.tangent.x if curvature else None
        self._freeze(None)
        self.at_start = self.rest

    def _freeze(self, estimate: Vector | None) -> None:
        """Take the thresholds and the accumulated quantities from the end of that move."""
        model, t, origin = self._model, self.start.t, self.start.x
        self._assumed = origin if estimate is None else model.resistance.move(origin, estimate)
        resistance = model.resistance_at(t, self._assumed)
        self._unlimited = Subproblem(
            lambda x: model.evaluate(t, x),
            origin,
            resistance if estimate is None else resistance.set_out(self._assumed - origin),
            model.metric,
            math.inf,
            model.team,
            (lambda x: model.settle(t, x, _GUESS_REDUCTION)) if model.has_further_fields else None,
            model.slack,
        )
        energy, gradient = self.start.energy, self.start.gradient
        if estimate is not None and model.energy_remembers:
            share, gradient = model.evaluate(t, origin)
            (energy,) = model.team.sum(share)
        self.rest = self._unlimited.at_rest(energy, gradient)

    def _resume_here(self) -> None:
        """Others may have moved the model since."""
        self._model.assume(self.start.t, self._assumed)

    def _descent(self, problem: Subproblem) -> Descent:
        self._resume_here()
        return Descent(self._solvers.tangent, problem, self.rest, local=self._solvers.local)

    def _thaw(self) -> None:
        if self._assumed is not self.start.x:
            self._freeze(None)

    @cached_property
    def stays(self) -> bool:
        """Whether the forces balance without a move."""
        self._thaw()
        return self._descent(self._unlimited).stays

    @cached_property
    def drive(self) -> float:
        """The distance of the force from the stable set."""
        return self._solvers.distance_at(self.start)

    @cached_property
    def natural_length(self) -> float:
        """Over which the drive changes by as much as itself, in its own direction."""
        model, tangent, residual = self._model, self._solvers.tangent, self.at_start.residual
        self._resume_here()
        tangent.assemble(self.start.x)
        direction = residual * model.metric.inverse_diagonal
        slope, bend, squared = model.team.sum(
            direction @ residual,
            direction @ tangent.engine.curve(direction),
            direction @ model.metric.apply(direction),
        )
        return slope / abs(bend) * math.sqrt(squared) if abs(bend) > 0 else 0.0

    def least_curvature(self, found: Iterate, curvature: Curvature) -> float:
        self._resume_here()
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
        shifts = math.inf if self._curvature is None else _SHIFTS_BEFORE_LEAVING * leaves
        if self._model.remembers and not self.stays:
            found, converged = self._consistent(radius, guess, on_sphere, shifts)
        else:
            found, converged = self._minimise(radius, guess, on_sphere, shifts)
        self._model.team.work.increments += found is not self.at_start
        problem = self._unlimited.within(radius)
        return self._with_own_history(self._stabilised(problem, found, converged, leaves, widens))

    def stabilise_rest(self, leaves: bool, radius: float = math.inf) -> Outcome:
        """For a drive that is too small to count."""
        self._thaw()
        self._resume_here()
        problem = self._unlimited.within(radius)
        outcome = self._stabilised(problem, self.rest, True, leaves, widens=radius == math.inf)
        return self._with_own_history(outcome)

    def _minimise(
        self, radius: float, guess: Vector | None, on_sphere: bool, shifts: float
    ) -> tuple[Iterate, bool]:
        """Where Newton's method gets, and whether it has converged."""
        descent = self._descent(self._unlimited.within(radius))
        try:
            return descent.solve(guess, on_sphere, shifts), True
        except NotConvex:
            return descent.current, False
        finally:
            self._model.team.work.newton_iterations += descent.iterations

    def _consistent(
        self, radius: float, guess: Vector | None, on_sphere: bool, shifts: float
    ) -> tuple[Iterate, bool]:
        """As `_minimise`, until the thresholds are those of the move. The residuals judge that."""
        model = self._model
        mixer = Anderson(model.metric.diagonal, model.team)
        estimate = self.rest.v
        if guess is not None:
            problem = self._unlimited.within(radius)
            estimate = problem.retract(guess, problem.limits, on_sphere)[0]
        for _ in range(_MAX_THRESHOLD_ROUNDS):
            self._freeze(estimate)
            found, converged = self._minimise(radius, guess, on_sphere, shifts)
            if not converged or self._mismatch(found) <= _THRESHOLD_SHARE * self.drive:
                break
            guess, on_sphere = found.v, found.on_sphere
            estimate = clip(mixer.next(estimate, found.v), *self._unlimited.limits)
        self._resume_here()
        return found, converged

    def _mismatch(self, found: Iterate) -> float:
        """The imbalance of forces under the thresholds and accumulations of `found` itself."""
        model, t = self._model, self.start.t
        resistance = replace(model.resistance_at(t, found.x), hardening=None)
        gradient = model.evaluate(t, found.x)[1] if model.energy_remembers else found.gradient
        force = gradient + found.multiplier * found.normal
        residual = resistance.shortest(found.v, force, self._unlimited.limits)
        return math.sqrt(model.team.sum(residual**2 @ model.metric.inverse_diagonal)[0])

    def _with_own_history(self, outcome: Outcome) -> Outcome:
        model, found = self._model, outcome.found
        if not model.remembers or found.x is self.start.x:
            return outcome
        mismatch = self._mismatch(found)
        if model.energy_remembers:
            share, gradient = model.evaluate(self.start.t, found.x)
            found = replace(found, energy=model.team.sum(share)[0], gradient=gradient)
        return outcome._replace(found=found, mismatch=mismatch)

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
                pushes = self._pushes(problem, here, found, shape, widens and found.multiplier == 0)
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
        self, problem: Subproblem, here: Examination, saddle: Iterate, shape: Vector, widens: bool
    ) -> list[tuple[float, Push]]:
        assert self._curvature is not None
        room = self._unlimited if widens else problem
        both = (
            (s, push(room, self._curvature.tangent, here.curve, saddle, s * shape))
            for s in (1.0, -1.0)
        )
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
            problem = problem.within(wanted)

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
        return self._solvers.tangent.scales(problem, self.rest, 0.0).rounding

    def _resume(self, problem: Subproblem, start: Iterate, shifts: float) -> tuple[Iterate, bool]:
        """Where Newton's method gets from `start`, and whether it has converged."""
        descent = self._descent(problem)
        try:
            return descent.resume(start, shifts), True
        except NotConvex:
            return descent.current, False
        finally:
            self._model.team.work.newton_iterations += descent.iterations
