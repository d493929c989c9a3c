"""Rigid motions of the equilibrium fields that neither the conditions nor the energy resist.

Each makes the Hessian singular, and leaves the outcome to rounding. So the Hessian gets a spring
at one unknown for each. The residual does not, and so a spring cannot change a solution.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from rislab.errors import InputError
from rislab.fem.assembly.unknowns import Unknowns, is_real, scalar_element
from rislab.fem.owning import owned
from rislab.fem.periodic.ties import Ties
from rislab.fem.ranks import MpiRanks
from rislab.system.constants import ROUNDING
from rislab.system.engine import Engine
from rislab.system.noise import noise
from rislab.system.ranks import Mask, Vector

_FAR = 1e3  # in sizes of the body: a wall that the body has not met yet does resist
_NONE = 1e-14  # of the diagonal
_TRACE = 1e-6  # of one motion in another
_SHIFT = "the shift"


class FreeMotions:
    def __init__(
        self,
        unknowns: Unknowns,
        fields: list[fem.Function],
        held: Mask,
        ties: Ties | None,
        multipliers: Mask,
        ranks: MpiRanks,
    ) -> None:
        """Those that the conditions allow."""
        from scipy.sparse import csgraph  # SciPy is slow to import

        self._unknowns, self._ranks, self._multipliers = unknowns, ranks, multipliers
        self._names, self._candidates, self._size = rigid_motions(unknowns, fields, ranks)
        breaches = self._candidates[:, held | multipliers]
        self._is_expected = np.zeros(len(self._names), dtype=bool)
        if ties:
            gaps = np.array([each - ties.spread(each) for each in self._candidates])
            breaches = np.hstack([breaches, gaps[:, ties.follows]])
            # A periodic field is nearly always free to shift.
            followers = self._total(np.abs(self._candidates) @ ties.follows)
            self._is_expected = (followers > 0) & [e.startswith(_SHIFT) for e in self._names]
            self._candidates[:, ties.follows] = 0.0
        count = max(ranks.sum(breaches.shape[1])[0], 1)
        overlaps, self._ties = self._total(breaches @ breaches.T), ties
        # Motions of different fields have different units, and must not mix yet.
        self._kinds = csgraph.connected_components(overlaps != 0)[1]
        rows = []
        for kind in np.equal.outer(np.unique(self._kinds), self._kinds):
            allowed = _null_space(overlaps[kind][:, kind], 1e-13 * count)
            rows.append(allowed @ np.eye(len(kind))[kind])
        self._weights = np.concatenate(rows)

    def _total(self, share: Vector) -> Vector:
        return np.reshape(self._ranks.sum(*share.ravel()), share.shape)

    @property
    def _motions(self) -> Vector:
        return self._weights @ self._candidates

    def confirm(
        self, engine: Engine, x: Vector, times: list[float], set_time: Callable[[float], None]
    ) -> Mask:
        """Keep those that cost no energy, and warn of them. Returns the unknowns to anchor."""
        motions = self._motions
        shifts = [side * _FAR * self._size * each for each in motions for side in (1, -1)]
        resistance = np.zeros((len(motions),) * 2)
        if shifts:
            set_time(times[0])
            self._equilibrate(engine.assemble_hessian(x))
            motions = self._motions
        for t, shift in itertools.product(times, [0.0, *shifts] if shifts else []):
            set_time(t)
            diagonal = engine.assemble_hessian(x + shift)
            forces = np.array([engine.curve(each) for each in motions])
            resists = self._multipliers & (diagonal > 0)
            against = forces[:, resists] / np.sqrt(diagonal[resists])
            stiffness = self._total(motions @ forces.T + against @ against.T)
            scale = self._total(motions**2 @ np.abs(diagonal)).max()
            if np.isfinite(stiffness).all() and scale > 0:
                sizes, axes = np.linalg.eigh(stiffness / scale)
                resistance += axes * np.abs(sizes) @ axes.T
        # The eigenvalues of a resisted motion leave their rounding on a free one.
        none = _NONE + ROUNDING * np.trace(resistance)
        self._weights = _null_space(resistance, none) @ self._weights
        if not len(self._weights):
            self._weights, self._candidates = np.empty((0, 0)), self._candidates[:0].copy()
        elif np.abs(self._weights[:, ~self._is_expected]).max(initial=0.0) > _TRACE:
            warnings.warn(
                f"Nothing holds {self._describe(self._weights)}: a free rigid motion. The state "
                "does not depend on it, and rislab keeps it near zero at a node of its own choice. "
                "Add a support to choose it yourself.",
                stacklevel=1,
            )
        return self._anchors()

    def _equilibrate(self, diagonal: Vector) -> None:
        """Give each kind of motion a like stiffness."""
        own = self._total(self._candidates**2 @ np.abs(np.nan_to_num(diagonal, posinf=0.0)))
        sizes = np.bincount(self._kinds, own)[self._kinds]
        self._candidates /= np.sqrt(np.where(sizes > 0, sizes, 1.0))[:, None]

    def _describe(self, weights: Vector) -> str:
        # A rotation about another point than the middle has translations in it.
        used = np.flatnonzero(np.linalg.norm(weights, axis=0) > _TRACE)
        return " and ".join(self._names[k] for k in used[-len(weights) :])

    def _anchors(self) -> Mask:
        """Pivoted Gram-Schmidt on the unknowns. The keys break ties, alike on any ranks."""
        motions = self._motions
        anchors = np.zeros(motions.shape[1], dtype=bool)
        bias = 1 + 1e-3 * noise(self._unknowns.keys()) if len(motions) else 1.0
        for _ in range(len(motions)):
            merit = np.linalg.norm(motions, axis=0) * bias
            k = int(merit.argmax()) if len(merit) else 0
            own = (merit[k], motions[:, k]) if len(merit) else (-1.0, np.empty(0))
            offers = self._ranks.gather(own)
            winner = max(range(len(offers)), key=lambda rank: offers[rank][0])
            if winner == self._ranks.rank:
                anchors[k] = True
            axis = offers[winner][1] / np.linalg.norm(offers[winner][1])
            motions = motions - np.outer(axis, axis @ motions)
        return anchors

    def check_balance(self, t: float, gradient: Vector) -> None:
        """Raise if the loads push along a free motion."""
        if not len(self._weights):
            return
        motions = self._motions
        spread = self._ties.spread if self._ties else np.asarray
        sizes = [np.abs(spread(each)) @ np.abs(gradient) for each in motions]
        net, gross = self._total(np.array([motions @ gradient, sizes]))
        if np.any(np.abs(net) > 1e-6 * gross):
            raise InputError(
                f"At t = {t:.6g} the loads push along a free rigid motion, so there is no "
                f"equilibrium: nothing holds {self._describe(self._weights)}. Add a support, or "
                "balance the loads."
            )


def _null_space(matrix: Vector, threshold: float) -> Vector:
    """As rows."""
    sizes, axes = np.linalg.eigh(matrix)
    return axes[:, sizes <= threshold].T


def rigid_motions(
    unknowns: Unknowns, fields: list[fem.Function], ranks: MpiRanks
) -> tuple[list[str], Vector, float]:
    """Their names, their values as rows, and the size of the body. Translations come first."""
    axes, corners = unknowns.mesh.geometry.dim, unknowns.mesh.geometry.x
    low = np.min(ranks.gather(corners.min(axis=0, initial=math.inf)), axis=0)
    high = np.max(ranks.gather(corners.max(axis=0, initial=-math.inf)), axis=0)
    size = float((high - low).max())

    translations: dict[str, Vector] = {}
    rotations: dict[str, Vector] = {}
    for number, field in enumerate(fields, start=1):
        name, indices = f"equilibrium field {number}", unknowns.indices(field)
        name = name if field.name == "f" else f"{field.name!r} ({name})"
        width, is_vector = indices.shape[1], field.ufl_shape == (axes,)
        is_vector &= not is_real(scalar_element(field))
        for i in range(width):
            way = f" along {'xyz'[i]}" if is_vector else f" in component {i}" if width > 1 else ""
            translations[f"{_SHIFT} of {name}{way}"] = shift = np.zeros(unknowns.size)
            shift[indices[:, i]] = 1.0
        for i, j in itertools.combinations(range(axes), 2) if is_vector else ():
            points = (unknowns.place(field)[0].points - (low + high) / 2) / size
            plane = "xyz"[i] + "xyz"[j]
            rotations[f"the rotation of {name} in the {plane} plane"] = turn = np.zeros(
                unknowns.size
            )
            turn[indices[:, i]], turn[indices[:, j]] = -points[:, j], points[:, i]
    motions = translations | rotations
    return list(motions), np.array(list(motions.values())), size


def attach_motions(matrix: Any, motions: Vector, scale: Vector) -> None:
    """For aggregation. The rigid `motions` are rows, and the matrix has been scaled by `scale`."""
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    # GAMG orthogonalises them on each aggregate, so a held unknown must not leave one empty.
    inverse[scale == 0] = matrix.comm.tompi4py().allreduce(inverse.max(initial=0), max)
    with ExitStack() as stack:
        vectors = [owned(stack, matrix.createVecLeft()) for _ in motions]
        for k, vector in enumerate(vectors):
            vector.array_w[:] = motions[k] * inverse
            for earlier in vectors[:k]:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
        space = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
        matrix.setNearNullSpace(owned(stack, space))
