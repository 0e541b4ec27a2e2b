"""The command `pandapower-mcse`."""
