"""The dissipation R, as the user states it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rislab.errors import InputError
from rislab.system.ranks import Vector


class L1:
    """Dissipation `R(v) = ∫ up·max(v, 0) + down·max(−v, 0)`, summed over the components.

    `threshold` stands for whichever of `up` and `down` is not given, and `math.inf` forbids a
    direction. Each is a number; an array or a function of t (`ArrayProblem`); or a UFL expression,
    a UFL form or a Python function of the coordinates (`FormProblem`).
    """

    def __init__(self, threshold: Any = None, *, up: Any = None, down: Any = None) -> None:
        self.up = threshold if up is None else up
        self.down = threshold if down is None else down
        if self.up is None or self.down is None:
            raise InputError(
                "L1 needs a threshold in both directions. Write L1(1.0), L1(up=1.0, down=2.0) "
                "or L1(1.0, down=math.inf)."
            )
        for value in (self.up, self.down):
            _check_number(value)

    def __repr__(self) -> str:
        return f"L1(up={self.up}, down={self.down})"


class Norm:
    """Dissipation `R(v) = ∫ threshold·|v|`, with the Euclidean norm of a node's components.

    In R^n the norm is that of the whole vector, or of each run of `block` entries.
    """

    def __init__(self, threshold: Any, *, block: int | None = None) -> None:
        _check_number(threshold)
        _check_block(block)
        self.threshold, self.block = threshold, block

    def __repr__(self) -> str:
        return f"Norm({self.threshold})"


class Projection:
    """A dissipation by the projection onto its stable set, which is any closed convex set.

    `project(forces, *parameters)` gets a row for each node, and each parameter as a number for
    each node. It returns the nearest forces in the set, and the derivative of each as a matrix.
    A parameter is a number, a UFL scalar on a mesh, or an array or a function of t in R^n. There a
    node is the whole vector, or each run of `block` entries.
    """

    def __init__(
        self, project: Callable[..., Any], *parameters: Any, block: int | None = None
    ) -> None:
        if not callable(project):
            raise InputError("project is not a function. Give one that takes an array of forces.")
        _check_block(block)
        self.project, self.parameters, self.block = project, parameters, block

    def __repr__(self) -> str:
        return f"Projection({getattr(self.project, '__name__', self.project)})"


class OnMesh:
    """A dissipation that is written in UFL."""


type AnyDissipation = L1 | Norm | Projection | OnMesh


def _check_block(block: Any) -> None:
    if block is not None and not (isinstance(block, int | np.integer) and block >= 1):
        raise InputError(f"block is {block!r}. Give the number of entries in each group.")


def _check_number(threshold: Any) -> None:
    if isinstance(threshold, int | float):
        check_thresholds(np.array([threshold], dtype=float))


def check_thresholds(values: Vector) -> None:
    if not np.all(values >= 0):
        raise InputError(
            "The dissipation threshold is negative or NaN. Give a value of 0 or more everywhere; "
            "math.inf forbids a direction."
        )


def check_model(dissipation: Any, bounds: Any) -> tuple[Any, Any]:
    """Check the arguments that all kinds of problem share, and return the two bounds."""
    if not isinstance(dissipation, L1 | Norm | Projection | OnMesh):
        raise InputError(
            f"dissipation is {dissipation!r}. Give one such as rislab.L1(1.0) or rislab.Norm(1.0)."
        )
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("bounds is not a pair. Give (lower, upper), with None for no bound.")
    lower, upper = bounds
    return (-np.inf if lower is None else lower), (np.inf if upper is None else upper)


def bounded_norm() -> InputError:
    return InputError(
        "A state of several components with Norm cannot have bounds, nor can one with Yield or "
        "Projection. Give it L1, which can, or hold it by a term in the energy."
    )


def uneven_metric() -> InputError:
    return InputError(
        "Yield and Projection need a metric that weighs the components of a node alike, and "
        "couples none. Give metric as a number."
    )
