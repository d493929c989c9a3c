"""A notched square under shear: the crack curves down to the lower right.

    I(t, α) = min over u of ∫ ((1 − α)² + 10⁻⁶) ψ⁺ + ψ⁻ + (Gc / 2)(α² / ℓ + ℓ|∇α|²) dx
    ψ± = ½ λ ⟨tr ε⟩±² + μ Σ ⟨εᵢ⟩±², over the principal strains εᵢ
    R(α') = 0 for α' ≥ 0, and ∞ otherwise;   α ≤ 1

This is AT2 with Miehe's spectral split, so that compression breaks nothing. The top moves sideways
by t µm. rislab/examples/notched_shear.py sets the problem up.
"""

from flags import parse, solve_specimen

from rislab.examples import notched_shear

flags = parse("notched_shear", __doc__)
problem = notched_shear.problem(cells=24) if flags.quick else notched_shear.problem()
solve_specimen(problem, notched_shear.settings, flags, "kN")
