"""Duality."""
