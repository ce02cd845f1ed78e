"""Fenchel duality: each penalty's dual norm, and the three things that follow from it.

The dual norm of a penalty P is γ(b) = max {bᵀu : P(u) ≤ 1}. Zero is optimal for a term exactly when
γ of the loss's negative gradient is at most λ times the term's weight. The steps:

1. `null_space`: fit the directions that P does not penalise, so that γ is finite.
2. `dual_norms`: evaluate γ by a closed form, a linear solve or a conic program; or, for a general
   graph TV, by Dinkelbach's iteration on minimum cuts (`dinkelbach`).
3. Use it. `lambda_max` takes γ at the null-space fit. `weights` averages γ over simulated noise.
   `certificate` scales a residual by γ to make it dual feasible, which bounds the duality gap.

`detrending` takes the fit of step 1 out of the data before any solver sees them.
`dual_variables` gives the multipliers of a solution.
"""
