"""The least impedance that a branch is modelled with."""

from ..linalg.arrays import Floats

# A current of 1 kA drops 2e-8 p.u. across it, which no reading shows. At a thousandth of it,
# rounding begins to hide the neighbouring branches, and estimates fail.
_OHMS_PER_KV = 1e-8


def least_ohms(kilovolts: Floats) -> Floats:
    """Return that impedance at these nominal voltages. A busbar with less is raised to it."""
    return _OHMS_PER_KV * kilovolts
