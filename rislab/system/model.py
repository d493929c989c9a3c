"""What the stepping needs from a problem: energy, gradient, distance and increment."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.system.curve import COLUMNS
from rislab.system.engine import Engine
from rislab.system.metric import Metric
from rislab.system.resistance import Resistance
from rislab.system.spacing import Spacing
from rislab.system.team import Indices, Mask, Team, Vector

type Fingerprint = dict[str, str | list[float]]
"""Named parts of a problem, each as text or as numbers that agree up to rounding."""


@dataclass(frozen=True, slots=True)
class Point:
    """A point of the curve. `x` holds the state, then the fields that are in equilibrium."""

    t: float
    x: Vector
    energy: float
    gradient: Vector


class Patch(NamedTuple):
    """Some unknowns as a problem of their own. Its vectors hold only those."""

    places: Indices
    hold: Callable[[Vector], None]
    """Fix all other unknowns, at their values in a whole vector."""
    evaluate: Callable[[Vector], tuple[float, Vector]]
    """As `Model.evaluate`, at the present time. It may leave out terms."""
    engine: Engine


class FrameWriter(Protocol):
    def write(
        self,
        folder: Path,
        stem: str,
        point: Point,
        moved: Vector,
        mode: Vector | None,
        accumulated: list[Vector],
    ) -> str:
        """Write this rank's part of a frame, and return the name of the frame's main file."""


class Successor(NamedTuple):
    """The model on a finer mesh."""

    model: "Model"
    carry: Callable[[Vector], Vector]
    """Gives the same fields on the finer mesh."""
    accumulated: dict[str, Vector]


class Refiner(Protocol):
    """Once it has made another model, its own can only be shown and stored."""

    cell_size: float

    def is_too_coarse(self, point: Point) -> bool: ...

    def refine(self, max_nodes: int | None) -> Successor:
        """For the last point for which the mesh was too coarse."""

    def snapshot(self) -> tuple[list[float], dict[str, NDArray[Any]]]:
        """What it has learnt, and this rank's piece of the mesh."""

    def restore(
        self, numbers: list[float], pieces: Sequence[Mapping[str, NDArray[Any]]]
    ) -> "Model":
        """On a stored mesh. Each rank gives some of its pieces, in their order."""


