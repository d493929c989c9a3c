"""Von Mises's and Hill's yield surfaces, their hardening, and ductile damage."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rislab.crack_scales import Scale, note
from rislab.errors import InputError
from rislab.fem import History, PathLength, Yield
from rislab.fracture import at1_surface, check_material
from rislab.material import Material
from rislab.plasticity.bodies import Body, FiniteBody
from rislab.system.dissipation import L1, Norm
from rislab.tensors import Expression, tensor

type Backstresses = Sequence[tuple[Expression, Expression]]


def voce(Q: Expression, b: Expression) -> Callable[[Expression], Expression]:
    """For `isotropic`: the stress gained is `Q (1 − exp(−b q))`."""
    if any(isinstance(each, np.ndarray) and each.ndim for each in (Q, b)):
        raise InputError(
            "voce takes numbers or UFL. For several sets at a material point, call it within a "
            "model of your own, whose parameters they are."
        )
    return lambda q: Q * (1 - ufl.exp(-b * q))


def von_mises(
    u: Expression,
    p: fem.Function,
    *,
    E: Expression,
    nu: Expression,
    yield_stress: Expression,
    kinematic: Expression = 0,
    isotropic: Expression = 0,
    backstresses: Backstresses = (),
    finite: bool = False,
    plane: str = "strain",
    imposed_strain: Expression | None = None,
) -> Material[Norm]:
    """The pair of an energy density and a dissipation.

    Args:
        u: The displacement. Take P2, since P1 locks.
        p: The state, from `plastic_strain`.
        E: Young's modulus. Each parameter is a number or a UFL expression.
        nu: Poisson's ratio.
        yield_stress: In a tensile test. It may be `math.inf` where the body stays elastic.
        kinematic: The slope of the stress over the plastic strain in a tensile test.
        isotropic: Such a slope, or a function from the equivalent plastic strain to the stress
            gained.
        backstresses: Chaboche's pairs `(C, gamma)`. In a tensile test `dX = C dε − gamma X |dε|`.
        finite: For finite strain. The yield stress is then a Kirchhoff stress.
        plane: In 2D: `"strain"`, `"stress"`, or `"axisymmetric"` about the y axis.
        imposed_strain: One that causes no stress, such as a thermal strain: a scalar or a tensor.
    """
    check_material(nu, E=E, yield_stress=yield_stress)
    body = (FiniteBody if finite else Body)(u, p, E, nu, plane, imposed_strain)
    body.needs_no_trace("von_mises")
    density = body.energy + _stored(body, kinematic, backstresses)
    if _is_given(isotropic):
        yield_stress = yield_stress + _gained(isotropic, body.equivalent)
    threshold = body.weight * (body.uniaxial * yield_stress)
    return Material((body.weight * density, Norm(threshold)))._giving(body.results)


def hill(
    u: Expression,
    p: fem.Function,
    *,
    E: Expression,
    nu: Expression,
    yield_stress: Expression,
    coefficients: Sequence[Expression],
    axes: Expression = 0,
    kinematic: Expression = 0,
    isotropic: Expression = 0,
    plane: str = "strain",
    imposed_strain: Expression | None = None,
) -> Material[Yield]:
    """Hill's orthotropic yield surface of 1948. The other arguments are those of `von_mises`.

    Args:
        coefficients: `F, G, H, L, M, N` in `F (σ₂₂ − σ₃₃)² + G (σ₃₃ − σ₁₁)² + H (σ₁₁ − σ₂₂)² +
            2L σ₂₃² + 2M σ₁₃² + 2N σ₁₂² = yield_stress²`.
        axes: The angle from x to the material's first axis, in degrees about z. In 3D it may be a
            rotation matrix, whose rows are the three axes.
    """
    check_material(nu, E=E, yield_stress=yield_stress)
    body = Body(u, p, E, nu, plane, imposed_strain)
    body.needs_no_trace("hill")
    (F, G, H, L, M, N), turn = _checked_hill(coefficients), _rotation(axes, u)

    def equivalent_stress(force: Expression) -> Expression:
        s = turn * tensor(force) * turn.T
        normal = F * (s[1, 1] - s[2, 2]) ** 2 + G * (s[2, 2] - s[0, 0]) ** 2
        normal += H * (s[0, 0] - s[1, 1]) ** 2
        return ufl.sqrt(normal + 2 * (L * s[1, 2] ** 2 + M * s[0, 2] ** 2 + N * s[0, 1] ** 2))

    def conjugate_strain(_: Expression, change: Expression, __: Expression) -> Expression:
        e = turn * tensor(change) * turn.T
        normal = (F * e[0, 0] ** 2 + G * e[1, 1] ** 2 + H * e[2, 2] ** 2) / (F * G + G * H + H * F)
        return ufl.sqrt(normal + 2 * (e[1, 2] ** 2 / L + e[0, 2] ** 2 / M + e[0, 1] ** 2 / N))

    body.equivalent = History(p, conjugate_strain, 0.0, name="hill_strain")
    strength = body.weight * (yield_stress + _gained(isotropic, body.equivalent))
    surface = Yield(lambda force: equivalent_stress(force) - strength)
    density = body.weight * (body.energy + _stored(body, kinematic, ()))
    return Material((density, surface))._giving(body.results)


def ductile(
    u: Expression,
    p: fem.Function,
    alpha: fem.Function,
    *,
    E: Expression,
    nu: Expression,
    yield_stress: Expression,
    Gc: Expression,
    ell: Expression,
    residual: float = 1e-6,
    kinematic: Expression = 0,
    isotropic: Expression = 0,
    plane: str = "strain",
    imposed_strain: Expression | None = None,
) -> Material[list[L1 | Norm]]:
    """AT1 damage with von Mises plasticity, for `state=[p, alpha]` and `bounds=[None, (0, 1)]`.

    The dissipation is the rate of `g(α) W + (3 Gc / 8ℓ) α`, where `W` is the integral of the yield
    stress over the equivalent plastic strain. So plastic work drives the damage.
    """
    check_material(nu, E=E, yield_stress=yield_stress, Gc=Gc, ell=ell)
    body = Body(u, p, E, nu, plane, imposed_strain)
    body.needs_no_trace("ductile")
    c, weight, path = body.uniaxial, body.weight, PathLength(p)
    degradation, strength = (1 - alpha) ** 2 + residual, c * yield_stress
    spreading = 3 * Gc * ell / 8 * ufl.inner(ufl.grad(alpha), ufl.grad(alpha))
    damage = 3 * Gc / (8 * ell) - 2 * (1 - alpha) * strength * path
    if _is_given(isotropic):
        strength = strength + c * _gained(isotropic, c * path)
        damage -= 2 * (1 - alpha) * _hardening_work(isotropic, p, c, c * path)
    dissipation: list[L1 | Norm] = [
        Norm(weight * (degradation * strength)),
        L1(up=weight * damage, down=math.inf),
    ]
    density = weight * (degradation * (body.energy + _stored(body, kinematic, ())) + spreading)
    note(alpha, density, Scale(ell))
    results = {
        "stress": degradation * body.stress,
        "equivalent_plastic_strain": c * path,
        "crack_density": at1_surface(alpha, ell),
    }
    results["crack_size"] = weight * results["crack_density"] * ufl.dx
    return Material((density, dissipation))._giving(results.copy)


def _is_given(isotropic: Any) -> bool:
    return isinstance(isotropic, ufl.core.expr.Expr) or bool(isotropic)


def _is_law(isotropic: Any) -> bool:
    return callable(isotropic) and not isinstance(isotropic, ufl.core.expr.Expr)


def _gained(isotropic: Any, equivalent: Expression) -> Expression:
    return isotropic(equivalent) if _is_law(isotropic) else isotropic * equivalent


def _hardening_work(isotropic: Any, p: fem.Function, c: float, equivalent: Expression) -> Any:
    if not _is_law(isotropic):
        return isotropic * equivalent**2 / 2
    # With the strain as its first part, the law is integrated within each step too.
    return History(
        p,
        lambda h, _, length: c * length * ufl.as_vector([1, isotropic(h[0])]),
        [0, 0],
        name="work",
    )[1]


def _stored(body: Body, kinematic: Expression, backstresses: Backstresses) -> Expression:
    """The energy of the back stresses. Each of Chaboche's belongs to a strain that fades."""
    p, c = body.p, body.uniaxial
    energy = kinematic * c**2 * ufl.inner(p, p) / 2
    for number, (C, gamma) in enumerate(_checked_pairs(backstresses), start=1):
        strain = History(p, _fading(c * gamma), name=f"back_strain_{number}")
        energy += C * c**2 * ufl.inner(strain, strain) / 2
    return energy


