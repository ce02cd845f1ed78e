"""Block coordinate descent for the group lasso, in which each term is one group.

`group_lasso` recognises the problem from its arrays. `program.tiles` holds the Gram matrix in dense
pieces. `solver` repeats the first two steps, and goes on to the third only where they are slow:

1. Add to the working set the terms that are zero and should not be.
2. `sweeps`: minimise over each of those terms in turn, with Anderson acceleration. A term's own
   Gram block is diagonal, so that takes one scalar root.
3. `newton`: projected Newton steps on the variational form, which has one unknown for each term.
   Each takes a Cholesky factor, and so is not slowed by the overlap among the terms.
"""
