"""A solution without its data: as a table in words, as text, as a page and as JSON."""
