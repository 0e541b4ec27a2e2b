"""Reads OpenDSS circuits into pandapower nets."""
