"""A penalty that is written in CVXPY, read as functions of sparse matrices.

1. `atoms` walks down from the root of the expression, and finds each convex atom and its weight.
2. `affine` turns that atom's argument into a sparse matrix.
3. `formula` gathers atoms of one kind into one part, and checks the parts against the expression.

Atoms are told apart by the names of their classes, and asked only through CVXPY's public methods.
What is not recognised stays an expression, for Clarabel.
"""
