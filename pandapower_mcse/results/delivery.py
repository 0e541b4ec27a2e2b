"""The end of a call: writes the tables, makes the `Result`, and warns of what does not fit."""

import logging
import time

from ..analysis.snapshot import Snapshot
from ..analysis.taps import with_unsure_taps
from ..errors import warn_of
from .misfits import describe_misfits
from .model_errors import describe_model_errors
from .result import Origin, ReportWriter, Result
from .tables import result_values, write_tables

logger = logging.getLogger(__name__)


class Stopwatch:
    """Times the phases of one call, from the moment that it is made."""

    def __init__(self) -> None:
        self._started = self._read = self._solved = time.perf_counter()

    def has_read(self) -> None:
        """Note that the input is read."""
        self._read = time.perf_counter()

    def has_solved(self) -> None:
        """Note that the estimate is found."""
        self._solved = time.perf_counter()

    def timings(self, build_seconds: float) -> dict[str, float]:
        """Return `Result.timings`, once the tables are written."""
        finished = time.perf_counter()
        return {
            "read": self._read - self._started,
            "build": build_seconds,
            "write": finished - self._solved,
            "solve": self._solved - self._read - build_seconds,
            "total": finished - self._started,
        }


def deliver(
    snapshot: Snapshot, origin: Origin, stopwatch: Stopwatch, write_report: ReportWriter
) -> Result:
    """Fill the net's `res_*_est` tables, or empty them after a failure. Return the result."""
    stopwatch.has_solved()
    configuration = snapshot.configuration
    values = result_values(configuration, snapshot.completed.estimate)
    write_tables(origin.net, configuration.network, values)
    timings = stopwatch.timings(snapshot.completed.build_seconds)
    widened = with_unsure_taps(snapshot, origin.taps, origin.tap_offsets)
    result = Result(widened, origin, timings, write_report)
    logger.log(logging.INFO if snapshot.options.debug_mode else logging.DEBUG, "%r", result)
    sentences = describe_misfits(snapshot, origin.measurements, origin.rows)
    sentences += describe_model_errors(snapshot.trusted)
    if not result:
        sentences.insert(0, f"no estimate ({result.status}): {result.message}")
    widened.release_solvers()
    warn_of(sentences)
    return result