def _fading(speed: Expression) -> Callable[..., Expression]:
    return lambda strain, change, length: change - speed * length * strain


def _checked_pairs(backstresses: Any) -> list[tuple[Expression, Expression]]:
    try:
        pairs = [(C, gamma) for C, gamma in backstresses]
        if all(_is_at_least(each, 0) for pair in pairs for each in pair):
            return [(_plain(C), _plain(gamma)) for C, gamma in pairs]
    except (TypeError, ValueError, AttributeError, NotImplementedError):
        pass
    raise InputError("backstresses is not usable. Give pairs of values ≥ 0: [(C, gamma), ...].")


def _is_at_least(value: Any, least: float) -> bool:
    return least <= float(value) < math.inf if isinstance(value, Real) else value.ufl_shape == ()


def _plain(value: Any) -> Expression:
    return float(value) if isinstance(value, Real) else value


def _checked_hill(coefficients: Any) -> list[Expression]:
    try:
        F, G, H, L, M, N = values = [_plain(each) for each in coefficients]
        positive = F + G, F * G + G * H + H * F, L, M, N
        if all(_is_at_least(each, math.ulp(0)) for each in positive):
            return values
    except (TypeError, ValueError, AttributeError):
        pass
    raise InputError(
        "coefficients gives no closed yield surface. Give F, G, H, L, M, N, with F + G, "
        "FG + GH + HF and the last three positive. Von Mises has 0.5, 0.5, 0.5, 1.5, 1.5, 1.5."
    )


def _rotation(axes: Any, u: Expression) -> Expression:
    if not u.ufl_shape:
        raise InputError("hill needs a body in two or three dimensions. In a bar, use von_mises.")
    is_ufl = isinstance(axes, ufl.core.expr.Expr)
    shape = axes.ufl_shape if is_ufl else np.shape(axes)
    if shape == ():
        cos, sin = (each(math.pi / 180 * axes) for each in (ufl.cos, ufl.sin))
        return ufl.as_matrix([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    if shape == (3, 3) and len(u) == 3:
        if is_ufl or np.allclose(np.inner(axes, axes), np.eye(3), atol=1e-4):
            return axes if is_ufl else ufl.as_matrix(np.asarray(axes, dtype=float).tolist())
    raise InputError(
        "axes is not usable. Give an angle in degrees or, in 3D, three orthonormal rows."
    )
