"""Checks of a hand-written gradient against differences of its energy."""

import math

import numpy as np

from rislab.arrays.energy import ArrayEnergy
from rislab.errors import InputError
from rislab.system.energy import Point
from rislab.system.nodal import Box, NodalDissipation
from rislab.system.ranks import EPS, Ranks, Vector


def check_gradient(
    energy: ArrayEnergy,
    dissipation: NodalDissipation,
    point: Point,
    direction: Vector | None = None,
) -> None:
    """Along a step, or a fixed slant."""
    x, box = point.x, dissipation.box
    size = float(np.abs(x).max())
    if direction is None:
        slant = np.random.default_rng(0).uniform(0.5, 1.0, len(x)) * (size or 1.0)
        direction = np.where(box.upper - x >= x - box.lower, slant, -slant)
        direction = np.clip(direction, box.lower - x, box.upper - x)
    if not direction.any():
        return
    direction = direction / np.abs(direction).max()
    scale = float((np.abs(point.gradient) + dissipation.threshold) @ np.abs(direction))
    mismatches = []
    # A right gradient agrees at some spacing, whatever the units; a wrong one at none.
    for h in (size or 1.0) * np.array([1e-5, 1e-3, 1e-7, 1e-9, 1e-11]):
        far = box.clip(x + h * direction)
        rise = energy.value(point.t, far) - point.energy
        claimed = float(energy.gradient(point.t, (x + far) / 2) @ (far - x))
        mismatch = abs(rise - claimed)
        allowed = 1e-3 * (abs(claimed) + h * scale)
        rounding = 8 * EPS * (abs(point.energy) + scale * size)
        if mismatch <= allowed:
            return
        if math.isfinite(mismatch) and mismatch > 100 * rounding:
            mismatches.append((claimed / h, rise / h))
    if len(mismatches) >= 2 and math.isclose(mismatches[0][1], mismatches[1][1], rel_tol=0.5):
        (claimed, measured), reach = mismatches[0], size or 1.0
        if _agrees_further_out(
            energy, box, point, reach * direction, abs(claimed - measured) * reach
        ):
            return
        raise InputError(
            f"gradient is not the derivative of energy at t = {point.t:.6g}, "
            f"z = {np.array2string(x, threshold=6)}: it gives a slope of {claimed:.6g} where "
            f"differences of the energy give {measured:.6g}. Correct one of the two."
        )


def _agrees_further_out(
    energy: ArrayEnergy, box: Box, point: Point, move: Vector, mismatch: float
) -> bool:
    """Whether a `mismatch` over `move` is rounding, of terms that cancel near the state."""
    t, x, agreed = point.t, point.x, 0
    for factor in 10.0 ** np.arange(-2, 13):
        far = x + factor * move
        if np.any(box.clip(far) != far):
            break
        try:  # Simpson's rule keeps a sixth of a gradient that is wrong at x alone
            middle, end = energy.gradient(t, (x + far) / 2), energy.gradient(t, far)
            mean = (point.gradient + 4 * middle + end) / 6
            error = energy.value(t, far) - point.energy - mean @ (far - x)
        except ValueError:
            break
        agreed = agreed + 1 if abs(error) < 0.01 * factor * mismatch else 0
        if agreed == 2:  # once may be chance
            return True
    return False


def check_gradient_around(energy: ArrayEnergy, dissipation: NodalDissipation, point: Point) -> None:
    """At and near a point from which no step succeeds."""
    check_gradient(energy, dissipation, point)
    size = float(np.abs(point.x).max()) or 1.0
    for shift in np.outer([0.1, 1e2, 1e5, 1e8], [size, -size]).ravel():
        try:
            near = energy.reach(point.t, dissipation.box.clip(point.x + shift))
        except ValueError:  # the functions need not be defined there
            continue
        check_gradient(energy, dissipation, Point.of(point.t, near, Ranks()))
