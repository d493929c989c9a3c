"""The C code of this folder."""

from pathlib import Path

import numpy as np

from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers.kernel import Kernel
from rislab.system.ranks import Vector

_FOLDER = Path(__file__).parent


class NodeKernel(Kernel):
    def __init__(self, name: str, ranks: MpiRanks) -> None:
        super().__init__(_FOLDER / f"{name}.c", ranks, np.float64, shared=_FOLDER / "calling.c")

    def evaluate(self, formula: int, inputs: Vector, size: int) -> Vector:
        """`size` results for each row of the inputs."""
        results = np.empty((len(inputs), size))
        self.call("evaluate", formula, *inputs.shape, np.ascontiguousarray(inputs), size, results)
        return results
