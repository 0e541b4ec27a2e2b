"""What a worker does with one window."""

from typing import Literal, NamedTuple

import numpy as np

from ..analysis.snapshot import Snapshot
from ..analysis.taps import Taps, with_unsure_taps
from ..errors import InputError
from ..estimation.options import Options
from ..grid.configuration import Readings
from ..grid.network import Network
from ..linalg.arrays import Bools, Floats, Ints, marked
from ..readings.expected import Expected
from ..readings.measurements import Measurements
from ..results.error_bars import STD_COLUMNS, ErrorBars, with_error_bars
from ..results.model_errors import describe_model_errors
from ..results.tables import Tables, result_values
from ..results.view import Question
from .outcomes import StepOutcome, StepStatus
from .profiles import NetworkStates
from .steps import Step, read_steps, usable_steps
from .window import Window

Wanted = Literal["values", "std", "residuals", "answers"]


class Job(NamedTuple):
    """The task of one run over the windows."""

    options: Options
    screened_of: int  # as for a `Window`
    wanted: Wanted
    taps: Taps
    tap_offsets: Ints  # (steps, groups of taps)
    question: Question | None = None
    is_asked: Bools | None = None  # by step
    keeps_snapshots: bool = False

    def during(self, steps: slice) -> "Job":
        """Return the job for these steps only."""
        is_asked = None if self.is_asked is None else self.is_asked[steps]
        return self._replace(tap_offsets=self.tap_offsets[steps], is_asked=is_asked)


class WindowInput(NamedTuple):
    """The steps of one window."""

    states: NetworkStates
    times: Floats
    tables: list[Measurements]  # labelled by their positions in the series' table
    priors: list[Expected | None]


def std_beside_values(snapshot: Snapshot, taps: Taps, tap_offsets: Ints) -> Tables:
    """Return each table's error bars, followed by the values that they are centred on."""
    network = snapshot.configuration.network
    values = result_values(snapshot.configuration, snapshot.completed.estimate)
    if not values:
        return {}
    error_bars = ErrorBars(with_unsure_taps(snapshot, taps, tap_offsets), values)
    return {
        name: np.hstack((error_bars.of(name), table[:, with_error_bars(network, name)]))
        for name, table in values.items()
        if name in STD_COLUMNS
    }


def _for_verdicts(snapshot: Snapshot, predicted: Readings | None) -> dict[str, np.ndarray]:
    """Return the arrays for judging the meters across time, by the field names of `Predictions`."""
    configuration = snapshot.configuration
    columns = {"bad": snapshot.screened.screening.bad}
    columns["dead"] = configuration.is_dead(snapshot.readings.value)
    if predicted is not None:
        columns["value"] = configuration.in_table_units(predicted.value)
        columns["variance"] = predicted.variance / configuration.unit**2
        columns["direct"] = marked(len(predicted.value), snapshot.fit.equations.direct.reading)
    return columns


def _outcome(window: Window, t: int, rows: Ints, labels: Ints, job: Job) -> StepOutcome:
    """Return step t's outcome.

    `rows` has each reading's position in the step's table, and `labels` that table's labels.
    """
    snapshot = window.snapshot(
        t, error_bars=job.keeps_snapshots or job.wanted in ("std", "answers")
    )
    completed = snapshot.completed
    tables = {}
    columns = {}
    answer = None
    if job.question and job.is_asked is not None:
        if job.is_asked[t] and completed.status == "optimal":
            answer = job.question.answer(with_unsure_taps(snapshot, job.taps, job.tap_offsets[t]))
    elif job.wanted == "std":
        tables = std_beside_values(snapshot, job.taps, job.tap_offsets[t])
    elif job.wanted == "residuals":
        columns = snapshot.residuals()
    else:
        tables = result_values(snapshot.configuration, completed.estimate)
        columns = _for_verdicts(snapshot, window.predictions.get(t)) | window.instruments(t)
    reported = rows >= 0  # the other sensors are silent at this step
    status = StepStatus(
        status=completed.status,
        message=completed.message,
        iterations=completed.iterations,
        readings=int(reported.sum()),
        rejected=int(np.sum(reported & ~snapshot.fit.readings.used)),
    )
    return StepOutcome(
        status=status,
        test=snapshot.screened.test,
        tables=tables,
        rows=labels[rows[reported]],
        by_reading={name: values[reported] for name, values in columns.items()},
        tap_evidence=window.tap_evidence.get(t),
        model_errors=describe_model_errors(snapshot.fit),
        answer=answer,
        snapshot=snapshot if job.keeps_snapshots else None,
    )


def estimate_window(given: WindowInput, job: Job) -> list[StepOutcome]:
    """Estimate these steps jointly, and return the outcome that the job wants of each."""
    networks = given.states.networks(len(given.times))
    if job.question:
        distinct = {id(network): network for network in networks if isinstance(network, Network)}
        adapted = {key: job.question.adapted(network) for key, network in distinct.items()}
        networks = [adapted.get(id(network), network) for network in networks]
    steps = [
        Step(time, networks[t], given.tables[t], given.states.expected(t), given.priors[t])
        for t, time in enumerate(given.times)
    ]
    readings = read_steps(steps, job.options.zero_injection)
    tracks_taps = job.wanted == "values" and job.screened_of and job.taps.changers
    window = Window(
        usable_steps(readings), job.options, job.screened_of, job.taps if tracks_taps else None
    )
    return [
        StepOutcome.invalid(step)
        if isinstance(step, InputError)
        else _outcome(window, t, step.rows, given.tables[t].labels.to_numpy(), job)
        for t, step in enumerate(readings)
    ]
