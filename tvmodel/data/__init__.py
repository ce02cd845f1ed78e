"""Files and frames to cells: sufficient statistics, responses and precisions."""
