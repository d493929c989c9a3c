"""A slanted crack in a cube, which twists as it grows until it lies across the pull.

    I(t, α) = min over u of ∫ ((1 − α)² + 10⁻⁶) ψ(ε(u)) + (3 Gc ℓ / 8) |∇α|² dx
    R(α') = (3 Gc / 8ℓ) ∫ α' dx for α' ≥ 0, and ∞ otherwise;   α ≤ 1

This is AT1 in 3D. The initial crack is a polygon, which the mesh knows nothing of. The top is
pulled by t µm. rislab/examples/twisting_crack.py sets the problem up. To see the crack in ParaView,
take the contour of z at 0.9.
"""

from flags import parse, solve_specimen

from rislab.examples import twisting_crack

flags = parse("twisting_crack", __doc__)
problem = twisting_crack.problem(cells=8) if flags.quick else twisting_crack.problem()
solve_specimen(problem, twisting_crack.settings, flags, "kN")
