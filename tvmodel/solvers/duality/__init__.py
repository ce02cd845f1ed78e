"""Fenchel duality: each penalty's dual norm, and the three things that follow from it.

The dual norm of a penalty P is γ(b) = max {bᵀu : P(u) ≤ 1}. Zero is optimal for a term exactly when
γ of the loss's negative gradient is at most λ times the term's weight. The steps:

1. `null_space`: fit the directions that P does not penalise, so that γ is finite.
2. `dual_norms`: choose how to evaluate γ. Besides its closed forms, there are minimum cuts for a
   graph TV (`dinkelbach`) and linear solves for a trend filter (`trend_norms`). Any other sum of
   norms (`stacked_norms`) is solved exactly by `conic`, or roughly by `douglas_rachford`.
3. Use it. `lambda_max` takes γ at the null-space fit. `weights` averages γ over simulated noise.
   `certificate` scales a residual by γ to make it dual feasible, which bounds the duality gap.

`detrending` takes the fit of step 1 out of the data before any solver sees them.
`dual_variables` gives the multipliers of a solution.
"""
