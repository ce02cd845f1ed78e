"""Terms and cells to a `Program`, and its x back to labelled levels. Start at `objective`.

- `components`: each term, with its blocks. `parts` checks a penalty's summands, `structure` sees
  what their arrays amount to, and `networks` lays a graph TV on the term's graph.
- `reading`: a CVXPY formula as such parts. `links` has those that reach beyond one term.
- `numeric_terms` and `term_matrix`: the columns of numeric terms.
- `null_space` and `detrending`: what no penalty touches, and the problem with its fit taken out.
- `formulation` and `arrays`: the same problem in CVXPY, and in the paper's matrices.
- `labels`, `filling` and `reweighting`: coefficients by level; for empty levels; and new weights.
"""
