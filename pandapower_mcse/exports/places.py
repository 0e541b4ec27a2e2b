"""What the net says of the place of a meter."""

import numpy as np

from ..linalg.arrays import Floats
from ..nets.columns import column
from ..nets.net import Net

_CUSTOMERS = ("load", "sgen", "gen", "storage", "asymmetric_load", "asymmetric_sgen")


def _sizes(net: Net, name: str) -> Floats:
    table = net[name]
    phases = ("_a", "_b", "_c") if name.startswith("asymmetric") else ("",)
    power = sum(
        np.hypot(column(table, f"p{x}_mw", 0.0), column(table, f"q{x}_mvar", 0.0)) for x in phases
    )
    return np.fmax(power, column(table, "sn_mva", 0.0))


def rated_mva(net: Net, table: str, element: int) -> float:
    """Return the power that a place is rated for, or 0 if the net has no rating."""
    if table == "bus":
        if element in net["ext_grid"]["bus"].to_numpy():
            return 0.0
        return float(
            sum(_sizes(net, name)[net[name]["bus"] == element].sum() for name in _CUSTOMERS)
        )
    row = net[table].index.get_loc(element)
    if table in _CUSTOMERS:
        return float(_sizes(net, table)[row])
    if table == "line":
        kilovolts = net["bus"].at[net["line"].at[element, "from_bus"], "vn_kv"]
        return float(np.sqrt(3) * kilovolts * column(net["line"], "max_i_ka", 0.0)[row])
    return float(column(net[table], "sn_hv_mva" if table == "trafo3w" else "sn_mva", 0.0)[row])
