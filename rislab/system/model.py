"""A problem during one run, in its parts. Vectors hold the unknowns that this rank owns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.system.curve import COLUMNS
from rislab.system.energy import Energy, Point
from rislab.system.engine import Algebra
from rislab.system.metric import Metric
from rislab.system.nodal import Dissipation
from rislab.system.ranks import Indices, Ranks, Vector
from rislab.system.spacing import Spacing

type Fingerprint = dict[str, str | Sequence[float | None]]
"""Named parts of a problem, each as text or as numbers to compare up to rounding."""

OPTIONAL = "shown-"
"""It begins the name of an accumulated quantity that a checkpoint need not have."""
OF = " of "
"""In the name of a checkpoint's vector, it comes before that of the quantity whose keys it has."""


class Bend(NamedTuple):
    """Of the histories' sources in a step. Each error is a share of its source's size."""

    detour: float = 0.0  # the way that a source goes beyond its chord
    turn: float = 0.5  # the share of the step at which it turns back
    drift: float = 0.0  # from the parameters of a rule


class Past:
    """The histories, at the last accepted point. This base class has none."""

    initial: Mapping[str, Vector] = {}

    def values(self) -> dict[str, Vector]:
        return {}

    def bend(self, middle: Point, end: Point) -> Bend:
        return Bend()

    def commit(self, point: Point) -> Point:
        """Let them go on from there. Returns the point as the next step must see it."""
        return point

    def recall(self, t: float, x: Vector, values: Mapping[str, Vector]) -> None:
        """Commit a point with these values."""


class FrameWriter(Protocol):
    def write(
        self,
        folder: Path,
        stem: str,
        t: float,
        point: Point,
        moved: Vector,
        mode: Vector | None,
        accumulated: list[Vector],
    ) -> str:
        """Write this rank's part of a frame, and return the name of the frame's main file.

        `t` is the run's time. That of the `point` starts anew in each cycle.
        """


class Storage(ABC):
    """What a results folder keeps of a problem."""

    frames: FrameWriter | None = None
    state_name = "z"

    @abstractmethod
    def fingerprint(self, t_end: float, version: int) -> Fingerprint:
        """What a checkpoint of that format must share with this problem."""

    @abstractmethod
    def keys(self, version: int) -> dict[str, Indices]:
        """Under which such a checkpoint has the unknowns, and each accumulated quantity."""

    def versions(self) -> dict[str, str]:
        return {}


class Successor(NamedTuple):
    """The model on a finer mesh."""

    model: "Model"
    carry: Callable[[Vector], Vector]
    """Gives the same fields on the finer mesh."""
    accumulated: dict[str, Vector]


class Refiner(Protocol):
    """Once it has made another model, its own can only be shown and stored."""

    cell_size: float

    error: float
    """Of the equilibrium fields at the last point that was judged, as a share of their energy."""

    def with_data(self, t_end: float, max_nodes: int | None) -> "Model":
        """On a mesh that resolves the material, the loads and the initial state."""

    def is_too_coarse(self, point: Point, tolerance: float) -> bool:
        """For a point of the curve. The `tolerance` is that of the `error`."""

    def misses_answer(self, before: Point, after: Point, tolerance: float) -> bool:
        """To a change of load at a fixed state, by its own size. Ask `is_too_coarse` first."""

    def refine(self, max_nodes: int | None) -> Successor:
        """For the last point for which the mesh was too coarse."""

    def snapshot(self) -> tuple[list[float], dict[str, NDArray[Any]]]:
        """What it has learnt, and this rank's piece of the mesh."""

    def restore(
        self, scales: list[float], pieces: Sequence[Mapping[str, Any]], version: int
    ) -> "Model":
        """On a stored mesh. Each rank gives some of its pieces, in their order."""


class Model(ABC):
    """Its own methods are those that face the user: their loads, probes and mistakes."""

    ranks: Ranks
    initial: Vector
    energy: Energy
    dissipation: Dissipation
    metric: Metric
    algebra: Algebra
    storage: Storage
    history = Past()
    refiner: Refiner | None = None
    corners: Vector
    """Times at which a load has a kink."""
    nodes = 0
    """Of the whole mesh."""
    least_move = 0.0
    """Of the state: any shorter one is the rounding of the places that it moves."""
    cannot_skip: str | None = None
    """A feature that no skip over cycles can carry."""

    def prepare(self, t_end: float) -> None:  # noqa: B027
        """Check the problem for a run up to `t_end`."""

    def warn_of_end(self, t_end: float) -> None:  # noqa: B027
        """If the run will end just before something that was surely meant to be followed."""

    @abstractmethod
    def probe(self, point: Point) -> dict[str, float]: ...

    @abstractmethod
    def expose(self, point: Point) -> Vector:
        """Put `point` into the user's objects, and return a copy of the state as they see it."""

    def audit(self, point: Point, direction: Vector | None = None) -> None:  # noqa: B027
        """Check a point of the curve: hand-written derivatives, or the mesh under a crack."""

    def diagnose(self, point: Point) -> str | None:
        """The user's mistake, if there is one that lets no step succeed from `point`."""
        landscape = self.energy.landscape(point.t, point.x)
        share, gradient = landscape.evaluate(point.x)
        derivatives = gradient, landscape.assemble(self.algebra.engine, point.x)
        faults = (np.count_nonzero(~np.isfinite(each)) for each in derivatives)
        energy, first, second = self.ranks.sum(share, *faults)
        if not np.isfinite(energy) or not (first or second):
            return None
        return (
            f"the energy is finite, but its {'first' if first else 'second'} derivative is not "
            "finite. The usual cause is a square root, a norm or a fractional power at zero. Add a "
            "small constant under it, as in sqrt(inner(e, e) + 1e-12)"
        )

    def advice(self) -> str:
        """A further sentence, after a step that has failed."""
        return ""

    def load_spacing(self, t_end: float) -> Spacing | None:
        """For the quadrature, if the loads can be sampled apart from the state."""
        return None

    def describe_loads(self, t: float) -> str:
        """For a message: their values, if they are numbers."""
        return ""


class Problem(ABC):
    """A rate-independent system, as the user states it."""

    _keeps_states: bool
    """Whether states are small enough to keep them all by default."""

    @abstractmethod
    def _open(self) -> AbstractContextManager[Model]:
        """Set up one run."""

    def _ranks(self) -> Ranks:
        return Ranks()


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
        corners = np.array([np.nan])
    if not np.all(np.isfinite(corners)):
        raise InputError("corners is not a list of finite times. Give one such as [0.5, 1.0].")
    return corners
