"""Fits the mean readings on the model with some changes, which is how hypotheses are judged."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..assumptions.customers import OTHER_SIGN
from ..assumptions.overrides import Assumptions
from ..errors import InputError, muted
from ..estimation.fit import Fit
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..grid.configuration import Configuration, Readings
from ..grid.equipment import Change, TapChanger
from ..grid.newton import Iteration
from ..grid.quantities import REACTIVE
from ..linalg.arrays import Bools
from ..nets.assumptions import KEY, read_assumptions
from ..nets.editing import changed
from ..nets.elements import INJECTING
from ..nets.net import Net
from ..nets.network import NetworkReader, network_reader
from ..nets.tap_changers import read_tap_changers
from ..readings.expected import Expected
from ..readings.measurements import TABLE_CODES, TABLES, Measurements
from ..readings.reader import Reader
from .averaging import Means
from .corrections import REVERSED, edited, sensors_with
from .equipment import ElementName, read_equipment
from .error_levels import ModelErrorLevel
from .pooling import PooledFits, PooledSolution
from .row_errors import row_errors
from .unexplained import log_density_of_dead, log_density_of_wrong
from .unlike_customers import unlike_their_customers

_LIMITS = Iteration(tolerance=1e-4, maximum=50, refine=True)
_OF_CUSTOMERS = [TABLE_CODES[name] for name in ("bus", *INJECTING)]


class Fitted(NamedTuple):
    """A net with some changes, and its fit at each moment."""

    net: Net
    read_net: NetworkReader
    sensors: Measurements
    fits: list[Fit]
    assumptions: Assumptions  # the user's, while the fits allow for errors of ratios alone
    unlisted: dict[int, float]  # the MVA of the units that were added, by position in net.bus


def _in_model(configuration: Configuration, means: Means) -> Means:
    """Convert the sensors' means to the configuration's readings and the model's units."""
    rows = configuration.rows
    unit = configuration.unit
    return Means(
        value=unit * means.value[:, rows] + configuration.shift,
        stated=unit**2 * means.stated[:, rows],
        gain=unit * means.gain[:, rows],
        random=unit**2 * means.random[:, rows],
        systematic=means.systematic[rows],
    )


def _without(means: Means, left_out: Bools) -> Means:
    return means._replace(random=np.where(left_out, np.inf, means.random))


class Trial:
    """The mean readings, fitted on one net.

    Its evidence is that of the other readings, given the customers' powers. A wrong rating would
    explain whatever a customer's meter shows, so only other readings can convict it.

    Attributes:
        is_used: By reading, whether any moment has it.
        has_dead_readings: Whether some are on dead elements.
    """

    def __init__(self, fitted: Fitted, means: Means) -> None:
        """`means` are by sensor, and include the sensors that the changes leave out."""
        self._fitted = fitted
        self.net = fitted.net
        self.assumptions = fitted.assumptions
        self.fits = fitted.fits
        self.configuration = self.fits[0].model.configuration
        self.network = self.configuration.network
        self.equipment = read_equipment(fitted.net, self.network)
        self.is_used = np.any([fit.readings.used for fit in self.fits], axis=0)
        self._solutions: dict[ModelErrorLevel, PooledSolution] = {}

        sensors = fitted.sensors
        rows = self.configuration.rows
        is_power = (sensors.kind <= REACTIVE) & np.isin(sensors.table, _OF_CUSTOMERS)
        is_dead = means.random.min(axis=0) < np.inf
        is_dead[rows] = False
        self.has_dead_readings = bool(is_dead.any())
        self._of_dead = log_density_of_dead(means, is_dead, is_power)

        site = self.network.site_of(self.configuration.bus)
        self._is_given = is_power[rows] & ~np.isin(site, self.network.grid.slack_sites)
        self._means = _in_model(self.configuration, means)
        # No level of error applies to what is given, so its own density is the same at all.
        in_use = _without(self._means, ~self.is_used)
        in_use = in_use._replace(stated=in_use.stated * ~self._is_given)
        errors = row_errors(self.fits, in_use, fitted.unlisted)
        self.pooled = PooledFits(self.fits, errors, self.equipment, self.assumptions)

    @cached_property
    def _at_any_error_level(self) -> float:
        """The rest of the log evidence."""
        given = self.pooled.solve(ModelErrorLevel(0, guessed=False), without=~self._is_given)
        of_wrong = log_density_of_wrong(self.fits, self._means, ~self.is_used & ~self._is_given)
        of_unlike = np.log(OTHER_SIGN) * np.count_nonzero(self.unlike)
        return self._of_dead + of_wrong + of_unlike - given.log_density

    @cached_property
    def unlike(self) -> Bools:
        """The mask of non-slack injections whose meter ever shows what its customer cannot do."""
        return np.any([unlike_their_customers(fit) for fit in self.fits], axis=0)

    def solution(self, error_level: ModelErrorLevel) -> PooledSolution:
        """Return the solution of the pooled fits at this level of model error."""
        if error_level not in self._solutions:
            self._solutions[error_level] = self.pooled.solve(error_level)
        return self._solutions[error_level]

    def log_evidence(self, error_level: ModelErrorLevel) -> float:
        """Return the joint log probability of the readings and this level of model error."""
        total = self.solution(error_level).log_density + self._at_any_error_level
        return total + error_level.log_prior if np.isfinite(total) else -np.inf

    def place_of(self, reading: int) -> ElementName:
        """Return the element at which one of the fits' readings is listed."""
        sensors = self._fitted.sensors
        row = self.configuration.rows[reading]
        return ElementName(TABLES[sensors.table[row]], int(sensors.element[row]))

    @cached_property
    def taps(self) -> list[TapChanger]:
        """The net's tap changers."""
        return read_tap_changers(self._fitted.net, self.network, self._fitted.read_net)


