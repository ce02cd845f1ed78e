"""Penalties and constraints on a term. `base` holds the protocol that they all follow."""
