"""Phase-field fracture energies, in plain UFL. The solver knows nothing of them.

`at1` and `at2` return the energy density and the dissipation for a displacement `u` and a damage
`alpha`, from Young's modulus, Poisson's ratio, the toughness and the length scale. Pass
`bounds=(0, 1)` and `equilibrium=[u]` with them. Two dimensions mean plane strain, and a scalar
`u` a bar.
"""

import math
from typing import Any

from ufl import conditional, grad, inner, sym, tr

from rislab.errors import InputError
from rislab.system.dissipation import L1

__all__ = ["at1", "at2"]

type Expression = Any


def at1(
    u: Expression,
    alpha: Expression,
    *,
    E: Expression,
    nu: Expression,
    Gc: Expression,
    ell: Expression,
    split: bool = False,
    residual: float = 1e-6,
) -> tuple[Expression, L1]:
    """Elastic up to a threshold. The term linear in the damage is the dissipation."""
    _check(E, nu, Gc, ell)
    spreading = 3 * Gc * ell / 8 * inner(grad(alpha), grad(alpha))
    density = _elastic(u, alpha, E, nu, split, residual) + spreading
    return density, L1(up=3 * Gc / (8 * ell), down=math.inf)


def at2(
    u: Expression,
    alpha: Expression,
    *,
    E: Expression,
    nu: Expression,
    Gc: Expression,
    ell: Expression,
    split: bool = False,
    residual: float = 1e-6,
) -> tuple[Expression, L1]:
    """Damage from the first load on. The crack's energy is stored; R only forbids healing."""
    _check(E, nu, Gc, ell)
    crack = Gc / 2 * (alpha**2 / ell + ell * inner(grad(alpha), grad(alpha)))
    return _elastic(u, alpha, E, nu, split, residual) + crack, L1(up=0.0, down=math.inf)


def _elastic(
    u: Expression, alpha: Expression, E: Expression, nu: Expression, split: bool, residual: float
) -> Expression:
    """With `split`, damage spares the energy of volumetric compression."""
    degradation = (1 - alpha) ** 2 + residual
    if u.ufl_shape:
        strain = sym(grad(u))
        bulk, dilation = E / (3 * (1 - 2 * nu)), tr(strain)
        shear = E / (2 * (1 + nu)) * (inner(strain, strain) - dilation**2 / 3)
    else:
        bulk, dilation, shear = E, u.dx(0), 0
    spared = conditional(dilation < 0, dilation**2, 0) if split else 0
    return degradation * (shear + bulk / 2 * (dilation**2 - spared)) + bulk / 2 * spared


def _check(E: Expression, nu: Expression, Gc: Expression, ell: Expression) -> None:
    for name, value in {"E": E, "Gc": Gc, "ell": ell}.items():
        if isinstance(value, int | float) and not 0 < value < math.inf:
            raise InputError(f"{name} is {value}. Give a positive value.")
    if isinstance(nu, int | float) and not -1 < nu < 0.5:
        raise InputError(f"nu is {nu}. Give a value above -1 and below 0.5.")
