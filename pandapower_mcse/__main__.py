"""`python -m pandapower_mcse`."""

import sys

from .api.command import main

if __name__ == "__main__":
    sys.exit(main())
