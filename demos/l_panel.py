"""Winkler's L-shaped concrete panel: a cohesive crack starts at the inner corner, with no notch.

    I(t, α) = min over u of ∫ (g(α) + 10⁻⁶) ψ⁺ + ψ⁻ + (Gc / π)(ℓ|∇α|² − α² / ℓ) dx
    g(α) = (1 − α)² / ((1 − α)² + a₁α (1 + a₂α + a₂a₃α²)),   a₁ ≈ 4 E Gc / (π ℓ σ²)
    R(α') = (2 Gc / πℓ) ∫ α' dx for α' ≥ 0, and ∞ otherwise;   α ≤ 1

This is Wu's PF-CZM with Cornelissen's softening, in plane stress, with the spectral split. The arm
is lifted by t mm. rislab/examples/l_panel.py sets the problem up.
"""

from flags import parse, solve_specimen

from rislab.examples import l_panel

flags = parse("l_panel", __doc__)
problem = l_panel.problem(cells=34) if flags.quick else l_panel.problem()
solve_specimen(problem, l_panel.settings, flags, "N")
