"""One moment or one window: fit, complete, re-linearise."""
