"""What follows from a fit: uncertainty, bad data, observability, placement. Private."""
