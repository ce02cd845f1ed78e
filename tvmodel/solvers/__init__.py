"""From a `Program` to a primal and a dual point. No method here gives a verdict on its own answer.

Start at `routes`, whose table `ROUTES` says which method solves which program. The methods:

- `cut_pursuit`: an active-set method, for programs in which every penalty is a graph TV.
- `generalised_cuts`: the same idea, with squared norms, bounds, monotone constraints and hinges.
- `dynamic_programming`: a direct method, for one graph TV on a chain or a forest.
- `banded`: an interior-point method, for one ℓ₁ norm of a banded operator, as in trend filtering.
- `block_descent`: block coordinate descent, for the group lasso.
- `primal_dual`: the method of Chambolle and Pock, for isotropic TV and the network lasso; and
  FISTA, for a matrix-free design.
- `backfitting`: minimising over one term at a time, which for a nominal term takes only sorting.
- `admm`: ADMM on the whole program, for any functions that have a prox.
- `interior_point`: a primal-dual method for norms and bounds, under any loss with a cone or a
  Hessian. It also finishes a solve on which ADMM is slow.
- `proximal_newton`: a sequence of least-squares programs, for any other smooth loss.
- `working_set`: Newton's method on a few columns, for the lasso under a smooth loss.
- `interior_newton`: the same for a quantile or Huber loss, with a barrier on the loss alone.

What runs them, and what they build on:

- `suitability`: the sizes and shapes for which each route is chosen.
- `driver`: takes the first route that applies, and falls back on the next.
- `run`: one solve's best step, its stalls, and the verdict of `program.bound`.
- `options`: the user's settings, the clock and the history.
- `splitting` and `assembly`: the form f(x) + g(Dx) that ADMM and the interior-point method share.
- `maxflow`: minimum cuts on the network of a graph TV.
"""
