"""The part of `check_model` that puts houses on their phases."""

from collections.abc import Callable

import numpy as np

from ..errors import muted
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..grid.configuration import Configuration, Readings
from ..grid.equipment import Change
from ..grid.quantities import CURRENT
from ..grid.tree import SpanningTree
from ..linalg.arrays import Bools, Floats, Ints
from ..nets.editing import changed
from ..nets.net import Net
from ..nets.network import read_network
from ..readings.measurements import PHASES, Measurements
from ..readings.reader import Reader
from .averaging import Averager
from .corrections import changes_to_sensors
from .equipment import read_equipment, rephasing, rewiring
from .houses import area_model, areas_of, houses_of, is_customer_power
from .hypotheses import (
    NEARLY,
    PHASE,
    SURE,
    SUREST,
    SUSPECTED,
    BlindSpot,
    CheckOutcome,
    DecidingMeter,
    Finding,
    Hypothesis,
    RivalHypothesis,
    changes_of,
)
from .wrong_phases import real_phases

_MOST_STEPS = 192  # that are looked at, evenly spread


class PhaseCheck:
    """Tries houses on other phases, in the net and in their readings' labels alike."""

    def __init__(self, net: Net, sensors: Measurements, options: Options) -> None:
        self._net = net
        self._sensors = sensors
        self._options = options
        self._configuration = self._reader(()).configuration
        houses = houses_of(self._configuration)
        self._houses = houses.take(np.flatnonzero(houses.tee >= 0))
        self._on_shared_laterals = houses.bus[houses.tee < 0]
        self._is_unsure = np.ones(len(self._houses.bus), bool)
        self._tree = SpanningTree(self._configuration.network.grid)
        self._equipment = read_equipment(net, self._configuration.network)

    def _reader(self, changes: tuple[Change, ...]) -> Reader:
        with muted():
            network = read_network(
                changed(self._net, changes), self._options, self._sensors.switches
            )
        return Reader(network, self._sensors, self._options.zero_injection)

    @property
    def unsure_sensors(self) -> Ints:
        """The sensors of the houses whose phase the check has left open."""
        configuration = self._configuration
        return configuration.rows[np.isin(configuration.bus, self._houses.bus[self._is_unsure])]

    def _hypothesis(self, house: int, phase: int) -> Hypothesis:
        """Return the hypothesis that the house is on this phase;
        without changes if it is listed so.
        """
        configuration = self._configuration
        bus = self._houses.bus[house]
        label = self._houses.phase[house]
        index = int(configuration.network.bus_labels[bus])
        changes, in_model = rephasing(self._net, index, label, phase)
        if phase != label:
            is_of_bus = configuration.on_bus | (configuration.quantities.summed > 0)
            rows = configuration.rows[(configuration.bus == bus) & is_of_bus]
            changes += changes_to_sensors(rows[self._sensors.phase[rows] >= 0], "phase", phase)
            changes += rewiring(self._net, self._houses.service_lines[house], phase)
        wrong = label if label != phase else in_model
        return Hypothesis(
            PHASE, "bus", (index,), tuple(changes), 0.0, model=PHASES[wrong], readings=PHASES[phase]
        )

    def _at_its_cable(self, house: int) -> DecidingMeter | None:
        """Return the readings of current by phase in the line that feeds the house,
        if a line does.
        """
        network = self._configuration.network
        above = self._tree.above[int(network.site_of(self._houses.bus)[house])]
        rows = self._equipment.line_rows[self._equipment.line_branch == above]
        return (
            DecidingMeter(CURRENT, "line", network.branches["line"].labels[rows[0]])
            if len(rows)
            else None
        )

    def _judge(
        self, house: int, probability: Floats, held_out: Floats, outcome: CheckOutcome
    ) -> None:
        """Add a finding or a suspicion if the house may be on another phase than is listed."""
        hypotheses = [self._hypothesis(house, phase) for phase in range(3)]
        best, *others = [phase for phase in np.argsort(-probability) if hypotheses[phase].changes]
        is_wrong = probability[[best, *others]].sum()
        if is_wrong < SUSPECTED:
            return
        alternatives = tuple(
            RivalHypothesis(hypotheses[phase], float(probability[phase]))
            for phase in others
            if probability[phase] > probability[best] / NEARLY
        )
        finding = Finding(hypotheses[best], float(probability[best]), alternatives)
        # Where the model and the label differ, every phase is a change.
        is_sure = is_wrong >= SURE and probability[best] >= 0.5
        if is_sure:
            finding = finding.after_holding_out(
                held_out[best] - held_out[self._houses.phase[house]]
            )
        if finding.is_open:
            finding = finding._replace(deciding=self._at_its_cable(house))
        is_corrected = is_sure and not finding.is_contradicted
        (outcome.findings if is_corrected else outcome.suspicions).append(finding)
        self._is_unsure[house] |= finding.is_open

    @staticmethod
    def _departures(configuration: Configuration, averager: Averager, steps: Ints) -> Readings:
        """Return each step's departure from the mean, and then the mean, in the model's units."""
        rows = configuration.rows
        value, variance = averager.departures(steps)
        value = configuration.unit * value[:, rows]
        value[-1] += configuration.shift
        return Readings(value, configuration.unit**2 * variance[:, rows] + 1e-16)

    def run(self, averager: Averager, held_out: Bools, tick: Callable[[], object]) -> CheckOutcome:
        """Return a finding for each house on another phase,
        and the houses whose phase stays open.
        """
        outcome = CheckOutcome([], [], [], [])
        if len(self._houses.bus):
            self._judge_all(averager, held_out, tick, outcome)
        unsure = np.union1d(self._houses.bus[self._is_unsure], self._on_shared_laterals)
        if len(unsure):
            labels = self._configuration.network.bus_labels[unsure]
            outcome.blind_spots.append(BlindSpot(PHASE, "bus", tuple(labels.tolist())))
        return outcome

    def _judge_all(
        self, averager: Averager, held_out: Bools, tick: Callable[[], object], outcome: CheckOutcome
    ) -> None:
        """Judge the houses area by area,
        starting from the phases that their readings are labelled with.
        """
        houses = self._houses
        as_labelled = [self._hypothesis(*pair) for pair in enumerate(houses.phase.tolist())]
        reader = self._reader(changes_of(as_labelled))
        configuration = reader.configuration
        looked_at = np.unique(np.linspace(0, len(held_out) - 1, _MOST_STEPS).astype(int))
        departures = self._departures(configuration, averager, looked_at)
        is_input = is_customer_power(configuration)
        means = Readings(departures.value[-1], departures.variance[-1]).without(~is_input)
        model = GaussianModel.of(configuration, reader.ratings, self._options.terms)
        fit = best_fit(model, means, self._options.iteration)

        area = areas_of(configuration.network.grid)[configuration.network.site_of()]
        is_other = ~is_input & ~np.isin(configuration.bus, houses.bus) & departures.used[-1]
        is_held_out = np.append(held_out[looked_at], False)

        for number in () if fit.failure else np.unique(area[houses.bus]):
            tick()
            members = np.flatnonzero(area[houses.bus] == number)
            others = np.flatnonzero(is_other & (area[configuration.bus] == number))
            local = houses.take(members)
            odds = real_phases(area_model(fit, local, others, departures), local.phase)
            self._is_unsure[members] = odds.probability.max(axis=1) < SUREST
            for house, probability, by_step in zip(members.tolist(), *odds):
                self._judge(house, probability, by_step @ is_held_out, outcome)
