"""The physics, in MW, per-unit voltages and radians."""
