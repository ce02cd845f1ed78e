"""An interior-point method for one term whose penalty is the ℓ₁ norm of a banded operator.

This is the trend filter on a chain, and any operator like it. As in Kim, Koh, Boyd and Gorinevsky
(2009), the Newton system is solved for the dual variable, in which it is banded.

1. `operator`: sort the block's rows into a band if they form one.
2. `iteration`: take Mehrotra's predictor-corrector steps, each with a factor from `linalg.banded`.
3. `solver`: estimate each iterate's gap, which says when to stop.
"""
