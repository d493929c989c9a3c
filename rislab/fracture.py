"""Phase-field fracture energies, in plain UFL. The solver knows nothing of them.

`at1` and `at2` return the energy density and the dissipation for a displacement `u` and a damage
`alpha`, from Young's modulus, Poisson's ratio, the toughness and the length scale. Pass
`bounds=(0, 1)` and `equilibrium=[u]` with them. Two dimensions mean plane strain, and a scalar
`u` a bar. With `fatigue`, the toughness falls once the degraded energy's rises add up to that.
"""

import math
from typing import Any

from ufl import conditional, grad, inner, max_value, sym, tr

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
    fatigue: Expression | None = None,
) -> tuple[Expression, L1]:
    """Elastic up to a threshold. The term linear in the damage is the dissipation."""
    check_material(nu, E=E, Gc=Gc, ell=ell, fatigue=fatigue)
    degraded, spared = _elastic(u, alpha, E, nu, split, residual)
    Gc = Gc * _tiredness(degraded, fatigue)
    spreading = 3 * Gc * ell / 8 * inner(grad(alpha), grad(alpha))
    return degraded + spared + spreading, L1(up=3 * Gc / (8 * ell), down=math.inf)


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
    fatigue: Expression | None = None,
) -> tuple[Expression, L1]:
    """Damage from the first load on. The crack's energy is stored; R only forbids healing."""
    check_material(nu, E=E, Gc=Gc, ell=ell, fatigue=fatigue)
    degraded, spared = _elastic(u, alpha, E, nu, split, residual)
    Gc = Gc * _tiredness(degraded, fatigue)
    crack = Gc / 2 * (alpha**2 / ell + ell * inner(grad(alpha), grad(alpha)))
    return degraded + spared + crack, L1(up=0.0, down=math.inf)


def _elastic(
    u: Expression, alpha: Expression, E: Expression, nu: Expression, split: bool, residual: float
) -> tuple[Expression, Expression]:
    """The degraded energy and, with `split`, that of volumetric compression, which is spared."""
    degradation = (1 - alpha) ** 2 + residual
    if u.ufl_shape:
        strain = sym(grad(u))
        bulk, dilation = E / (3 * (1 - 2 * nu)), tr(strain)
        shear = E / (2 * (1 + nu)) * (inner(strain, strain) - dilation**2 / 3)
    else:
        bulk, dilation, shear = E, u.dx(0), 0
    spared = conditional(dilation < 0, dilation**2, 0) if split else 0
    return degradation * (shear + bulk / 2 * (dilation**2 - spared)), bulk / 2 * spared


def _tiredness(degraded: Expression, fatigue: Expression | None) -> Expression:
    """The share of the toughness that is left, after Carrara, Ambati, Alessi and De Lorenzis."""
    if fatigue is None:
        return 1
    from rislab.fem import Rises  # only fatigue needs DOLFINx

    rises = Rises(degraded, name="fatigue")
    return (2 * fatigue / (max_value(rises, fatigue) + fatigue)) ** 2


def check_material(nu: Expression, **positive: Expression) -> None:
    for name, value in positive.items():
        if isinstance(value, int | float) and not 0 < value < math.inf:
            raise InputError(f"{name} is {value}. Give a positive value.")
    if isinstance(nu, int | float) and not -1 < nu < 0.5:
        raise InputError(f"nu is {nu}. Give a value above -1 and below 0.5.")
