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
    """Return a range of power for each `controllable` unit, within its own `min_p_mw` and
    `max_p_mw`.

    Any powers in those ranges keep all voltage and loading limits with probability 1 - `risk`.
    The worst-off unit gets as large a share of its size as it can, and then the next.

    Args:
        result: An estimate of this net: of one moment, or of a series for ranges at each step.
        weights: A unit of weight 2 gets twice the share of one of weight 1.
        guaranteed_mw: What a unit gets in any case, such as {"load": 0.0042}. Both options are a
            number, or a dict whose keys are tables or (table, index).

    Returns:
        `Envelopes`. They are false, with a warning, if even the least ranges break a limit.
    """
    require_risk(risk)
    view = view_of(result)
    network = with_present_limits(net, view)
    units = read_controlled(net, network, weights, guaranteed_mw)
    envelopes = envelopes_of(view, network, units, float(risk))
    warn_of(unsafe_sentences(envelopes))
    return envelopes
