"""Small-strain plasticity, in plain UFL. The solver knows nothing of it.

The plastic strain `p` has no trace. It is stored as coordinates in an orthonormal basis of such
tensors, so that their Euclidean norm is its own. Two dimensions mean plane strain, and a scalar
`u` a bar. Pass `equilibrium=[u]` with each model.
"""

import functools
import math
from typing import Any

from rislab.fem import PathLength  # isort: skip  # it loads MPI, which must come first

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from rislab.crack_scales import Scale, note
from rislab.errors import InputError
from rislab.fracture import at1_surface, check_material
from rislab.material import Material
from rislab.splits import Expression
from rislab.system.dissipation import L1, Norm

__all__ = ["ductile", "plastic_strain", "stress", "tensor", "von_mises"]


def _shear(i: int, j: int) -> Any:
    dyad = np.outer(np.eye(3)[i], np.eye(3)[j])
    return (dyad + dyad.T) / math.sqrt(2)


_BASIS = [
    np.diag([1, -1, 0]) / math.sqrt(2),
    np.diag([1, 1, -2]) / math.sqrt(6),
    *(_shear(0, 1), _shear(0, 2), _shear(1, 2)),
]


def plastic_strain(mesh: Any, degree: int = 2) -> fem.Function:
    """A state on the points of a quadrature rule. Degree 2 suits P2 displacements."""
    shape = {1: (), 2: (3,), 3: (5,)}[mesh.geometry.dim]
    element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=degree)
    return fem.Function(fem.functionspace(mesh, element), name="p")


def tensor(p: Expression) -> Expression:
    """The plastic strain as a 3 × 3 tensor."""
    return sum(p[k] * ufl.as_matrix(_BASIS[k].tolist()) for k in range(len(p)))


def _elastic_strain(u: Expression, p: Expression) -> Expression:
    if p.ufl_shape != {(): (), (2,): (3,), (3,): (5,)}.get(u.ufl_shape):
        raise InputError("p does not fit u. Make it with plastic_strain(mesh).")
    if not u.ufl_shape:
        return u.dx(0) - p
    strain, axes = ufl.sym(ufl.grad(u)), len(u)
    rows = [[strain[i, j] if max(i, j) < axes else 0 for j in range(3)] for i in range(3)]
    return ufl.as_matrix(rows) - tensor(p)


def stress(u: Expression, p: Expression, *, E: Expression, nu: Expression) -> Expression:
    """The stress as a 3 × 3 tensor, or as a number in a bar."""
    strain = _elastic_strain(u, p)
    if not u.ufl_shape:
        return E * strain
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))


def _elastic(u: Expression, p: Expression, E: Expression, nu: Expression) -> Expression:
    return ufl.inner(stress(u, p, E=E, nu=nu), _elastic_strain(u, p)) / 2


def _uniaxial(p: Expression) -> float:
    """The plastic strain along the axis of a tensile test, over `|p|`."""
    return math.sqrt(2 / 3) if p.ufl_shape else 1.0


def von_mises(
    u: Expression,
    p: fem.Function,
    *,
    E: Expression,
    nu: Expression,
    yield_stress: Expression,
    kinematic: Expression = 0,
    isotropic: Expression = 0,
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
    """
    check_material(nu, E=E, yield_stress=yield_stress)
    c = _uniaxial(p)
    density = _elastic(u, p, E, nu) + kinematic * c**2 * ufl.inner(p, p) / 2
    path = functools.cache(lambda: PathLength(p))
    if isinstance(isotropic, ufl.core.expr.Expr) or isotropic:
        equivalent = c * path()
        is_law = callable(isotropic) and not isinstance(isotropic, ufl.core.expr.Expr)
        yield_stress = yield_stress + (isotropic(equivalent) if is_law else isotropic * equivalent)
    return Material((density, Norm(c * yield_stress)))._giving(
        lambda: {"stress": stress(u, p, E=E, nu=nu), "equivalent_plastic_strain": c * path()}
    )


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
) -> Material[list[L1 | Norm]]:
    """AT1 damage with perfect plasticity, for `state=[p, alpha]` and `bounds=[None, (0, 1)]`.

    The dissipation is the rate of `g(α) σ p̄ + (3 Gc / 8ℓ) α`, so plastic work drives the damage.
    """
    check_material(nu, E=E, yield_stress=yield_stress, Gc=Gc, ell=ell)
    degradation, strength = (1 - alpha) ** 2 + residual, _uniaxial(p) * yield_stress
    spreading = 3 * Gc * ell / 8 * ufl.inner(ufl.grad(alpha), ufl.grad(alpha))
    path = PathLength(p)
    damage = 3 * Gc / (8 * ell) - 2 * (1 - alpha) * strength * path
    dissipation: list[L1 | Norm] = [Norm(degradation * strength), L1(up=damage, down=math.inf)]
    density = degradation * _elastic(u, p, E, nu) + spreading
    note(alpha, density, Scale(ell))
    results = {
        "stress": degradation * stress(u, p, E=E, nu=nu),
        "equivalent_plastic_strain": _uniaxial(p) * path,
        "crack_density": at1_surface(alpha, ell),
    }
    return Material((density, dissipation))._giving(results.copy)
