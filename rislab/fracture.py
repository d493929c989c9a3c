"""Phase-field fracture energies, in plain UFL. The solver knows nothing of them.

`at1`, `at2` and `cohesive` return the pair of an energy density and a dissipation. Pass
`bounds=(0, 1)` and `equilibrium=[u]` with them.
"""

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from ufl import asin, grad, inner, max_value, sqrt

from rislab.crack_scales import Scale, note
from rislab.errors import InputError
from rislab.material import Brittle
from rislab.splits import Elasticity
from rislab.system.dissipation import L1
from rislab.tensors import Expression

__all__ = ["at1", "at2", "cohesive", "initial_crack"]

_SOFTENING = {"linear": (-0.5, 0.0), "cornelissen": (1.3868, 0.6567)}  # Wu's a2 and a3


def _quadratic(alpha: Expression) -> Expression:
    return (1 - alpha) ** 2


def at1(
    u: Expression,
    alpha: Expression,
    *,
    E: Expression,
    nu: Expression,
    Gc: Expression,
    ell: Expression,
    split: bool | str = False,
    gamma: Expression = 0,
    plane: str = "strain",
    degradation: Callable[[Expression], Expression] = _quadratic,
    residual: float = 1e-6,
    fatigue: Expression | None = None,
    imposed_strain: Expression | None = None,
) -> Brittle[L1]:
    """Elastic up to a threshold. The term linear in the damage is the dissipation.

    Args:
        u: The displacement. A scalar one means a bar.
        alpha: The damage, from 0 where the body is sound to 1 where it is broken.
        E: Young's modulus. Each parameter is a number or a UFL expression.
        nu: Poisson's ratio.
        Gc: The toughness: the energy of a unit area of crack.
        ell: The length over which a crack is smeared.
        split: What damage spares. False is nothing, and True is volumetric compression. The
            others are `"star-convex"` and `"spectral"`.
        gamma: Of the star-convex split. A greater one raises the strength in compression.
        plane: `"strain"` or `"stress"`, in 2D.
        degradation: From the damage to the share of the stiffness left. Default: `(1 − α)²`.
        residual: The share of the stiffness that a broken body keeps.
        fatigue: The summed rises of the elastic energy density beyond which `Gc` falls.
        imposed_strain: One that causes no stress, such as a thermal strain: a scalar or a tensor.
    """
    check_material(nu, E=E, Gc=Gc, ell=ell, fatigue=fatigue)
    law = Elasticity(E, nu, split, gamma, plane, imposed_strain)
    stiffness = _own(degradation, alpha) + residual
    elastic, toughness = _weakened(u, law, stiffness, Gc, fatigue)
    spreading = 3 * toughness * ell / 8 * inner(grad(alpha), grad(alpha))
    note(alpha, density := elastic + spreading, Scale(ell))
    model = Brittle((density, L1(up=3 * toughness / (8 * ell), down=math.inf)))
    return _with_results(model, u, law, stiffness, at1_surface(alpha, ell))


def at2(
    u: Expression,
    alpha: Expression,
    *,
    E: Expression,
    nu: Expression,
    Gc: Expression,
    ell: Expression,
    split: bool | str = False,
    gamma: Expression = 0,
    plane: str = "strain",
    degradation: Callable[[Expression], Expression] = _quadratic,
    residual: float = 1e-6,
    fatigue: Expression | None = None,
    imposed_strain: Expression | None = None,
) -> Brittle[L1]:
    """Damage from the first load on. The crack's energy is stored; R only forbids healing.

    The arguments are those of `at1`.
    """
    check_material(nu, E=E, Gc=Gc, ell=ell, fatigue=fatigue)
    law = Elasticity(E, nu, split, gamma, plane, imposed_strain)
    stiffness = _own(degradation, alpha) + residual
    elastic, toughness = _weakened(u, law, stiffness, Gc, fatigue)
    crack = toughness / 2 * (alpha**2 / ell + ell * inner(grad(alpha), grad(alpha)))
    note(alpha, density := elastic + crack, Scale(ell))
    model = Brittle((density, L1(up=0.0, down=math.inf)))
    return _with_results(model, u, law, stiffness, crack / toughness)


