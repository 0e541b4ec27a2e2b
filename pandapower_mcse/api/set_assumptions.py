"""`set_assumptions`: what the operator knows better than the defaults."""

from typing_extensions import Unpack

from ..nets.assumptions import KEY, checked
from ..nets.net import Net, require_net
from .option_types import AssumptionOptions


def set_assumptions(net: Net, **assumptions: Unpack[AssumptionOptions]) -> None:
    """Store in the net how far its loads, impedances and ratios may be from their recorded values.

    The values reach every function of this package and the command, and survive `to_json`. Each is
    a standard deviation, as a share of the recorded value, and the readings can overrule it. A
    value that is not named stays, and None restores its default.

    Args:
        net: The net, whose entry `mcse_assumptions` is set.
        **assumptions: Any of the following.

    Keyword Args:
        load_spread: The spread of one load around its rating, once the level of its class is known.
            The default is 0.4, and the range 0.001 to 3.
        line_impedance: The spread of a line's impedance. The default is 0.1, the most 0.5, and 0
            means exact.
        transformer_impedance: The spread of a transformer's impedance. The default is 0.05, the
            most 0.5, and 0 means exact.
        transformer_ratio: The spread of a transformer's ratio at its tap position. The default is
            0.007, the most 0.1, and 0 means exact.

    Raises:
        InputError: For an unknown name, or a value out of range. The net is unchanged.

    Examples:
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> mcse.set_assumptions(net, line_impedance=0.2)
        >>> net.mcse_assumptions
        {'line_impedance': 0.2}
    """
    require_net(net)
    stored = net.get(KEY)
    # A new dict, since a shallow copy of the net shares the old one.
    net[KEY] = checked({**(stored if isinstance(stored, dict) else {}), **assumptions})
