"""The part of the elastic energy that damage degrades, and the part that it spares.

Each split is exact, and has finite derivatives at every strain. No branch of a conditional takes
the root of zero, even where it is not chosen.
"""

import math
from dataclasses import dataclass

import ufl
from ufl import conditional, inner, sqrt, tr

from rislab import tensors
from rislab.errors import InputError
from rislab.tensors import Expression

_NAMES = (False, True, "spectral", "star-convex")
_TINY = 1e-100  # a squared strain that counts as none, since its powers would overflow
_GAP = 1e-13  # of the squared strain: keeps two eigenvalues further apart than rounding brings them


@dataclass(frozen=True)
class Elasticity:
    E: Expression
    nu: Expression
    split: bool | str
    gamma: Expression
    plane: str
    imposed: Expression | None = None

    def __post_init__(self) -> None:
        if self.split not in _NAMES:
            raise InputError(
                f"split is {self.split!r}. Give False, True for the volumetric-deviatoric one, "
                '"spectral" or "star-convex".'
            )
        if self.plane not in ("strain", "stress"):
            raise InputError(f'plane is {self.plane!r}. Give "strain" or "stress".')
        is_number = isinstance(self.gamma, int | float)
        if self.split != "star-convex" and not (is_number and self.gamma == 0):
            raise InputError('gamma belongs to split="star-convex". Give that, or leave gamma out.')
        if is_number and not -1 <= self.gamma < math.inf:
            raise InputError(f"gamma is {self.gamma}. Give a value of -1 or more.")

    @property
    def _shear(self) -> Expression:
        return self.E / (2 * (1 + self.nu))

    @property
    def _bulk(self) -> Expression:
        return self.E / (3 * (1 - 2 * self.nu))

    @property
    def _lame(self) -> Expression:
        return self._bulk - 2 * self._shear / 3

    def parts(self, u: Expression, stiffness: Expression) -> tuple[Expression, Expression]:
        """ψ⁺ and ψ⁻, where ψ⁺ has that share of its `stiffness` left."""
        return self._parts(*self._strains(u, stiffness))

    def stress(self, u: Expression, stiffness: Expression) -> Expression:
        """As a 3 × 3 tensor, or a number in a bar."""
        strain, normal = (ufl.variable(each) for each in self._strains(u, stiffness))
        driving, spared = self._parts(strain, normal)
        stress, across = (ufl.diff(stiffness * driving + spared, e) for e in (strain, normal))
        if strain.ufl_shape != (2, 2):
            return ufl.sym(stress) if strain.ufl_shape else stress
        rows = [[ufl.sym(stress)[i, j] for j in range(2)] + [0] for i in range(2)]
        return ufl.as_matrix([*rows, [0, 0, across if self.plane == "strain" else 0]])

    def _strains(self, u: Expression, stiffness: Expression) -> tuple[Expression, Expression]:
        """Within the mesh, and across a plate."""
        if self.plane == "stress" and u.ufl_shape == (3,):
            raise InputError('plane="stress" needs a mesh in two dimensions. Leave it out.')
        imposed = self.imposed_on(u)
        if u.ufl_shape in ((), (1,)):
            return (u[0] if u.ufl_shape else u).dx(0) - (0 if imposed is None else imposed), 0
        strain, normal, axes = ufl.sym(ufl.grad(u)), 0, range(len(u))
        if imposed is not None:
            strain -= ufl.as_matrix([[imposed[i, j] for j in axes] for i in axes])
            normal = -imposed[2, 2] if len(u) == 2 else 0
        is_thin = self.plane == "stress"
        return strain, self._thickness_strain(tr(strain), stiffness) if is_thin else normal

    def imposed_on(self, u: Expression) -> Expression | None:
        return (
            None if self.imposed is None else tensors.imposed(self.imposed, sum(u.ufl_shape) or 1)
        )

    def _parts(self, strain: Expression, normal: Expression) -> tuple[Expression, Expression]:
        if not strain.ufl_shape:
            return self._volumetric(self.E, strain, 0)
        dilation = tr(strain) + normal
        if self.split != "spectral":
            shear = self._shear * (inner(strain, strain) + normal**2 - dilation**2 / 3)
            return self._volumetric(self._bulk, dilation, shear)
        is_plane = strain.ufl_shape == (2, 2)
        stretched, squeezed = _principal_2d(strain) if is_plane else _principal_3d(strain)
        if self.plane == "stress" or (is_plane and self.imposed is not None):
            thicker, thinner = _by_sign(normal, normal**2)
            stretched, squeezed = stretched + thicker, squeezed + thinner
        opening, closing = _by_sign(dilation, dilation**2)
        return (
            self._lame / 2 * opening + self._shear * stretched,
            self._lame / 2 * closing + self._shear * squeezed,
        )

    def share_in_tension(self, u: Expression) -> Expression:
        """ψ⁺ over ψ in a tensile test of an intact rod."""
        if self.split != "spectral" or u.ufl_shape in ((), (1,)):
            return 1
        contraction = (self.nu + abs(self.nu)) / 2
        return 1 - 2 * contraction**2 / (1 + self.nu)

    def _volumetric(
        self, modulus: Expression, dilation: Expression, shear: Expression
    ) -> tuple[Expression, Expression]:
        spared = conditional(dilation < 0, dilation**2, 0) if self.split else 0
        if self.split == "star-convex":
            spared = (1 + self.gamma) * spared
        return shear + modulus / 2 * (dilation**2 - spared), modulus / 2 * spared

    def _thickness_strain(self, trace: Expression, g: Expression) -> Expression:
        """The one that leaves no stress across the plate. Under a split it depends on damage."""
        if not self.split:
            return -self.nu / (1 - self.nu) * trace
        if self.split == "spectral":
            lame = self._lame * conditional(trace < 0, 1, g)
            shear = self._shear * conditional(self.nu * trace > 0, 1, g)
        else:
            shear = self._shear * g
            bulk = self._bulk * conditional(trace < 0, 1 + self.gamma * (1 - g), g)
            lame = bulk - 2 * shear / 3
        return -lame / (lame + 2 * shear) * trace


