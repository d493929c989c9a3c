"""Plasticity, in plain UFL. The solver knows nothing of it.

The plastic strain `p` is stored as coordinates in an orthonormal basis, so that their Euclidean
norm is its own. A scalar `u` means a bar. Pass `equilibrium=[u]` with each model.
"""

import rislab.fem  # noqa: F401  # it loads MPI, which must come first
from rislab.plasticity.bodies import plastic_strain, stress
from rislab.plasticity.metals import ductile, hill, voce, von_mises
from rislab.plasticity.point import material_point
from rislab.plasticity.soils import drucker_prager, mohr_coulomb
from rislab.tensors import tensor

__all__ = [
    "drucker_prager",
    "ductile",
    "hill",
    "material_point",
    "mohr_coulomb",
    "plastic_strain",
    "stress",
    "tensor",
    "voce",
    "von_mises",
]
