"""From a compiled problem's arrays to its minimiser, with a bound on the error.

Start at `routes`, whose table `ROUTES` says which method solves which problem. The methods:

- `cut_pursuit`: an active-set method, for problems in which every penalty is a graph TV.
- `generalised_cuts`: the same idea, with squared norms, bounds, monotone constraints and hinges.
- `dynamic_programming`: a direct method, for one graph TV on a chain or a forest.
- `banded`: an interior-point method, for one ℓ₁ norm of a banded operator, as in trend filtering.
- `block_descent`: block coordinate descent, for the group lasso.
- `admm`: ADMM on the whole problem, for any penalty with an operator or a prox.
- `interior_point`: a primal-dual method that finishes a solve on which ADMM is slow.
- `proximal_newton`: a sequence of least-squares problems, for any other smooth loss.
- `nonconvex`: a sequence of reweighted problems, for MCP or log penalties on the jumps.
- `reference`: CVXPY's solvers, on a formulation built from each penalty's own expression.

What they build on, and what serves them to the user:

- `maxflow`: graph TV as a flow network, and its minimum cuts.
- `duality`: dual norms, and from them λ_max, balanced weights and duality gaps.
- `objective`, `loss` and `gram`: the function to minimise, and its Gram matrix.
- `likelihood` and `conjugates`: any other loss on the data, and its part of a duality gap.
- `separation`: whether a likelihood has a minimum at all.
- `splitting`: the form f(x) + g(Dx) that ADMM and the interior-point method share.
- `options`: the user's settings, and the history and result of a solve.
- `request`: what a route is handed.
- `backends`: a route, made into a solver for the problem as the user posed it.
- `groups`: the fused groups of any solver's answer.
- `faces`, `freedom` and `refit`: a solution's kinks, its degrees of freedom, and its refit.
- `restriction`: the loss alone, minimised along given directions.
- `filling`: values for nodes that have no data.
- `arrays`: the problem as matrices, for a solver of the user's own.
"""
