"""A user's own projection, guarded and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rislab.errors import InputError
from rislab.system import constants as c
from rislab.system.ranks import Ranks, Vector
from rislab.system.stable_sets import lengths


class OwnProjector:
    def __init__(self, project: Callable[..., Any], ranks: Ranks) -> None:
        self._project, self._ranks = project, ranks

    def points(self, forces: Vector, parameters: Vector) -> Vector:
        return self.with_derivatives(forces, parameters)[0]

    def with_derivatives(self, forces: Vector, parameters: Vector) -> tuple[Vector, Vector]:
        shape = (*forces.shape, forces.shape[1])
        if not len(forces):
            return forces, np.zeros(shape)
        try:
            with np.errstate(all="ignore"):
                points, derivatives = self._project(forces.copy(), *parameters.T.copy())
            points = np.reshape(np.asarray(points, dtype=float), forces.shape)
            derivatives = np.reshape(np.asarray(derivatives, dtype=float), shape)
        except Exception as error:
            self._ranks.defer(
                InputError(
                    f"The projection failed ({type(error).__name__}: {error}). For forces of shape "
                    "(n, k), it must return points of that shape and derivatives of (n, k, k)."
                )
            )
            return np.nan * forces, np.zeros(shape)
        is_inside = lengths(points - forces) <= c.ROUNDING * lengths(forces)
        return np.where(is_inside[:, None], forces, points), derivatives

    def check(self, samples: Vector, parameters: Vector) -> None:
        points, derivatives = self.with_derivatives(samples, parameters)
        sizes, excess = lengths(samples) + lengths(points), samples - points
        # All of a convex set lies behind the tangent plane at each of its points.
        beyond = excess @ points.T - np.einsum("ni,ni->n", excess, points)[:, None]
        is_kept = lengths(self.points(points, parameters) - points) <= c.TOLERANCE * sizes
        if not (np.all(beyond <= c.TOLERANCE * np.outer(sizes, sizes)) and is_kept.all()):
            raise InputError(
                "The projection does not give the nearest points of a convex set, or is not "
                "finite. Project in the Euclidean norm of the components, and return a force "
                "inside the set as it is."
            )
        change = c.TOLERANCE**0.5 * sizes[:, None] * samples[::-1] / lengths(samples[::-1])[:, None]
        ahead, behind = (self.points(samples + way * change, parameters) for way in (1, -1))
        misfit = lengths((ahead - behind) / 2 - np.einsum("nij,nj->ni", derivatives, change))
        # A few differences may straddle a kink.
        if np.mean(~(misfit <= c.NEGLIGIBLE * lengths(change))) > c.NEGLIGIBLE:
            raise InputError(
                "The projection's derivatives do not match differences of its points. Correct "
                "them: inside the set, each is the identity."
            )