class MeanReadings:
    """The mean readings of some steps, ready to be tried on any change of the net."""

    def __init__(
        self,
        net: Net,
        sensors: Measurements,
        means: Means,
        priors: list[Expected | None],
        options: Options,
    ) -> None:
        """`priors` has one prior for each moment."""
        self._assumptions = read_assumptions(net)
        # Impedances get their errors in the pooled fits, where each level has its own.
        self._net = copy.copy(net)
        self._net[KEY] = {**net.get(KEY, {}), "line_impedance": 0, "transformer_impedance": 0}
        self._means = means
        self._priors = priors
        self._options = options
        # The reader is to see each sensor at its most telling.
        size = np.where(means.random < np.inf, np.abs(means.value), -1)
        largest = np.argmax(size, axis=0), np.arange(len(sensors.kind))
        self._sensors = replace(
            sensors,
            value=means.value[largest],
            std_dev=np.sqrt(means.gain**2 + means.random)[largest],
        )
        # As branches, couplers can be opened like lines.
        couplers = frozenset(net["switch"].index[net["switch"]["et"] == "b"])
        self._read_net = network_reader(options, couplers)

    def trial(self, changes: tuple[Change, ...]) -> Trial | None:
        """Return the fits with these changes; None if they leave no usable net,
        or no power flow.
        """
        sensors = edited(self._sensors, changes)
        net = changed(self._net, changes)
        try:
            with muted():
                reader = Reader(self._read_net(net), sensors, self._options.zero_injection)
        except InputError:
            return None
        sign = np.where(sensors_with(REVERSED, changes, len(sensors.kind)), -1, 1)
        means = self._means._replace(value=sign * self._means.value, gain=sign * self._means.gain)
        in_use = _in_model(reader.configuration, _without(means, sensors.std_dev == np.inf))
        model = GaussianModel.of(reader.configuration, reader.ratings, self._options.terms)
        fits = []
        for value, gain, random, prior in zip(
            in_use.value, in_use.gain, in_use.random, self._priors
        ):
            ratings = reader.ratings_with(prior)
            if not model.suits(ratings):
                model = GaussianModel.of(reader.configuration, ratings, self._options.terms)
            fit = best_fit(model.with_ratings(ratings), Readings(value, gain**2 + random), _LIMITS)
            if fit.failure:
                return None
            fits.append(fit)
        new_units = [change.value for change in changes if change.index is None]
        unlisted = {
            net["bus"].index.get_loc(unit["bus"]): float(np.hypot(unit["p_mw"], unit["q_mvar"]))
            for unit in new_units
        }
        return Trial(Fitted(net, self._read_net, sensors, fits, self._assumptions, unlisted), means)
