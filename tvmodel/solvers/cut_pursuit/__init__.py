"""Cut pursuit (Landrieu and Obozinski): an active-set method for graph total variation.

A solution is constant on a few connected groups of nodes, and zero on many nodes. The method keeps
a guess at those groups, and `solver` repeats three steps:

1. `contraction`: make each group one unknown, and drop the zeros.
2. `polish`: minimise that small problem by Newton steps, merging groups whose values meet. If many
   meet, `solver` first runs ADMM on the small problem to find which.
3. `split`: by minimum cuts, find subsets that lower the objective by leaving their group. If there
   are none, the point is optimal. `zero_certificate` saves most of the cuts among zeros.

For one large term with no ℓ₁ norm, `divide_and_conquer` finds the groups directly. The flows of
the last cuts are the dual point.
"""
