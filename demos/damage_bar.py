"""An AT1 bar that breaks in one jump.

    I(t, α) = min over u of ∫ ½((1 − α)² + 10⁻⁶) E u'² + (3 Gc ℓ / 8) α'² dx,   u(0) = 0, u(1) = t
    R(α') = (3 Gc / 8ℓ) ∫ α' dx for α' ≥ 0, and ∞ otherwise;   α ≤ 1, and α = 0 at both ends

With E = 100, Gc = 1 and ℓ = 0.1 it is elastic until t = √(3Gc / 8Eℓ) = 0.19365. A global minimiser
would break at 0.1414. rislab/examples/damage_bar.py sets the problem up.
"""

from flags import parse, say

import rislab
from rislab.examples import damage_bar

flags = parse("damage_bar", __doc__)
settings = damage_bar.settings | ({"tol": 1e-4} if flags.quick else {})
solution = rislab.solve(
    damage_bar.problem(), **settings, out=flags.out, overwrite=flags.overwrite, progress=True
)
total = solution.energy[-1] + solution.dissipated[-1]
say(solution, *solution.jumps, f"Stored plus dissipated energy: {total:.4f} Gc")
say(f"See {flags.out / 'force_displacement.png'}")
