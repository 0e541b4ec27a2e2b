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
    """Return which quantities `net.measurement` determines, by the rank of its Jacobian at no load.

    Ratings and set points do not count. The net is left as it is.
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
