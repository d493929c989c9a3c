"""A plate with a hole, under a cycle of two tractions that is not proportional.

    I(t, p) = min over u of ∫ ψ(ε(u) − p) + (H / 3) |p|² dx − ∫ f(t)·u ds,   tr p = 0
    R(p') = ∫ √(2/3) σ₀ |p'| dx

This is von Mises plasticity in plane strain with kinematic hardening, in N and mm: E = 206900,
ν = 0.29, σ₀ = 450 and H = 10000. rislab/examples/perforated_plate.py sets the problem up.
"""

from flags import parse, say

import rislab
from rislab.examples import perforated_plate

flags = parse("perforated_plate", __doc__)
solution = rislab.solve(
    perforated_plate.problem(3 if flags.quick else 16),
    **perforated_plate.settings,
    out=flags.out,
    overwrite=flags.overwrite,
    progress=True,
)
say(solution, f"Dissipated: {solution.dissipated[-1]:.1f} N mm for each mm of thickness")
say(f"See {flags.out / 'force_displacement.png'}, and the plastic strain p in ParaView")
