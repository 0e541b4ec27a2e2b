"""`analyze_observability`: what the readings determine, and what rests on the prior."""

from ..analysis.observability import NullSpace
from ..estimation.gaussian import GaussianModel
from ..estimation.options import Options, ZeroInjection
from ..nets.net import Net
from ..readings.preparation import read_for_planning
from ..readings.reader import Reader
from ..results.observability import Observability, observability_of
from .options import read_options


def analyze_observability(
    net: Net,
    *,
    zero_injection: ZeroInjection = Options.zero_injection,
    three_phase: bool = False,
) -> Observability:
    """Find out which quantities the readings in `net.measurement` determine by themselves.

    The test is the rank of the readings' Jacobian at no load. Ratings and set points do not count.
    The net is left as it is.

    Args:
        net: The grid and its readings, of which there may be none.
        zero_injection: As for `estimate_mc`.
        three_phase: Whether to analyse each phase.

    Returns:
        An `Observability`, which is true if weighted least squares could estimate the whole grid.

    Raises:
        InputError: If the net or the readings cannot be used.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
        >>> observability = mcse.analyze_observability(net)
        >>> print(bool(observability), observability.bus.vm_pu[80])
        False True
    """
    options = read_options({"zero_injection": zero_injection, "three_phase": three_phase})
    reader, measurements, readings = read_for_planning(net, options)
    configuration = reader.configuration
    unseen = NullSpace(GaussianModel.of(configuration, reader.ratings), readings)
    needs_junctions = False
    if unseen.is_observable and len(configuration.junctions):
        bare = Reader(configuration.network, measurements, "aux_bus")
        without = NullSpace(
            GaussianModel.of(bare.configuration, bare.ratings), bare.values(measurements)
        )
        needs_junctions = not without.is_observable
    return observability_of(configuration, unseen, needs_junctions)
