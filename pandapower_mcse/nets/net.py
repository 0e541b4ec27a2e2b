"""The pandapower net as an argument."""

from typing import Any, TypeAlias

from pandapower import pandapowerNet

from ..errors import InputError

Net: TypeAlias = pandapowerNet


def require_net(net: object) -> None:
    """Raise an `InputError` for anything but a pandapower net."""
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"expected a pandapower net, got {type(net).__name__}")


def user_options(net: Net) -> dict[str, Any]:
    """Return the options that `set_user_pf_options` has stored in the net."""
    return net.get("user_pf_options") or {}
