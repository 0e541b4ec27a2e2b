"""`check_model`: hypotheses about the grid model, their search, and mending."""
