"""The one form to which every model compiles, and the judge of any answer to it:

    minimise  loss(design @ x) + λ Σ block(block.operator @ x)

It knows nothing of terms, levels or frames, and imports no solver. Start at `program`.

- `design`, with `indicators` and `columns`: the matrix, and its products. `mapped` builds on one.
- `loss`, `row_loss` and `risk_sets`: a loss on data. `family` finds what a row's loss can do.
- `quadratic`: least squares by its Gram matrix, which `gram` and `tiles` form on demand.
- `fit`: the loss of the design, with the scales that follow from the data.
- `blocks`: a function of a linear map of x. Each file of `functions` has one such function.
- `network` and `network_block`: graph total variation as arrays, and as a block.
- `point`: the program evaluated at one x.
- `bound`: the lower bound on the minimum, from which every gap comes. `repair` suggests to it.
"""
