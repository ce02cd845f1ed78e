"""Paths to effects: screening, selection, blocks and inference."""
