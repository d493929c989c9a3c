"""Collecting finished problems and runs, which lie in reference cycles.

Python does so by the count of its own objects, and sees neither a mesh's memory nor the
communicators of its spaces. MPICH has 2,048 of those, and MUMPS aborts when it gets none.
"""

import gc

from dolfinx import mesh

OF_A_PROBLEM, OF_A_RUN = 50, 10  # the communicators that each leaves behind, generously
_MOST_COMMUNICATORS = 800
_MOST_NODES = 30_000  # beside which a collection costs little

_share = 0.0  # of what may lie about


def make_room(domain: mesh.Mesh, communicators: int) -> None:
    """For something new on this mesh."""
    global _share
    nodes = domain.topology.index_map(0).size_global
    _share += max(nodes / _MOST_NODES, communicators / _MOST_COMMUNICATORS)
    if _share >= 1:
        _share = 0.0
        gc.collect()
