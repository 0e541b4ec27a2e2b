"""`set_assumptions`: what the operator knows better than the defaults."""

from typing_extensions import Unpack

from ..nets.assumptions import KEY, checked
from ..nets.net import Net, require_net
from .option_types import AssumptionOptions


def set_assumptions(net: Net, **assumptions: Unpack[AssumptionOptions]) -> None:
    """Store assumptions in the net, for every function of this package and for the command.

    They survive `to_json`. Those that are not named stay, and None restores a default.

    Args:
        load_spread: How far one load is from its rating, once the level of its class is known: a
            standard deviation, as a share. The default is 0.4. Metered loads can overrule it.
        line_impedance: How far a line's impedance is from the net's, likewise. The default is 0.1.
        transformer_impedance: The same for a transformer. The default is 0.05.
        transformer_ratio: How far a transformer's ratio is from the net's, at its tap position.
            The default is 0.007. For these three, 0 means exact, and the readings can overrule
            any other value.

    Raises:
        InputError: For an unknown name or a value out of range. The net is unchanged.
    """
    require_net(net)
    stored = net.get(KEY)
    # A new dict, since a shallow copy of the net shares the old one.
    net[KEY] = checked({**(stored if isinstance(stored, dict) else {}), **assumptions})
