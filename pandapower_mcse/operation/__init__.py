"""Decisions that rest on an estimate: where to put meters."""
