"""The dual norm of a term's penalty P: γ(b) = max {bᵀu : P(u) ≤ 1}.

Zero is optimal for a term exactly when γ of the loss's negative gradient is at most λ times the
term's weight. b must be orthogonal to P's null space, or γ would be infinite.

`choice` picks the method. Besides its closed forms, there are a sort for a complete graph
(`sorting`), minimum cuts for any other graph TV (`dinkelbach`, `multilevel`) and linear solves for
a trend filter (`trend_norms`). Any other sum of norms (`stacked_norms`) is solved exactly by
`conic`, or roughly by `douglas_rachford`.
"""
