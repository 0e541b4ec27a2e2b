"""Prepares the model for one table of measurements."""

from typing import NamedTuple

from ..analysis.observability import is_observable
from ..estimation.gaussian import GaussianModel
from ..estimation.options import HANDED_OVER, Options, ZeroInjection
from ..grid.configuration import Readings
from ..grid.network import Network
from ..nets.net import Net, require_net
from ..nets.network import read_network
from .expected import report_changes
from .handover import usable_by_pandapower
from .measurements import Measurements, read_table
from .reader import Reader


class Prepared(NamedTuple):
    """The reader and the model, which stay valid while only the readings' values change."""

    reader: Reader
    model: GaussianModel


def _least_assuming(network: Network, measurements: Measurements, options: Options) -> Prepared:
    """Prepare for plain WLS, where junctions and set points count only if the
    readings need them.
    """

    def assuming(zero_injection: ZeroInjection, set_points: bool) -> Prepared:
        reader = Reader(network, measurements, zero_injection)
        terms = options.terms._replace(set_points=set_points)
        return Prepared(reader, GaussianModel.of(reader.configuration, reader.ratings, terms))

    rule = options.zero_injection
    rules: list[ZeroInjection] = ["aux_bus", rule] if rule == "auto" else [rule]
    for zero_injection in rules:
        prepared = assuming(zero_injection, set_points=False)
        if is_observable(prepared.model, prepared.reader.values(measurements)):
            return prepared
    return assuming(rule, set_points=True)


def prepare(network: Network, measurements: Measurements, options: Options) -> Prepared:
    """Place the table's sensors on the grid, and set up the Gaussian model for them."""
    if options.lam == 0:
        return _least_assuming(network, measurements, options)
    reader = Reader(network, measurements, options.zero_injection)
    report_changes(network, options.prior)
    ratings = reader.ratings_with(options.prior)
    return Prepared(reader, GaussianModel.of(reader.configuration, ratings, options.terms))


def reused(prepared: Prepared, measurements: Measurements, options: Options) -> Prepared | None:
    """Return an earlier table's preparation with this call's prior, or None if it does not suit."""
    reader, model = prepared
    if not reader.suits(measurements) or options.lam == 0:
        return None
    ratings = reader.ratings_with(options.prior)
    if ratings is model.ratings:
        return prepared
    return Prepared(reader, model.with_ratings(ratings)) if model.suits(ratings) else None


def readings_for(reader: Reader, measurements: Measurements, options: Options) -> Readings:
    """Return the checked values, without those that the algorithm cannot use, and warn of these."""
    readings = reader.readings(measurements)
    if not options.kind.power_flow:
        return reader.entries_only(measurements, readings, options.algorithm)
    if options.algorithm in HANDED_OVER:
        rows = reader.configuration.rows
        return readings.without(~usable_by_pandapower(measurements, rows, options.algorithm))
    return readings


class PlanningInput(NamedTuple):
    """The present sensors of a net, for questions about them. There may be none at all."""

    reader: Reader
    measurements: Measurements
    readings: Readings


def read_for_planning(net: Net, options: Options) -> PlanningInput:
    """Read the net and its `measurement` table, which may be empty."""
    require_net(net)
    measurements = read_table(net.get("measurement"), may_be_empty=True)
    network = read_network(net, options, measurements.switches)
    reader = Reader(network, measurements, options.zero_injection)
    report_changes(network, options.prior)
    readings = reader.readings(measurements, report=len(measurements.labels) > 0)
    return PlanningInput(reader, measurements, readings)