def _by_sign(sign: Expression, value: Expression) -> tuple[Expression, Expression]:
    return conditional(sign < 0, 0, value), conditional(sign < 0, value, 0)


def _pair(mean: Expression, radius_squared: Expression) -> tuple[Expression, Expression]:
    """The summed squares of the positive and of the negative ones of `mean ± radius`."""
    mixed = radius_squared > mean**2 + _TINY
    radius = sqrt(conditional(mixed, radius_squared, 1))
    positive, negative = _by_sign(mean, 2 * (mean**2 + radius_squared))
    return (
        conditional(mixed, (mean + radius) ** 2, positive),
        conditional(mixed, (mean - radius) ** 2, negative),
    )


def _principal_2d(strain: Expression) -> tuple[Expression, Expression]:
    """The summed squares of the positive and of the negative principal strains."""
    return _pair(tr(strain) / 2, ((strain[0, 0] - strain[1, 1]) / 2) ** 2 + strain[0, 1] ** 2)


def _principal_3d(strain: Expression) -> tuple[Expression, Expression]:
    """As in 2D. One eigenvalue always stands apart, and is smooth. The other two form a pair."""
    mean, deviator = tr(strain) / 3, ufl.dev(strain)
    spread = inner(deviator, deviator) / 6  # no eigenvalue is further from the mean than 2√spread
    mixed = 4 * spread > mean**2 + _TINY
    scale = sqrt(conditional(mixed, spread, 1))
    skew = conditional(mixed, ufl.det(deviator), 0) / (2 * scale**3)
    side = conditional(skew < 0, -1, 1)
    apart = 2 * scale * side * _cosine_of_third(side * skew)
    lone = _by_sign(mean + apart, (mean + apart) ** 2)
    pair = _pair(mean - apart / 2, 3 * (1 + _GAP) * spread - 3 * apart**2 / 4)
    alike = _by_sign(mean, inner(strain, strain))
    positive, negative = (conditional(mixed, lone[k] + pair[k], alike[k]) for k in (0, 1))
    return positive, negative


def _cosine_of_third(x: Expression) -> Expression:
    """`cos(acos(x) / 3)`. It is smooth at 1, where `acos` is not and its series serves."""
    near, y = x > 1 - 2e-3, 1 - x
    series = 1 - y * (1 / 9 + y * (4 / 243 + y * (28 / 6561 + y * 80 / 59049)))
    return conditional(near, series, ufl.cos(ufl.acos(conditional(near, 0, x)) / 3))
