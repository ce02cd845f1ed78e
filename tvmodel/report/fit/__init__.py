"""A fit, or a family of fits, as text, frames, pictures, a page and JSON."""
