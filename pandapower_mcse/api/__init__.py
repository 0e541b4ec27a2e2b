"""One file for each entry point. Each reads, runs and writes."""
