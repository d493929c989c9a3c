"""All that the user gave, checked and compiled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from rislab.fem.assembly.derivatives import Derivatives
from rislab.fem.assembly.load_samples import Signals
from rislab.fem.assembly.matrices import BlockSource
from rislab.fem.assembly.unknowns import Unknowns, is_real, scalar_element
from rislab.fem.contact.surface import Surface
from rislab.fem.periodic.ties import Ties
from rislab.fem.statement.accumulated import History
from rislab.fem.statement.conditions import Condition
from rislab.fem.statement.coupling import Estimate
from rislab.fem.statement.metric import MetricSource
from rislab.fem.statement.states import State
from rislab.system.ranks import Mask, Vector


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
    reacting: Mask
    """The unknowns whose forces a reaction reads."""
    periodic: list[fem.Function]
    ties: Ties | None
    contacts: list[Surface]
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
    def couplings(self) -> list[str]:
        """The names of its features that join or turn unknowns beyond what a cell does."""
        has_reals = any(is_real(scalar_element(each)) for each in self.unknowns.fields)
        features = {"Contact": self.contacts, "Periodic": self.periodic, "a Real field": has_reals}
        return [name for name, is_used in features.items() if is_used]

    @property
    def bearing(self) -> list[History]:
        """The accumulated quantities that bear on the curve."""
        return self.accumulated[: len(self.accumulated) - self.only_shown]
