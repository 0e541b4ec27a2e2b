"""`check_model`: hypotheses about the grid model, the search among them, and corrections."""
