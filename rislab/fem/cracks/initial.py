"""A crack to start from."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from rislab import crack_scales
from rislab.errors import InputError
from rislab.fem.assembly.unknowns import is_p1
from rislab.fem.cracks.layer import layer
from rislab.fem.cracks.outline import pieces_of
from rislab.fem.cracks.profile import relax
from rislab.fem.cracks.resolution import in_cells
from rislab.fem.statement import drafts, leftovers


def crack(alpha: fem.Function, corners: ArrayLike, energy: ufl.Form, dissipation: Any) -> None:
    if not isinstance(alpha, fem.Function) or alpha.ufl_shape or not is_p1(alpha.ufl_element()):
        raise InputError("The damage is not a scalar P1 function. Give the state itself.")
    if not isinstance(energy, ufl.Form):
        raise InputError("The energy is not a form. Multiply the density by a measure such as dx.")
    leftovers.warn_of([alpha])
    mesh = alpha.function_space.mesh
    scales = crack_scales.in_use(alpha, energy) or [crack_scales.Scale(0.0)]
    ells, reach = np.min([[in_cells(each, mesh) for each in scale] for scale in scales], axis=0)
    space, pieces = alpha.function_space, pieces_of(corners, mesh.geometry.dim)
    broken = layer(space, pieces, reach)
    # Where it meets earlier cracks that the damage still holds, neither has a tip.
    earlier, nodes = crack_scales.cracks_in(alpha) or (pieces, None)
    if nodes is not None and all(mesh.comm.allgather(np.all(alpha.x.array[nodes] == 1))):
        pieces = np.concatenate([earlier, pieces])
        broken |= nodes | layer(space, pieces, reach)
    alpha.x.array[broken] = 1.0
    crack_scales.note_cracks(alpha, pieces, broken)
    if not drafts.is_for_data.get():
        relax(alpha, energy, dissipation, min(mesh.comm.allgather(ells.min(initial=np.inf))))
