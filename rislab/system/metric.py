"""The operator V, whose norm measures the length of a change of state."""

import math
from collections.abc import Callable

import numpy as np

from rislab.errors import InputError
from rislab.system.ranks import Ranks, Vector


class Metric:
    """V by its diagonal and, unless it is lumped, its product. It is zero on equilibrium fields."""

    in_engine = True
    """Whether it is the V that the engines hold."""

    def __init__(self, diagonal: Vector, product: Callable[[Vector], Vector] | None = None) -> None:
        self.diagonal = diagonal
        self.lumped = product is None
        self.apply: Callable[[Vector], Vector] = product or diagonal.__mul__
        self.measured = diagonal > 0
        self.inverse_diagonal = np.divide(
            1.0, diagonal, out=np.zeros_like(diagonal), where=self.measured
        )

    def length(self, v: Vector, ranks: Ranks) -> float:
        return math.sqrt(max(ranks.sum(v @ self.apply(v))[0], 0.0))


def checked_factor(factor: float) -> float:
    if not 0 < factor < math.inf:
        raise InputError(f"metric is {factor}. Give a positive, finite factor.")
    return float(factor)


def bad_metric(fault: str) -> InputError:
    return InputError(
        f"The metric is not {fault}. V must be symmetric and positive definite: "
        "correct it, or add a multiple of the mass matrix."
    )