def cohesive(
    u: Expression,
    alpha: Expression,
    *,
    E: Expression,
    nu: Expression,
    Gc: Expression,
    ell: Expression,
    strength: Expression,
    softening: str = "linear",
    split: bool | str = False,
    gamma: Expression = 0,
    plane: str = "strain",
    residual: float = 1e-6,
    imposed_strain: Expression | None = None,
) -> Brittle[L1]:
    """Wu's PF-CZM: a rod has that tensile `strength` and that `softening`, whatever `ell` is.

    `softening` is `"linear"`, or `"cornelissen"` for concrete. The rest is as in `at1`.
    """
    check_material(nu, E=E, Gc=Gc, ell=ell, strength=strength)
    if softening not in _SOFTENING:
        raise InputError(f"softening is {softening!r}. Choose from {', '.join(_SOFTENING)}.")
    law, (a2, a3) = Elasticity(E, nu, split, gamma, plane, imposed_strain), _SOFTENING[softening]
    a1 = 4 * E * Gc / (math.pi * ell * strength**2 * law.share_in_tension(u))
    intact = _quadratic(alpha)
    stiffness = intact / (intact + a1 * alpha * (1 + a2 * alpha * (1 + a3 * alpha)))
    elastic, _ = _weakened(u, law, stiffness + residual, Gc, None)
    crack = Gc / math.pi * (ell * inner(grad(alpha), grad(alpha)) - alpha**2 / ell)
    # Beside a crack the damage is 1 − sin(x/ℓ), and a trace of it leaves half the stiffness.
    halving = 1 / (1 + a1 / 2 + sqrt(a1 + a1**2 / 4))
    note(alpha, density := elastic + crack, Scale(ell, reach=ell * asin(1 - halving)))
    model = Brittle((density, L1(up=2 * Gc / (math.pi * ell), down=math.inf)))
    surface = crack / Gc + 2 * alpha / (math.pi * ell)
    return _with_results(model, u, law, stiffness + residual, surface)


def initial_crack(alpha: Any, corners: ArrayLike, energy: Any, dissipation: Any) -> None:
    """Break `alpha` along a line or a surface, with the profile that `energy` leaves at rest.

    `corners` are those of a polygonal line in 2D, and of a convex polygon in 3D, or else a list
    of triangles. Call it after the model, and while the displacement and the loads are zero.
    `dissipation` is that of the damage, or the list that `ductile` returns.
    """
    from rislab.fem.cracks.initial import crack  # only here and for fatigue is DOLFINx needed

    crack(alpha, corners, energy, dissipation)


def at1_surface(alpha: Expression, ell: Expression) -> Expression:
    return 3 / 8 * (alpha / ell + ell * inner(grad(alpha), grad(alpha)))


def _with_results(
    model: Brittle[L1], u: Expression, law: Elasticity, stiffness: Expression, surface: Expression
) -> Brittle[L1]:
    driving, spared = law.parts(u, stiffness)
    model._displacement, model._elastic = u, stiffness * driving + spared
    model._imposed = law.imposed_on(u)
    return model._giving(lambda: {"stress": law.stress(u, stiffness), "crack_density": surface})


def _own(degradation: Callable[[Expression], Expression], alpha: Expression) -> Expression:
    try:
        intact, broken = (float(degradation(each)) for each in (0.0, 1.0))
    except (TypeError, ArithmeticError):  # it has fields in it, or is no function
        intact, broken = 1.0, 0.0
    is_function = callable(degradation) and not hasattr(degradation, "ufl_shape")
    if not (is_function and math.isclose(intact, 1, rel_tol=1e-2) and 0 <= broken + 1e-12 < 1):
        raise InputError(
            "degradation is not a function that falls from 1 at no damage. Give one such as "
            "lambda alpha: (1 - alpha) ** 3."
        )
    return degradation(alpha)


def _weakened(
    u: Expression,
    law: Elasticity,
    stiffness: Expression,
    Gc: Expression,
    fatigue: Expression | None,
) -> tuple[Expression, Expression]:
    """The elastic energy, and the toughness after Carrara, Ambati, Alessi and De Lorenzis."""
    driving, spared = law.parts(u, stiffness)
    if fatigue is not None:
        from rislab.fem import Rises

        rises = Rises(stiffness * driving, name="fatigue")
        Gc = Gc * (2 * fatigue / (max_value(rises, fatigue) + fatigue)) ** 2
    return stiffness * driving + spared, Gc


def check_material(nu: Expression, **positive: Expression) -> None:
    for name, value in positive.items():
        if isinstance(value, int | float) and not 0 < value < math.inf:
            raise InputError(f"{name} is {value}. Give a positive value.")
    if isinstance(nu, int | float) and not -1 < nu < 0.5:
        raise InputError(f"nu is {nu}. Give a value above -1 and below 0.5.")
