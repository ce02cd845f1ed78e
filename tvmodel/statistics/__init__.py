"""What is asked of a compiled model besides its minimiser.

- `lambda_max` and `weights`: where terms enter the fit. Both rest on `dual_norms`.
- `faces`, `freedom` and `refit`: a solution's kinks, its degrees of freedom, and its refit.
- `restriction`: the loss alone, minimised along given directions.
- `groups` and `dual_variables`: a solution's fused groups, and its multipliers by term.
- `separation`: whether a likelihood has a minimum at all.
- `completion`: the latent variables that are best for a user's coefficients.
- `overdispersion`: the θ of a negative binomial loss.
- `nonconvex`: a sequence of reweighted problems, for MCP or log penalties on the jumps.
"""
