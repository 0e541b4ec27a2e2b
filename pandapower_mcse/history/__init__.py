"""Learning a prior from weeks of readings, and its file."""
