"""Effects to text, plots, HTML and JSON."""
