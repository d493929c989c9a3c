"""The processes that share a problem. This base class stands for a single one."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Vector = NDArray[np.float64]
type Indices = NDArray[np.int64]
type Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)


@dataclass(slots=True)
class Work:
    """Counts of what a run did."""

    rejected_steps: int = 0
    refinements: int = 0
    cycles: int = 0
    increments: int = 0
    newton_iterations: int = 0
    patch_iterations: int = 0
    auxiliary_iterations: int = 0
    linear_iterations: int = 0
    curvature_iterations: int = 0
    gradients: int = 0
    hessians: int = 0
    factorisations: int = 0
    reductions: int = 0


class Ranks:
    """Collective operations. Every branch of the solver is taken on their results."""

    rank = 0
    size = 1

    def __init__(self) -> None:
        self.work = Work()

    def sum(self, *shares: Any) -> list[float]:
        """Add each share over all ranks, in one reduction."""
        self.work.reductions += 1
        return [float(share) for share in shares]

    def max(self, share: float) -> float:
        return max(self.gather(share))

    def norm(self, x: Vector, weights: Vector) -> float:
        return math.sqrt(self.sum(x**2 @ weights)[0])

    def gather[T](self, item: T) -> list[T]:
        """Every rank's item, on every rank."""
        return [item]

    def defer(self, error: Exception) -> None:
        """Raise an error that only this rank may have met, without leaving the others waiting."""
        raise error

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks what the block raises on any. The block must not communicate."""
        try:
            yield
        except Exception as error:
            self.defer(error)
        self.sum()
