"""From a pandapower net to arrays, and changes back into it."""
