"""Dynamic programming for one term whose graph TV is on a chain or a forest.

The method is that of Johnson (2013) on a chain, and of Kolmogorov, Pock and Rolínek (2016) on a
tree. `solver` runs these steps:

1. `program.forest`: root each tree, and number every node before its parent.
2. `messages`: pass each subtree's least cost up to the root, and read the values back down. On
   a plain chain, `taut_string` is tried first.
3. `groups`: compute each fused group's value afresh from its sums, and the best intercept.
4. `flows`: sum the residuals towards the root, which gives the dual point.
"""
