"""An interior-point method for one term whose penalty is the ℓ₁ norm of a banded operator.

This is the trend filter on a chain, and any operator like it. As in Kim, Koh, Boyd and Gorinevsky
(2009), the Newton system is solved for the dual variable, in which it is banded.

1. `operator`: stack the penalty's rows, and sort them into a band if they form one.
2. `iteration`: take Mehrotra's predictor-corrector steps, each with a factor from `linalg.banded`.
3. `solver`: measure each iterate's duality gap, and stop.
"""
