"""The paper's scalar example: stick, jump, slip.

    0 ∈ ∂|z'| + U'(z) − (t + 1),   z(0) = −2,   0 ≤ t ≤ 5
    U(z) = ½(|z| − 4)² for |z| ≥ 2, and 4 − ½z² between

The state sticks until t = 2, jumps to z = 6, and then slips along z = t + 4.
"""

import numpy as np
from flags import parse, say

import rislab

flags = parse("scalar", __doc__)

problem = rislab.ArrayProblem(
    energy=lambda t, z: np.where(abs(z) >= 2, (abs(z) - 4) ** 2 / 2, 4 - z**2 / 2) - (t + 1) * z,
    gradient=lambda t, z: np.where(abs(z) >= 2, z - 4 * np.sign(z), -z) - (t + 1),
    hessian=lambda t, z: np.where(abs(z) >= 2, 1.0, -1.0),
    z0=[-2.0],
    dissipation=rislab.L1(1.0),
)
solution = rislab.solve(
    problem,
    t_end=5.0,
    tol=1e-2 if flags.quick else 1e-4,
    scheme="lagged",
    out=flags.out,
    overwrite=flags.overwrite,
)

exact = np.interp(solution.s, [0, 2, 10, 16], [-2, -2, 6, 9])
say(solution, *solution.jumps, f"Greatest error in z: {abs(solution.z[:, 0] - exact).max():.2e}")
say(f"The results are in {flags.out}")
