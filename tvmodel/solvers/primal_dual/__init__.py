"""First-order methods, which need only products with the operators.

- `strips` lays out a sum of Euclidean norms, and sweeps over its dual point.
- `solver` is Chambolle and Pock's accelerated primal-dual method, for denoising. It gives way to
  the interior-point method if the gap falls too slowly, as it does when λ is large.
- `proximal_gradient` is for a matrix-free design. Each of its steps calls the `denoiser`.
"""
