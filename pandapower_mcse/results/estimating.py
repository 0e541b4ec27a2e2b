"""Estimates one moment from a net and its readings, without writing to the net."""

from ..analysis.snapshot import Snapshot, estimate_snapshot
from ..estimation.options import HANDED_OVER, Options
from ..nets.estimates import estimated_voltages
from ..nets.net import Net
from ..progress import progress_bar
from ..readings.handover import handed_over
from ..readings.measurements import Measurements
from ..readings.preparation import prepare, readings_for
from ..readings.unknown_taps import TappedNetworks
from .delivery import Stopwatch
from .result import Origin


def estimate_moment(
    net: Net, measurements: Measurements, options: Options, stopwatch: Stopwatch
) -> tuple[Snapshot, Origin]:
    """Read the net, place the readings on it, and estimate. Return that and its origin."""
    networks = TappedNetworks(net, options, measurements.switches)
    network = networks.follow(measurements)
    start = estimated_voltages(net, network) if options.init == "results" else None
    reader, model = prepare(network, measurements, options)
    readings = readings_for(reader, measurements, options)
    stopwatch.has_read()

    snapshot = estimate_snapshot(model, readings, options, start, progress_bar)
    if options.algorithm in HANDED_OVER:
        snapshot = handed_over(net, measurements, snapshot)
    origin = Origin(net, measurements, reader.configuration.rows, networks.taps, networks.offsets)
    return snapshot, origin
