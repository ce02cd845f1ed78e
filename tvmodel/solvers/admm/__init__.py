"""The alternating direction method of multipliers (ADMM), for any operator or prox.

It minimises f(x) + g(z) subject to z = Dx, where f is the quadratic loss and g holds the penalties
and constraints. The steps:

1. `solvers.assembly`: stack the blocks' operators into D, as a `solvers.splitting.Splitting`.
2. `iteration`: update x by a cached Cholesky factor, z by the prox of g, and then the dual y.
3. `solver`: after each batch of iterations, estimate the gap. Then stop, adapt ρ, or switch to
   `solvers.interior_point` if the gap is falling slowly.
4. `solver`: copy into x the ties, zeros and active bounds that are exact in z.

Cut pursuit also runs `iteration`, on its reduced problem.
"""
