"""Generalised cut pursuit (after Raguet and Landrieu): graph TV with squares, bounds and orders.

It minimises a convex quadratic plus convex piecewise-linear costs of single coefficients and of
differences. Squared norms join the loss in the quadratic. A bound or a monotone constraint is a
cost whose slope is infinite on one side.

`costs` gathers those from the kinks that the blocks declare. Then `solver` repeats two steps:

1. `steepest_descent`: find the direction of steepest descent by divide and conquer on minimum cuts.
   It splits each group into as many pieces as it needs. If it is zero, its flow solves the dual.
2. `face`: give each piece one unknown, and keep the pieces in their order and between their kinks.
   Minimise there by projected Newton steps, pooling the pieces that meet.

For one term with no intercept, no squares and no kink but at zero, the first round is exact.
"""
