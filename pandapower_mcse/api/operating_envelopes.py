"""`operating_envelopes`: how much each charger and roof may have."""

from ..errors import warn_of
from ..nets.net import Net
from ..operation.envelope_tables import Envelopes, envelopes_of, unsafe_sentences
from ..operation.preconditions import require_risk, with_present_limits
from ..operation.units import ByUnit, read_controlled
from ..results.result import Result
from ..series.result import SeriesResult
from ..series.view import view_of


def operating_envelopes(
    net: Net,
    result: Result | SeriesResult,
    risk: float = 0.01,
    *,
    weights: ByUnit = None,
    guaranteed_mw: ByUnit = None,
) -> Envelopes:
    """Return safe power limits for each controllable unit, such as an EV charger or rooftop PV.

    Each load, sgen or storage unit with `controllable=True` gets a range within its own `min_p_mw`
    and `max_p_mw`. Any powers in those ranges keep all voltage and loading limits together, with
    probability 1 - `risk`. The sharing is max-min fair: the worst-off unit gets as large a share of
    its size as it can, and then the next.

    Args:
        net: The grid, whose present limits and ratings count.
        result: An estimate of this net. A series gives ranges for each step.
        risk: The accepted probability of a broken limit, from 0.001 to 0.5.
        weights: The units' priorities, by default 1. A weight of 2 gives twice the share. It is a
            number, or a dict whose keys are tables or pairs of a table and an index.
        guaranteed_mw: The power that a unit gets in any case, by default 0. It has the same form as
            `weights`, as in `{"load": 0.0042}`.

    Returns:
        The `Envelopes`. They are false, with an `EstimationWarning`, if even the guaranteed powers
        may break a limit.

    Raises:
        InputError: If no unit is controllable, if an argument cannot be used, or if the result has
            no estimate or is of another net.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> pp.runpp(net)
        >>> net.measurement = mcse.simulation.readings_by_share(net, 0.2)
        >>> charger = pp.create_load(net, 80, 0, controllable=True, min_p_mw=0, max_p_mw=5)
        >>> envelopes = mcse.operating_envelopes(net, mcse.estimate_mc(net))
        >>> print(bool(envelopes), 0 < envelopes.table.max_p_mw["load", charger] < 5)
        True True
    """
    require_risk(risk)
    view = view_of(result)
    network = with_present_limits(net, view)
    units = read_controlled(net, network, weights, guaranteed_mw)
    envelopes = envelopes_of(view, network, units, float(risk))
    warn_of(unsafe_sentences(envelopes))
    return envelopes
