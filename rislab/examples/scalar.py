"""The paper's scalar example: `I = U(z) − (t + 1) z` and `R = |·|`, from `z = −2`.

`U = ½(|z| − 4)²` for `|z| ≥ 2`, and `4 − ½z²` between. At `t = 2` the state jumps from −2 to 6.
"""

import numpy as np

import rislab
from rislab.system.ranks import Vector

settings = {"t_end": 5.0, "tol": 1e-4}

EXACT = {"s": [0, 2, 10, 16], "t": [0, 2, 2, 5], "z": [-2, -2, 6, 9]}
"""The corners of the exact curve."""


def energy(t: float, z: Vector) -> Vector:
    return np.where(abs(z) >= 2, (abs(z) - 4) ** 2 / 2, 4 - z**2 / 2) - (t + 1) * z


def gradient(t: float, z: Vector) -> Vector:
    return np.where(abs(z) >= 2, z - 4 * np.sign(z), -z) - (t + 1)


def hessian(t: float, z: Vector) -> Vector:
    return np.where(abs(z) >= 2, 1.0, -1.0)


def problem() -> rislab.ArrayProblem:
    return rislab.ArrayProblem(energy, gradient, hessian, z0=[-2.0], dissipation=rislab.L1(1.0))
