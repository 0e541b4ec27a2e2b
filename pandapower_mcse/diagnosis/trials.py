"""Fits the mean readings on the model with some changes, which is how hypotheses are judged."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..analysis.bad_data import GIVEN_WAY
from ..analysis.parameters import Parameters
from ..errors import InputError, muted
from ..estimation.fit import Fit
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..grid.configuration import Readings
from ..grid.equipment import Change, TapChanger
from ..grid.newton import Iteration
from ..grid.set_points import SOURCE
from ..nets.editing import changed
from ..nets.net import Net
from ..nets.network import NetworkReader, network_reader
from ..nets.tap_changers import read_tap_changers
from ..readings.measurements import TABLES, Measurements
from ..readings.reader import Reader
from .equipment import ElementName, Equipment, read_equipment
from .mending import edited

_UNEXPLAINED = 15.0  # the most that a reading on a dead element costs in log evidence
_LIMITS = Iteration(tolerance=1e-6, maximum=50, refine=True)


def _make_sceptical(fit: Fit) -> None:
    """Solves the fit again, such that nothing explains a flaw away at no cost."""
    # Not a whole class of loads,
    fit.prior = fit.prior._replace(variance=fit.prior.variance.copy())
    np.minimum(fit.prior.factor_variance, GIVEN_WAY, out=fit.prior.factor_variance)
    fit.variance_factor = 1.0
    # nor a source that seems to be at its set point, which does not rule out that it is not.
    before = fit.model.set_point_variances(fit.readings).for_error_bars
    wide = fit.wide_set_point_variance
    is_source = fit.equations.set_point_list.kind == SOURCE
    fit.wide_set_point_variance = np.where(is_source, np.fmax(before, wide), wide)
    fit.solve(fit.linear, fit.wide_variance())


class Trial:
    """One table of mean readings, fitted on one net.

    Attributes:
        dead: The readings on dead elements.
        log_evidence: Of all readings; -inf if the fit has failed.
    """

    def __init__(
        self,
        net: Net,
        read_net: NetworkReader,
        measurements: Measurements,
        reader: Reader,
        options: Options,
    ) -> None:
        self._net = net
        self._read_net = read_net
        self._measurements = measurements
        self.configuration = reader.configuration
        self.network = reader.configuration.network
        is_dead = measurements.std_dev < np.inf
        is_dead[self.configuration.rows] = False
        self.dead = Readings(
            measurements.value[is_dead], measurements.std_dev[is_dead] ** 2 + 1e-16
        )
        model = GaussianModel(
            self.configuration, reader.ratings_with(options.prior), options.assumptions
        )
        self.fit = best_fit(model, reader.values(measurements), _LIMITS)
        self.log_evidence = -np.inf
        if not self.fit.failure:
            _make_sceptical(self.fit)
            cost = np.minimum(self.dead.value**2 / self.dead.variance / 2, _UNEXPLAINED)
            of_dead = float(np.sum(cost + np.log(self.dead.variance) / 2))
            self.log_evidence = self.fit.log_evidence() - of_dead

    def place_of(self, reading: int) -> ElementName:
        """The element that one of the fit's readings is listed at."""
        row = self.configuration.rows[reading]
        return ElementName(
            TABLES[self._measurements.table[row]], int(self._measurements.element[row])
        )

    @cached_property
    def equipment(self) -> Equipment:
        """The net's open points and lines."""
        return read_equipment(self._net, self.network)

    @cached_property
    def taps(self) -> list[TapChanger]:
        """The net's tap changers."""
        return read_tap_changers(self._net, self.network, self._read_net)

    @cached_property
    def parameters(self) -> Parameters:
        """What the fit says of small changes to the grid."""
        return Parameters(self.fit)


class MeanMoment:
    """Each sensor's mean, as one table."""

    def __init__(self, net: Net, sensors: Measurements, mean: Readings, options: Options) -> None:
        self._net = net
        self._options = options
        self._measurements = replace(sensors, value=mean.value, std_dev=np.sqrt(mean.variance))
        # As branches, couplers can be opened like lines.
        couplers = frozenset(net["switch"].index[net["switch"]["et"] == "b"])
        self._read_net = network_reader(options, couplers)

    def trial(self, changes: tuple[Change, ...]) -> Trial | None:
        """The fit with these changes; None if they leave no usable net, or no power flow."""
        measurements = edited(self._measurements, changes)
        net = changed(self._net, changes)
        try:
            with muted():
                reader = Reader(self._read_net(net), measurements, self._options.zero_injection)
        except InputError:
            return None
        trial = Trial(net, self._read_net, measurements, reader, self._options)
        return None if trial.fit.failure else trial
