"""A diagnosis as text, pictures, a page, a frame and JSON."""
