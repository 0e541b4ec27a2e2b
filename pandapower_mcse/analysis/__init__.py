"""Questions to a finished estimate."""
