"""Cut pursuit."""
