"""The mathematics, on plain arrays: MW, per-unit voltages and radians. Private."""
