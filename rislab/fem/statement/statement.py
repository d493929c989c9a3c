"""All that the user gave, checked and compiled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from rislab.fem.assembly.derivatives import Derivatives
from rislab.fem.assembly.load_samples import Signals
from rislab.fem.assembly.matrices import BlockSource
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.statement.accumulated import History
from rislab.fem.statement.conditions import Condition
from rislab.fem.statement.coupling import Estimate
from rislab.fem.statement.metric import MetricSource
from rislab.fem.statement.states import State
from rislab.system.ranks import Vector


@dataclass(frozen=True)
class Statement:
    source: ufl.Form
    states: list[State]
    unknowns: Unknowns
    """The states, and then the equilibrium fields."""
    equilibrium: Unknowns | None
    nodal: Unknowns | None
    """Those that stay in the linear system, if states on cells are condensed."""
    time: fem.Constant
    loads: dict[Any, Callable[..., Any]]
    conditions: list[Condition]
    accumulated: list[History]
    """First those that bear on the curve, and then those that only the outputs show."""
    only_shown: int
    estimates: list[Estimate]
    derivatives: Derivatives
    hessian: BlockSource
    degree: float
    metric: MetricSource
    probes: dict[str, Any]
    outputs: dict[str, Any]
    signals: Signals
    corners: Vector

    @property
    def bearing(self) -> list[History]:
        """The accumulated quantities that bear on the curve."""
        return self.accumulated[: len(self.accumulated) - self.only_shown]