class Model(ABC):
    """A problem during one run. Its vectors hold the unknowns that this rank owns."""

    team: Team
    initial: Vector
    resistance: Resistance
    """At the initial state. Its bounds and its held unknowns are those of all states."""
    metric: Metric
    engine: Engine
    metric_engine: Engine | None = None
    """With V for its Hessian, unless the distance has a closed form."""
    blocks: Sequence[slice | Indices] = (slice(None),)
    """Each picks the unknowns of one physical unit."""
    states: Sequence[Indices] = ()
    """The unknowns of each state, if there are several."""
    slack: Vector | float = 0.0
    """See `Subproblem.slack`."""
    keys: Indices
    """A number for each unknown that does not depend on the partition."""
    corners: Vector
    """Times at which a load has a kink."""
    degree: float = math.inf
    """Of the gradient as a polynomial along a step, if it is known to be one."""
    has_further_fields = False
    has_patches = False
    remembers = False
    """Whether thresholds depend on the state, or anything on accumulated quantities."""
    energy_remembers = False
    frames: FrameWriter | None = None
    refiner: Refiner | None = None
    state_name = "z"
    nodes = 0
    """Of the whole mesh."""

    @abstractmethod
    def evaluate(self, t: float, x: Vector) -> tuple[float, Vector]:
        """This rank's share of the energy, and the gradient."""

    @abstractmethod
    def set_time(self, t: float) -> None:
        """Apply the loads of time `t`, at which `engine` then takes the Hessian."""

    @abstractmethod
    def probe(self, point: Point) -> dict[str, float]:
        """The user's probes."""

    @abstractmethod
    def expose(self, point: Point) -> Vector:
        """Put `point` into the user's objects, and return a copy of the state as they see it."""

    @abstractmethod
    def fingerprint(self, t_end: float, version: int) -> Fingerprint:
        """What a checkpoint of that format must share with this problem."""

    def settle(self, t: float, x: Vector, reduction: float = 0.0) -> tuple[Vector, float, Vector]:
        """`x` with its further fields in equilibrium, and what `evaluate` gives there.

        It is enough to shrink their residual by the factor `reduction`.
        """
        return x, *self.evaluate(t, x)

    def patch(self, moving: Mask) -> Patch | None:
        """One round these unknowns, if it would be small. It holds until the next is asked for."""
        return None

    def audit(self, point: Point, direction: Vector | None = None) -> None:  # noqa: B027
        """Raise if hand-written derivatives are wrong at `point`."""

    def audit_around(self, point: Point) -> None:  # noqa: B027
        """The same at and near a point from which no step succeeds."""

    def prepare(self, t_end: float) -> None:
        """Check the problem for a run up to `t_end`."""
        self.set_time(t_end)  # a load that ends too early fails now

    def load_spacing(self, t_end: float) -> Spacing | None:
        """For the quadrature, if the loads can be sampled apart from the state."""
        return None

    @abstractmethod
    def curvature_engine(self, shared: bool) -> Engine:
        """One that can find the least curvature: `engine`, if it can and may be `shared`."""

    def assume(self, t: float, x: Vector) -> None:
        """Go to time `t`, and accumulate as if the step under way ended at `x`."""
        self.set_time(t)

    def resistance_at(self, t: float, x: Vector) -> Resistance:
        """It assumes that point too."""
        self.assume(t, x)
        return self.resistance

    def commit(self, point: Point) -> None:  # noqa: B027
        """Let the accumulated quantities go on from this point."""

    def accumulated(self) -> dict[str, Vector]:
        """The values of each accumulated quantity, at the last committed point."""
        return {}

    def stored_keys(self, version: int) -> dict[str, Indices]:
        """Under which a checkpoint of that format has the unknowns and each such quantity."""
        return {"keys": self.keys}

    def recall(self, t: float, x: Vector, values: Mapping[str, Vector]) -> None:  # noqa: B027
        """Commit a point with these accumulated values."""

    def describe_loads(self, t: float) -> str:
        """For a message: their values, if they are numbers."""
        return ""

    def versions(self) -> dict[str, str]:
        return {}

    def reach(self, t: float, x: Vector, reduction: float = 0.0) -> tuple[Vector, float, Vector]:
        """As `settle`, with what the way there has accumulated."""
        if self.energy_remembers:
            self.assume(t, x)
        x, share, gradient = self.settle(t, x, reduction)
        if self.energy_remembers:
            self.assume(t, x)
            share, gradient = self.evaluate(t, x)
        return x, share, gradient

    def point(self, t: float, x: Vector) -> Point:
        x, share, gradient = self.reach(t, x)
        energy, faults = self.team.sum(share, np.count_nonzero(~np.isfinite(gradient)))
        return Point(t, x, math.nan if faults else energy, gradient)

    def singularity(self, t: float, x: Vector) -> str | None:
        """The cause of a failure at `x`, if the energy is finite there and a derivative is not."""
        share, gradient = self.evaluate(t, x)
        derivatives = gradient, self.engine.assemble_hessian(x)
        faults = (np.count_nonzero(~np.isfinite(each)) for each in derivatives)
        energy, first, second = self.team.sum(share, *faults)
        if not math.isfinite(energy) or not (first or second):
            return None
        return (
            f"the energy is finite, but its {'first' if first else 'second'} derivative is not "
            "finite. The usual cause is a square root, a norm or a fractional power at zero. Add a "
            "small constant under it, as in sqrt(inner(e, e) + 1e-12)"
        )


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
