"""Minimum cuts on the graph of a TV penalty, by push-relabel (Goldberg and Tarjan).

The question is always which node set S maximises gain(S) − cut(S). Cut pursuit asks it to find a
descent direction, and `statistics` asks it to evaluate a dual norm. The steps:

1. `program.network`: store the penalty as edges, cliques and ℓ₁ weights.
2. `renumbering`: on a large graph, put neighbours close together in memory.
3. `min_cut`: turn gains into excesses and deficits, and replace large cliques by hub nodes.
4. `push_relabel`: find a maximum preflow. S is all that the remaining excess can reach.
"""
