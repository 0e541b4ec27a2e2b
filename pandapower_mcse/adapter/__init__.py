"""Reads pandapower nets and tables, and writes result tables. Private to the package."""
