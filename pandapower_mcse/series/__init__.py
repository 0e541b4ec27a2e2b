"""Many steps: windows, their joint fit, meters over time, and Parquet."""
