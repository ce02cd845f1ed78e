"""Mehrotra's predictor-corrector interior-point method, for sums of norms and for bounds.

It works on ADMM's own `Splitting`, and starts from ADMM's x. `mehrotra` runs each step:

1. `cones` and `second_order`: write each norm and bound as a cone constraint, linearise its
   optimality conditions, and eliminate its slacks and multipliers.
2. `newton_systems`: factor the system that remains in x, by Cholesky or by pivoted LU.
3. `mehrotra`: solve it for the predictor, then for the corrector, and step 99% of the way to the
   cones' boundary, or the whole step if that is shorter.
"""
