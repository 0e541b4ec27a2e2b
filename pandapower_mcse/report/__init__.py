"""The report: its tables, its drawing and its page."""
