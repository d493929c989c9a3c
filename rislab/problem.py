"""What the stepping needs from a problem: energy, gradient, distance and increment."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rislab.dissipation import Friction
from rislab.distance import Distance
from rislab.errors import InputError
from rislab.metric import Metric
from rislab.newton import Newton
from rislab.solution import COLUMNS
from rislab.subproblem import Iterate, Subproblem
from rislab.team import Team, Vector

_GUESS_REDUCTION = 0.03  # Newton on the coupled system does the rest

type Fingerprint = dict[str, str | list[float]]
"""Named parts of a problem, each as text or as numbers that agree up to rounding."""


@dataclass(frozen=True, slots=True)
class Point:
    """A point of the curve. `x` holds the state, then the fields that are in equilibrium."""

    t: float
    x: Vector
    energy: float
    gradient: Vector


class FrameWriter(Protocol):
    def write(self, folder: Path, stem: str, point: Point, moved: Vector) -> str:
        """Write this rank's part of a frame, and return the name of the frame's main file."""


class Model(ABC):
    """A problem during one run. Its vectors hold the unknowns that this rank owns."""

    team: Team
    initial: Vector
    friction: Friction
    metric: Metric
    newton: Newton
    distance: Distance
    keys: NDArray[np.int64]
    """A number for each unknown that does not depend on the partition."""
    corners: Vector
    """Times at which a load has a kink."""
    degree: float = math.inf
    """Of the gradient as a polynomial along a step, if it is known to be one."""
    has_further_fields = False
    frames: FrameWriter | None = None

    @abstractmethod
    def evaluate(self, t: float, x: Vector) -> tuple[float, Vector]:
        """This rank's share of the energy, and the gradient."""

    @abstractmethod
    def set_time(self, t: float) -> None:
        """Apply the loads of time `t`, at which `newton` then takes the Hessian."""

    @abstractmethod
    def probe(self, point: Point) -> dict[str, float]:
        """The user's probes."""

    @abstractmethod
    def expose(self, point: Point) -> Vector:
        """Put `point` into the user's objects, and return a copy of the state as they see it."""

    @abstractmethod
    def fingerprint(self, t_end: float) -> Fingerprint:
        """What a checkpoint must share with this problem."""

    def settle(self, t: float, x: Vector, reduction: float = 0.0) -> tuple[Vector, float, Vector]:
        """`x` with its further fields in equilibrium, and what `evaluate` gives there.

        It is enough to shrink their residual by the factor `reduction`.
        """
        return x, *self.evaluate(t, x)

    def audit(self, point: Point, direction: Vector | None = None) -> None:  # noqa: B027
        """Raise if hand-written derivatives are wrong at `point`."""

    def versions(self) -> dict[str, str]:
        return {}

    def point(self, t: float, x: Vector) -> Point:
        x, share, gradient = self.settle(t, x)
        energy, faults = self.team.sum(share, np.count_nonzero(~np.isfinite(gradient)))
        return Point(t, x, math.nan if faults else energy, gradient)

    def increment(
        self, start: Point, radius: float, guess: Vector | None, guess_on_sphere: bool, stake: float
    ) -> Iterate:
        """Solve the increment problem from `start`, at its time. See `Newton.minimise`."""
        self.set_time(start.t)
        problem = Subproblem(
            lambda x: self.evaluate(start.t, x),
            start.x,
            self.friction,
            self.metric,
            radius,
            self.team,
            (lambda x: self.settle(start.t, x, _GUESS_REDUCTION))
            if self.has_further_fields
            else None,
        )
        rest = problem.at_rest(start.energy, start.gradient)
        found = None
        try:
            found = self.newton.minimise(problem, rest, guess, guess_on_sphere, stake)
        finally:
            self.team.work.increments += found is not rest
            self.team.work.newton_iterations += self.newton.iterations
        return found


class Problem(ABC):
    """A rate-independent system, as the user states it."""

    _keeps_states: bool
    """Whether states are small enough to keep them all by default."""

    @abstractmethod
    def _open(self) -> AbstractContextManager[Model]:
        """Set up one run."""

    def _team(self) -> Team:
        return Team()


def checked_probes[T](probes: Mapping[str, T] | None) -> dict[str, T]:
    if not isinstance(probes, Mapping | None):
        raise InputError('probes is not a mapping. Give it as {"name": probe}.')
    for name in probes or {}:
        # Spreadsheets would run a heading with one of these signs in front as a formula.
        plain = isinstance(name, str) and name.isprintable() and name.strip()[:1] not in "=+-@"
        if not plain or name in COLUMNS:
            raise InputError(
                f"{name!r} cannot head a column. Give the probe a printable name that does not "
                f"start with =, +, - or @ and is none of {', '.join(COLUMNS)}."
            )
    return dict(probes or {})


def checked_corners(times: Iterable[Any]) -> Vector:
    try:
        corners = np.unique(np.array(list(times), dtype=float))
    except (TypeError, ValueError):
        corners = np.array([math.nan])
    if not np.all(np.isfinite(corners)):
        raise InputError("corners is not a list of finite times. Give one such as [0.5, 1.0].")
    return corners
